"""What it costs not to know the future, or the feeder."""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import run_case, share, table, timed
from tests import data

_SEEDS = 5
_FORECASTS = {
    "two-node-weak": ("10% low", {"forecast.load_scale": 0.9}),
    "homes": ("previous day", {"forecast.load": "previous-day"}),
}


def rolling() -> str:
    """Time and transmissions are over those of one plan with foresight."""
    rows, rolls = [], {"operation.mode": "rolling"}
    for name, (label, wrong) in _FORECASTS.items():
        run_case(name, "cc-admm")  # loads the compiled code
        seconds, plan = timed(partial(run_case, name, "cc-admm"))
        for mode, forecast, keys in (
            ("plan", label, wrong),
            ("rolling", f"{label}, unknown arrivals", wrong | rolls | {"forecast.arrivals": "unknown"}),
            ("rolling", "perfect", rolls),
        ):
            took, x = timed(partial(run_case, name, "cc-admm", keys))
            outcome = (
                x.verdict,
                f"{x.voltage.violation_pu:.4f}",
                f"{data.above(x.objective, data.REFERENCES[name]):+.3%}",
            )
            sent = share(x.communication.transmissions, plan.communication.transmissions)
            rows.append((name, mode, forecast, *outcome, sent, share(took, seconds)))
    return table(
        "case | mode | forecast | verdict | violation (p.u.) | above reference | transmissions | time", rows
    )


def wrong_model() -> str:
    """`homes`, rolling on the previous day's load and the last step's readings, with unknown arrivals."""
    rolls = {"operation.mode": "rolling", "forecast.load": "previous-day", "forecast.arrivals": "unknown"}
    rolls |= {"operation.measurements": "previous", "limits.margin_pu": 0.01, "fleet.voltage_guard": True}
    wrong = rolls | {"mismatch.impedance_scale": 1.15, "mismatch.wrong_phases": 0.1}
    unguarded, rows = wrong | {"fleet.voltage_guard": False}, []
    fleet = pd.read_csv(data.tables("homes")["fleet"]["file"])
    needed_kwh = (fleet["target_kwh"] - fleet["initial_kwh"]).sum()
    for label, controller, keys in (
        ("exact model and foresight, one plan", "cc-admm", {}),
        ("exact model, margin and guard", "cc-admm", rolls),
        (
            "wrong model and foresight, one plan",
            "cc-admm",
            {k: x for k, x in wrong.items() if k not in rolls},
        ),
        ("wrong model, margin and guard", "cc-admm", wrong),
        ("wrong model, margin", "cc-admm", unguarded),
        ("wrong model, margin", "droop", unguarded),
        ("wrong model, margin", "envelopes", unguarded),
    ):
        seeds = range(_SEEDS if "mismatch.wrong_phases" in keys else 1)
        runs = [run_case("homes", controller, keys | {"mismatch.seed": x}) for x in seeds]
        figures = np.array([(x.voltage.harm_pu, x.shortfall_kwh / needed_kwh, x.objective) for x in runs])
        harm_pu, short, _ = figures.max(axis=0)
        rows.append(
            (f"`{controller}`", label, f"{harm_pu:.4f}", f"{short:.2%}", f"{figures[:, 2].mean():.1f}")
        )
        print(*rows[-1], figures.round(4).tolist(), flush=True)
    return table("controller | with | worst harm (p.u.) | most energy missing | mean objective", rows)
