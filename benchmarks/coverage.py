"""Defaults on many feeders: published ones, converted ones and random ones."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from benchmarks.common import isolated, table, timed
from tests import data
from tests.circuits import random_scenario

_RANDOM_FEEDERS = 24


def _saved_run(source: str, overrides: dict[str, Any]) -> tuple[cosim.Summary, float]:
    with tempfile.TemporaryDirectory() as folder:
        result = cosim.run(cosim.load_scenario(source, overrides))
        return result.summary, result.save(Path(folder, "out")).stat().st_size / 1e6


def feeders() -> str:
    """Every published feeder from its untouched master file, with no settings."""
    runs: list[tuple[str, str, dict[str, Any]]] = [(name, data.master(name), {}) for name in data.MASTERS]
    runs.append(("8500-node, `fleet.count=1000`", data.master("8500-node"), {"fleet.count": 1000}))
    rows = []
    for name, source, overrides in runs:
        seconds, ((x, report_mb), peak_gb) = timed(partial(isolated, partial(_saved_run, source, overrides)))
        figures = (x.voltage.model_error_pu, x.voltage.baseline_violation_pu, x.voltage.violation_pu)
        sizes = (round(seconds), f"{peak_gb:.2f}", f"{report_mb:.1f}")
        rows.append(
            (
                name,
                x.feeder.nodes,
                x.ev_count,
                x.verdict,
                x.voltage.rounds,
                *(f"{y:.4f}" for y in figures),
                *sizes,
            )
        )
        print(*rows[-1], flush=True)
    return table(
        "feeder | nodes | EVs | verdict | rounds | model error | violation without EVs | "
        "final violation | seconds | "
        "peak GB | report MB",
        rows,
    )


def pandapower() -> str:
    """Converted networks against pandapower's three-phase flow, with a schedule on them."""
    names = ("ieee_european_lv_asymmetric", "case33bw", "create_cigre_network_lv", "mv_oberrhein")
    checks = [cosim.run(f"pandapower:{name}", "price-only").summary.cross_check for name in names]
    return table(
        "network | largest difference (p.u.)",
        [(f"`{a}`", f"{b.difference_pu:.1e}") for a, b in zip(names, checks, strict=True)],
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
        shares.append(ours.communication.broadcasts / plain.communication.broadcasts)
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
        "`admm`'s broadcasts | worst",
        [row],
    )
