"""The page of a capacity search."""

from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from validation.report.capacity_table import in_words
from validation.report.drawing import SERIES, legend_above, new_figure, rendered
from validation.report.figures import LIMIT
from validation.report.page import page


def page_files(
    feeder: str, table: pd.DataFrame, sizes: pd.DataFrame, trials: int, confidence: float
) -> dict[str, bytes]:
    """The page and its figure, by path in the folder."""
    files = rendered("capacity", partial(_figure, table, sizes, confidence), users_text=True)
    rows = [x.to_dict() | {"words": in_words(x)} for _, x in table.iterrows()]
    return files | {
        "report.html": page(
            "capacity.html", files, feeder=feeder, rows=rows, trials=trials, confidence=confidence
        )
    }


def _figure(table: pd.DataFrame, sizes: pd.DataFrame, confidence: float) -> Figure:
    figure, (rate, cost, short) = new_figure(6.0, rows=3, sharex=True, height_ratios=[1.8, 1, 1])
    for i, row in enumerate(table.itertuples()):
        own, colour, marker = sizes.loc[row.controller], SERIES[i % len(SERIES)], "os^vD"[i % 5]
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4}
        label = f"{row.controller}: {'≥ ' * bool(row.at_least)}{row.ev_count}"
        rate.plot(100 * own["pass_rate"], label=label, markerfacecolor="white", **style)
        rate.plot(100 * own["pass_rate"][own["whole"]], linestyle="", **style)
        rate.vlines(
            own.index,
            100 * own["pass_rate_low"],
            100 * own["pass_rate_high"],
            color=colour,
            alpha=0.25,
        )
        cost.plot(own["energy_cost_per_ev"], **style)
        short.plot(own["shortfall_kwh_per_ev"], **style)
    rate.axhline(100 * confidence, **LIMIT)
    rate.set(ylabel="Placements that pass (%)", ylim=(-4, 104))
    cost.set_ylabel("Cost per EV")
    short.set(
        ylabel="kWh short per EV",
        xlabel="EVs on the feeder",
        xscale="log",
        ylim=(-0.02, max(short.get_ylim()[1], 0.5)),
    )
    short.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_locator=NullLocator()
    )
    legend_above(figure)
    return figure
