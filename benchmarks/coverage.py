"""Defaults on many feeders: published ones, converted ones and random ones."""

import tempfile
from pathlib import Path

import numpy as np

import cosim
from benchmarks.common import harm, table
from benchmarks.processes import whole_run
from tests import data
from tests.circuits import random_scenario

_RANDOM_FEEDERS, _LARGE = 24, "8500-node"


def feeders() -> str:
    """Every published feeder but the 8500-node ones from its untouched master file, with no settings."""
    rows = []
    for name in (x for x in data.MASTERS if not x.startswith(_LARGE)):
        now = whole_run(data.master(name))
        x = now.summary
        content = cosim.run(cosim.load_scenario(data.master(name), {"limits.existing": "no-worse"})).summary
        figures = (x.voltage.model_error_pu, x.voltage.baseline_violation_pu, x.voltage.violation_pu)
        outcome = x.verdict, x.voltage.rounds, *(f"{y:.4f}" for y in figures), harm(x)
        rows.append(
            (
                name,
                x.feeder.nodes,
                x.ev_count,
                *outcome,
                round(now.seconds),
                content.verdict,
                f"{content.objective:.2f}",
            )
        )
    return table(
        "feeder | nodes | EVs | verdict | rounds | model error | violation without EVs | with them | harm | "
        "seconds | `no-worse` | its objective",
        rows,
    )


def large() -> str:
    """The 8500-node feeder."""
    rows = []
    for name in (_LARGE, f"{_LARGE}, unbalanced"):
        for existing in ("fail", "no-worse"):
            now = whole_run(data.master(name), f"limits.existing={existing}")
            x = now.summary
            outcome = x.verdict, x.voltage.rounds, f"{x.voltage.violation_pu:.4f}", harm(x)
            rows.append((name, f"`{existing}`", *outcome, round(now.seconds), f"{now.peak_gb:.2f}"))
    return table("feeder | `limits.existing` | verdict | rounds | violation | harm | seconds | peak GB", rows)


def pandapower() -> str:
    """Converted networks against pandapower's three-phase flow, with a schedule on them."""
    names = ("ieee_european_lv_asymmetric", "case33bw", "create_cigre_network_lv", "mv_oberrhein")
    checks = [cosim.run(f"pandapower:{name}", "price-only").summary.cross_check for name in names]
    return table(
        "network | with the schedule (p.u.) | as given, without EVs (p.u.)",
        [
            (f"`{a}`", f"{b.difference_pu:.1e}", "none" if b.as_given_pu is None else f"{b.as_given_pu:.1e}")
            for a, b in zip(names, checks, strict=True)
        ],
    )


def random_feeders() -> str:
    """Default `cc-admm` against `central`, wherever ignoring the network fails."""
    gaps, passed, shares = [], 0, []
    for seed in range(_RANDOM_FEEDERS):
        with tempfile.TemporaryDirectory() as folder:
            scenario = random_scenario(Path(folder), seed)
            if cosim.run(scenario, "price-only").summary.verdict == "pass":
                continue
            ours, plain, central = (cosim.run(scenario, x).summary for x in ("cc-admm", "admm", "central"))
        gaps.append(data.above(ours.objective, central.objective))
        passed += ours.verdict == "pass" and gaps[-1] <= 0.002
        shares.append(ours.communication.transmissions / plain.communication.transmissions)
        print(
            seed, ours.verdict, central.verdict, f"{gaps[-1]:+.3%}", ours.communication.iterations, flush=True
        )
    row = (
        len(gaps),
        passed,
        f"{np.median(gaps):+.3%}",
        f"{max(gaps):+.3%}",
        f"{np.median(shares):.0%}",
        f"{max(shares):.0%}",
    )
    return table(
        "feeders where limits bind | met | median above `central` | worst | median of "
        "`admm`'s transmissions | worst",
        [row],
    )
