"""The page that shows a study's runs side by side."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from validation.report.drawing import BLUE, RED, legend_above, new_figure, rendered
from validation.report.page import page

_NAMED_RUNS = 60  # more than this are drawn by number


def page_files(
    title: str, table: pd.DataFrame, axes: list[str], capacity: pd.DataFrame | None
) -> dict[str, bytes]:
    """The page and its figure, by path in the study's folder."""
    files = rendered("comparison", partial(_figure, table, axes), users_text=True)
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    counts = table["verdict"].value_counts().to_dict()
    html = page("study.html", files, title=title, rows=rows, axes=axes, capacity=capacity, counts=counts)
    return files | {"report.html": html}


def _figure(table: pd.DataFrame, axes: list[str]) -> Figure:
    count, labels = len(table), table[axes].itertuples(index=False)
    names = [f"{i}. {', '.join(map(_short, x))[:44]}" for i, x in enumerate(labels, 1)]
    left = 0.25 + 0.066 * max(map(len, names)) if count <= _NAMED_RUNS else 0.85
    figure, (voltage, cost, talk) = new_figure(
        1.3 + 0.19 * min(count, _NAMED_RUNS), columns=3, left=left, sharey=True
    )
    row = np.arange(1, count + 1)
    for verdict, colour in (("pass", BLUE), ("fail", RED)):
        if (own := (table["verdict"] == verdict).to_numpy()).any():
            runs = table[own]
            width = (runs["max_pu"] - runs["min_pu"]).fillna(0)
            voltage.barh(row[own], width, 0.6, runs["min_pu"].fillna(1), color=colour, label=verdict)
            cost.barh(row[own], runs["energy_cost"] / runs["ev_count"].astype(float), 0.6, color=colour)
            talk.barh(row[own], (runs["transmissions"] / runs["ev_count"]).astype(float), 0.6, color=colour)
    if count <= _NAMED_RUNS:
        voltage.set_yticks(row, names, fontsize=8)
    else:
        voltage.set_ylabel("Run")
    for panel in (voltage, cost, talk):
        panel.xaxis.set_major_locator(MaxNLocator(3))
    voltage.use_sticky_edges = False
    voltage.set(xlabel="Voltage range (p.u.)", ylim=(count + 0.6, 0.4))
    cost.set_xlabel("Energy cost per EV")
    talk.set(xlabel="Transmissions per EV", xlim=(0, None))
    if (table["verdict"] != "error").any():
        legend_above(figure)
    return figure


def _short(label: object) -> str:
    return " ".join(str(label).removeprefix("builtin:").split())[-24:]
