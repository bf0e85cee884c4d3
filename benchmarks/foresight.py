"""What it costs not to know the future."""

from functools import partial

from benchmarks.common import run_case, share, table, timed
from tests import data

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
