"""Ordinary chargers: what their minimum current costs, and how many a feeder can host."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import cosim
from benchmarks.common import DOCS, run_case, share, table, timed
from cosim.outputs.figure_workers import core_count
from cosim.plugins import Plugins
from cosim.studies.capacity import Question, find_capacity
from cosim.studies.workers import pool_of
from tests import data
from tests.runs import by_ev

_CHARGING_ONLY = {"fleet.discharge": False, "fleet.reactive": False}
_FEEDERS = {"CSIRO J": "j", "CSIRO N": "n", "CSIRO Q": "q", "European LV": "european"}
_CONTROLLERS = ["uncontrolled", "timer", "droop", "envelopes", "cc-admm"]
_TRIALS, _DRAWN = 20, "European LV"


def minimum_current() -> str:
    """`cc-admm` at 6 A, against runs with no minimum."""
    rows = []
    for name, keys in (
        ("lv-test-case", _CHARGING_ONLY | {"limits.v_min_pu": 0.97}),
        ("hard/ordinary-european", {}),
    ):
        best = run_case(name, "central", keys).objective
        scenarios = [
            cosim.load_scenario(data.case_file(name), keys | {"fleet.min_current_a": x}) for x in (0, 0, 6)
        ]
        _, (free_seconds, free), (seconds, result) = (timed(partial(cosim.run, x)) for x in scenarios)
        x, p_kw = result.summary, by_ev(result)
        starts = (np.diff(1 * (p_kw != 0), prepend=0) > 0).sum(axis=1)
        sent = share(x.communication.transmissions, free.summary.communication.transmissions)
        figures = (
            f"{p_kw[p_kw > 0].min():.2f}",
            f"{data.above(x.objective, best):+.2%}",
            f"{np.mean(starts <= 3):.0%}",
        )
        rows.append((name, x.verdict, *figures, sent, share(seconds, free_seconds)))
    return table(
        "case | verdict | least set-point (kW) | above `central` | start at most 3 times | transmissions "
        "| time",
        rows,
    )


def other_terms() -> str:
    """The unbalance limit and the cost of losses."""
    rows = []
    for name in ("two-node-weak", "lv-test-case"):
        for label, keys in (
            ("unbalance within 2%", {"limits.unbalance_percent": 2}),
            ("losses priced", {"cost.losses": True}),
        ):
            runs = [run_case(name, x, keys) for x in ("cc-admm", "central")]
            rows.append((name, label, *(f"{x.objective:.3f} ({x.verdict})" for x in runs)))
    return table("case | with | `cc-admm` | `central`", rows)


def capacity() -> str:
    """Each controller's hosting capacity, and what limits it."""
    rows = []
    for feeder, case in _FEEDERS.items():
        scenario = cosim.load_scenario(data.case_file(f"hard/ordinary-{case}"), {"fleet.min_current_a": 6})
        question = Question(scenario, _CONTROLLERS, _TRIALS, 0.95, None, Plugins())
        with tempfile.TemporaryDirectory() as folder, pool_of(core_count(), None, print) as pool:
            found = find_capacity(question, Path(folder), pool, lambda _: None, feeder == _DRAWN)
            if feeder == _DRAWN:
                shutil.copy(Path(folder, "figures/capacity.png"), DOCS)
        cells = (
            f"at least {x.ev_count}" if x.at_least else f"{x.ev_count} ({x.limited_by})"
            for x in found.itertuples()
        )
        rows.append((feeder, *cells))
        print(*rows[-1], flush=True)
    return table(" | ".join(["feeder", *(f"`{x}`" for x in _CONTROLLERS)]), rows)
