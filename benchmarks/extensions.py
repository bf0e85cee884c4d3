"""Battery losses and unreliable links."""

from dataclasses import replace
from typing import Any

import cosim
from benchmarks.common import run_case, table
from controllers.central import Central
from cosim.inputs.notes import Notes
from cosim.inputs.series.prices import read_prices
from cosim.inputs.time.horizon import make_horizon
from tests import data
from tests.problems import assert_own_limits, negotiated, random_problem, reference_optimum


def efficiency() -> str:
    """Three EVs at 92% each way, over 24 half hours, against an exact mixed-integer solution."""
    aemo = data.FOLDER / "data/prices/aemo/PRICE_AND_DEMAND_202410_TAS1.csv"
    scenario = cosim.load_scenario(
        "builtin:two-node", {"tariff.file": aemo, "horizon.start": "2024-10-03 06:00", "horizon.steps": 24}
    )
    market = read_prices(scenario.tariff, make_horizon(scenario.horizon), Notes())[0]
    rows = []
    day = f"AEMO, 2024-10-03 from 06:00 ({(market < 0).sum()} steps negative)"
    for label, price in {"positive": None, day: market, "the same, times 10": 10 * market}.items():
        gaps: dict[str, list[float]] = {"central": [], "cc-admm": []}
        for seed in range(5):
            problem = random_problem(seed, count=3, steps=24, points=2, efficiency=0.92)
            problem = problem if price is None else replace(problem, price=price, feed_in_price=price)
            exact = reference_optimum(problem, integer=True)
            for name, controller in (("central", Central()), ("cc-admm", negotiated)):
                schedule = controller(problem)
                assert_own_limits(problem, schedule)
                gaps[name].append(data.above(problem.objective(schedule.p_kw, schedule.q_kvar), exact))
        rows.append((label, *(f"{max(x):+.2%}" for x in gaps.values())))
    return table("prices | `central`, worst of 5 | `cc-admm`, worst of 5", rows)


def links() -> str:
    """Two cases on random:6, with messages lost or agents gone."""
    faults: dict[str, dict[str, Any]] = {
        "20% lost, plain algorithm": {"loss_probability": 0.2, "beacons": False, "max_iterations": 1000},
        "20% lost, with beacons": {"loss_probability": 0.2},
        "5% of agents gone at iteration 10": {"failures": [{"share": 0.05, "at": 10}]},
    }
    rows = []
    for name in ("two-node-weak", "lv-test-case"):
        for label, keys in faults.items():
            x = run_case(
                name, "cc-admm", {f"controller.{k}": v for k, v in {"graph": "random:6", **keys}.items()}
            )
            talk, gap = x.communication, f"{data.above(x.objective, data.REFERENCES[name]):+.3%}"
            rows.append(
                (
                    name,
                    label,
                    x.verdict,
                    f"{x.voltage.violation_pu:.4f}",
                    gap,
                    talk.iterations,
                    round(talk.transmissions / x.ev_count),
                    talk.total_bytes,
                    talk.repair_bytes,
                )
            )
    return table(
        "case | fault | verdict | violation (p.u.) | above reference | iterations | "
        "transmissions per EV | bytes | on repair",
        rows,
    )
