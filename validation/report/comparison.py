"""A study's runs side by side: the tidy table, and hosting capacity."""

from functools import reduce
from typing import Any

import pandas as pd

from validation.summary import EVERYTHING_SENT, Summary

_FIELDS = (
    *("ev_count", "objective", "energy_cost", "voltage.min_pu", "voltage.max_pu", "voltage.violation_pu"),
    *("voltage.baseline_violation_pu", "voltage.model_error_pu", "voltage.rounds", "thermal.max_loading"),
    *(f"communication.{x}" for x in ("iterations", "broadcasts", "broadcast_share", "messages", "bytes")),
)
_LATER_FIELDS = (
    *(f"communication.{x}" for x in EVERYTHING_SENT),
    "voltage.harm_pu",
    "loss_cost",
    "max_unbalance_percent",
    "shortfall_kwh",
)
_COUNTS = ("ev_count", "rounds", "iterations", "broadcasts", "messages", "bytes", *EVERYTHING_SENT)
_SIZE_AXES = ("fleet.share", "fleet.count")
_UNBALANCE = "customer_unbalance_percent"  # which is what a limit applies to
_BREACH = {"fails_on": "kind", "where": "place", "what": "text"}
COLUMNS = {*_BREACH, _UNBALANCE, "run", "verdict", "reason", "report", "existing", "limited_by", "criterion"}
COLUMNS |= {x.split(".")[-1] for x in (*_FIELDS, *_LATER_FIELDS)}


def tidy(runs: list[tuple[str, dict[str, Any], Summary | str]], reports: bool = True) -> pd.DataFrame:
    """One row for each run, from its name, its axes, and its summary or the reason why it has none."""
    rows = []
    for name, labels, result in runs:
        row = {"run": name, **labels, "verdict": "error", "reason": result}
        if isinstance(result, Summary):
            row |= {
                x.split(".")[-1]: reduce(getattr, x.split("."), result) for x in (*_FIELDS, *_LATER_FIELDS)
            }
            row |= {
                "verdict": result.verdict,
                "reason": " ".join(result.reasons),
                "existing": result.existing,
            }
            row |= {k: getattr(x, name) for x in (result.breaches or [])[:1] for k, name in _BREACH.items()}
            row[_UNBALANCE] = result.unbalance and result.unbalance.max_percent
            row["report"] = f"runs/{name}/report.html" if reports else None
        rows.append(row)
    first, later = ([x.split(".")[-1] for x in names] for names in (_FIELDS, _LATER_FIELDS))
    later.append(_UNBALANCE)
    columns = ["run", *runs[0][1], "verdict", *first, "reason", "report", *later, "existing", *_BREACH]
    kinds = dict.fromkeys([*first, *later], float) | dict.fromkeys(_COUNTS, "Int64")
    return pd.DataFrame(rows, columns=columns, dtype=object).astype(kinds)


def hosting_capacity(table: pd.DataFrame, axes: list[str]) -> pd.DataFrame | None:
    """For each combination of the other axes, the largest fleet up to which all runs and seeds pass."""
    size = next((x for x in _SIZE_AXES if x in axes), None)
    if size is None:
        return None
    others, rows = [x for x in axes if x != size and not x.endswith(".seed")], []
    for _, runs in table.groupby(
        table[others].astype(str).agg(tuple, axis=1) if others else lambda _: 0, sort=False
    ):
        broken = runs[runs["verdict"] != "pass"].sort_values([size, "verdict"], ascending=[True, False])
        held = runs[runs[size] < broken[size].iloc[0]] if len(broken) else runs
        found = {size: max(held[size], default=0), "ev_count": max(held["ev_count"], default=0)}
        criterion = "no worse than without EVs" if (runs["existing"] == "no-worse").any() else "within limits"
        rows.append(
            {**runs[others].iloc[0], **found, "limited_by": _limit(broken, size), "criterion": criterion}
        )
    return pd.DataFrame(rows)


def _limit(broken: pd.DataFrame, size: str) -> str:
    if not len(broken):
        return "the largest fleet tried; it may be more"
    first = broken.iloc[0]
    if first["verdict"] == "error":
        return f"an error at {first[size]}; it may be more"
    return f"a failure at {first[size]}" + ", outside the limits without EVs too; see limits.existing" * (
        "there without" in first["reason"]
    )
