"""A study's runs side by side: the tidy table, hosting capacity, and the comparison page."""

from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from validation.report.drawing import BLUE, RED, legend_above, new_figure, rendered
from validation.report.page import page
from validation.summary import Summary

_FIELDS = (
    *("ev_count", "objective", "energy_cost", "voltage.min_pu", "voltage.max_pu", "voltage.violation_pu"),
    *("voltage.baseline_violation_pu", "voltage.model_error_pu", "voltage.rounds", "thermal.max_loading"),
    *(f"communication.{x}" for x in ("iterations", "broadcasts", "broadcast_share", "messages", "bytes")),
)
_COUNTS = ("ev_count", "rounds", "iterations", "broadcasts", "messages", "bytes")
_SIZE_AXES = ("fleet.share", "fleet.count")
_NAMED_RUNS = 60  # more than this are drawn by number


def tidy(runs: list[tuple[str, dict[str, Any], Summary | str]]) -> pd.DataFrame:
    """One row for each run, from its name, its axes, and its summary or the reason why it has none."""
    rows = []
    for name, labels, result in runs:
        row = {"run": name, **labels, "verdict": "error", "reason": result}
        if isinstance(result, Summary):
            row |= {x.split(".")[-1]: reduce(getattr, x.split("."), result) for x in _FIELDS}
            row |= {"verdict": result.verdict, "reason": " ".join(result.reasons)}
            row["report"] = f"runs/{name}/report.html"
        rows.append(row)
    figures = {x.split(".")[-1]: float for x in _FIELDS} | dict.fromkeys(_COUNTS, "Int64")
    columns = ["run", *runs[0][1], "verdict", *figures, "reason", "report"]
    return pd.DataFrame(rows, columns=columns, dtype=object).astype(figures)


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
        rows.append({**runs[others].iloc[0], **found, "limited_by": _limit(broken, size)})
    return pd.DataFrame(rows)


def _limit(broken: pd.DataFrame, size: str) -> str:
    if not len(broken):
        return "the largest fleet tried; it may be more"
    first = broken.iloc[0]
    if first["verdict"] == "error":
        return f"an error at {first[size]}; it may be more"
    return f"a failure at {first[size]}" + ", outside the limits without EVs too" * (
        "there without" in first["reason"]
    )


def page_files(
    title: str, table: pd.DataFrame, axes: list[str], capacity: pd.DataFrame | None
) -> dict[str, bytes]:
    """The page and its figure, by path in the study's folder."""
    files = rendered("comparison", partial(_figure, table, axes))
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    counts = table["verdict"].value_counts().to_dict()
    html = page("study.html", files, title=title, rows=rows, axes=axes, capacity=capacity, counts=counts)
    return files | {"report.html": html}


def _figure(table: pd.DataFrame, axes: list[str]) -> Figure:
    count = len(table)
    figure, (voltage, cost, talk) = new_figure(1.3 + 0.19 * min(count, _NAMED_RUNS), columns=3, sharey=True)
    row = np.arange(1, count + 1)
    for verdict, colour in (("pass", BLUE), ("fail", RED)):
        if (own := (table["verdict"] == verdict).to_numpy()).any():
            runs = table[own]
            width = (runs["max_pu"] - runs["min_pu"]).fillna(0)
            voltage.barh(row[own], width, 0.6, runs["min_pu"].fillna(1), color=colour, label=verdict)
            cost.barh(row[own], runs["energy_cost"] / runs["ev_count"].astype(float), 0.6, color=colour)
            talk.barh(row[own], (runs["broadcasts"] / runs["ev_count"]).astype(float), 0.6, color=colour)
    if count <= _NAMED_RUNS:
        names = (", ".join(_short(x) for x in labels) for labels in table[axes].itertuples(index=False))
        voltage.set_yticks(row, [f"{i}. {name[:44]}" for i, name in zip(row, names, strict=True)], fontsize=8)
    else:
        voltage.set_ylabel("Run")
    voltage.use_sticky_edges = False
    voltage.set(xlabel="Voltage range (p.u.)", ylim=(count + 0.6, 0.4))
    cost.set_xlabel("Energy cost per EV")
    talk.set(xlabel="Broadcasts per EV", xlim=(0, None))
    if (table["verdict"] != "error").any():
        legend_above(figure)
    return figure


def _short(label: object) -> str:
    return " ".join(str(label).removeprefix("builtin:").split())[-24:]
