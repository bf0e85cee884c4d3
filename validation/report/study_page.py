"""The page that shows a study's runs side by side."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from validation.report.drawing import BLUE, RED, legend_above, new_figure, rendered
from validation.report.page import page

PUBLISHED = {"paper-1": 0.21, "paper-2": 0.17}  # the paper's broadcasts, as a share of ADMM's
_NAMED_RUNS = 60  # more than this are drawn by number


def page_files(
    title: str, table: pd.DataFrame, axes: list[str], capacity: pd.DataFrame | None, paper: dict[str, bytes]
) -> dict[str, bytes]:
    """The page and its figure, by path in the study's folder."""
    files = rendered("comparison", partial(_figure, table, axes), users_text=True)
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    counts = table["verdict"].value_counts().to_dict()
    html = page(
        "study.html",
        files | paper,
        paper=[x[8:-4] for x in paper if x.endswith(".png")],
        published=PUBLISHED,
        title=title,
        rows=rows,
        axes=axes,
        capacity=capacity,
        counts=counts,
    )
    return files | {"report.html": html}


def _figure(table: pd.DataFrame, axes: list[str]) -> Figure:
    count, labels = len(table), table[axes].itertuples(index=False)
    names = [f"{i}. {', '.join(map(_short, x))[:44]}" for i, x in enumerate(labels, 1)]
    left = 0.25 + 0.066 * max(map(len, names)) if count <= _NAMED_RUNS else 0.85
    figure, (voltage, loading, unbalance, cost) = new_figure(
        1.3 + 0.19 * min(count, _NAMED_RUNS), columns=4, left=left, sharey=True
    )
    row = np.arange(1, count + 1)
    for verdict, colour in (("pass", BLUE), ("fail", RED)):
        if (own := (table["verdict"] == verdict).to_numpy()).any():
            runs = table[own]
            width = (runs["max_pu"] - runs["min_pu"]).fillna(0)
            voltage.barh(row[own], width, 0.6, runs["min_pu"].fillna(1), color=colour, label=verdict)
            cost.barh(row[own], runs["energy_cost"] / runs["ev_count"].astype(float), 0.6, color=colour)
            loading.barh(row[own], 100 * runs["max_loading"], 0.6, color=colour)
            unbalance.barh(row[own], runs["customer_unbalance_percent"], 0.6, color=colour)
    if count <= _NAMED_RUNS:
        voltage.set_yticks(row, names, fontsize=8)
    else:
        voltage.set_ylabel("Run")
    for panel in (voltage, loading, unbalance, cost):
        panel.xaxis.set_major_locator(MaxNLocator(2 if panel is voltage else 3))
    voltage.use_sticky_edges = False
    voltage.set(xlabel="Voltage (p.u.)", ylim=(count + 0.6, 0.4))
    cost.set_xlabel("Cost per EV")
    loading.axvline(100, color="black", linestyle="--", linewidth=1)
    loading.set(xlabel="Loading (%)", xlim=(0, None))
    unbalance.set(xlabel="Unbalance (%)", xlim=(0, None))
    if (table["verdict"] != "error").any():
        legend_above(figure)
    return figure


def _short(label: object) -> str:
    return " ".join(str(label).removeprefix("builtin:").split())[-24:]
