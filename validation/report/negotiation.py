"""The report's figures of the negotiation: its convergence, who spoke, and the traffic of each step."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from validation.report.drawing import BLUE, GREEN, ORANGE, legend_above, log_axis, new_figure
from validation.report.evidence import Evidence
from validation.report.figures import LIMIT, over_time

Columns = dict[str, np.ndarray]
"""Those of `iterations.csv`."""
_COUNTED = "Iteration, counted through all rounds"


def _mark_rounds(axes: Axes, table: Columns) -> None:
    if len(starts := np.flatnonzero(table["iteration"] == 1)[1:] + 0.5):
        style = {"color": ORANGE, "linewidth": min(1, 15 / len(starts)), "label": "A new round"}
        axes.vlines(starts, 0, 1, transform=axes.get_xaxis_transform(), **style)  # type: ignore[arg-type]
    axes.set_xlim(0.5, len(table["iteration"]) + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def convergence(evidence: Evidence, table: Columns) -> Figure:
    """Objective and linear violation in every iteration of every round."""
    figure, (cost, violation) = new_figure(4.0, rows=2, sharex=True)
    count, marker, tolerance_pu = (
        np.arange(1, len(table["iteration"]) + 1),
        "." if len(table["iteration"]) < 40 else "",
        evidence.limits_pu[2],
    )
    cost.plot(count, table["objective"].round(4), color=BLUE, marker=marker)
    cost.set_ylabel("Objective")
    violation.plot(count, table["violation_pu"].clip(min=tolerance_pu / 10), color=BLUE, marker=marker)
    violation.axhline(tolerance_pu, label="Tolerance", **LIMIT)
    violation.set(xlabel=_COUNTED, ylabel="Linear violation (p.u.)")
    log_axis(violation)
    for axes in (cost, violation):
        _mark_rounds(axes, table)
    legend_above(figure)
    return figure


def censoring(evidence: Evidence, table: Columns, ev_count: int) -> Figure:
    """Who broadcast in which iteration, above all that was sent."""
    figure, (pattern, sent) = new_figure(4.6, rows=2, sharex=True, height_ratios=[2, 1])
    extent = (0.5, len(table["iteration"]) + 0.5, 0.5, ev_count + 0.5)
    style = {"aspect": "auto", "origin": "lower", "interpolation": "none"}
    pattern.imshow(evidence.speaking, "Greys", vmin=0, vmax=1, extent=extent, **style)  # type: ignore[arg-type]
    pattern.set_ylabel("EV")
    pattern.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    pattern.grid(False)
    if not evidence.speaking.any():
        pattern.text(
            0.5,
            0.5,
            "No EV broadcast: no multiplier moved by as much as the threshold",
            ha="center",
            transform=pattern.transAxes,
        )
    count = np.arange(len(table["iteration"]) + 1) + 0.5
    sent.plot(
        count, np.append(0, table["transmissions"].cumsum()) / ev_count, color=BLUE, label="All transmissions"
    )
    sent.plot(
        count, np.append(0, table["broadcasts"].cumsum()) / ev_count, color=GREEN, label="Broadcasts alone"
    )
    sent.set(xlabel=_COUNTED, ylabel="So far, per EV", ylim=(0, None))
    _mark_rounds(sent, table)
    legend_above(figure)
    return figure


def traffic_by_step(evidence: Evidence, table: Columns) -> Figure:
    """What each step's negotiation sent."""
    figure, (axes,) = new_figure(2.8)
    among = table["transmissions"] - table["uplink_messages"] - table["downlink_messages"]
    for sent, label, colour in (
        (table["transmissions"], "To and from the operator", ORANGE),
        (among, "Among the EVs", BLUE),
    ):
        axes.stairs(
            np.bincount(table["step"], sent, len(evidence.times)), color=colour, fill=True, label=label
        )
    axes.set_ylabel("Transmissions")
    return over_time(figure, axes, evidence)
