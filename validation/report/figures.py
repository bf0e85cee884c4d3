"""The report's figures over time: voltage, model error, power, charge, losses and the forecast."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from validation.report.drawing import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    legend_above,
    new_figure,
    stairs,
    time_axis,
)
from validation.report.evidence import Evidence

_THREE: list[dict[str, Any]] = [
    {"label": "No EVs", "color": GREY},
    {"label": "Uncontrolled", "color": ORANGE},
    {"label": "Schedule", "color": BLUE, "linewidth": 2},
]
LIMIT: dict[str, Any] = {"color": RED, "linestyle": "--", "linewidth": 1}


def over_time(figure: Figure, axes: Axes, evidence: Evidence) -> Figure:
    """Finish a figure with time along its last panel."""
    time_axis(axes, evidence.times.tolist(), float(evidence.step_hours))
    legend_above(figure)
    return figure


def voltage_profiles(evidence: Evidence) -> Figure:
    """The lowest and highest watched voltage of each phase, in each step."""
    figure, panels = new_figure(1.0 + 1.9 * len(evidence.phases), rows=len(evidence.phases), sharex=True)
    linear = {"label": "Schedule, linear", "color": "black", "linestyle": ":", "linewidth": 1}
    styles = [*_THREE[:2], _THREE[2] | {"label": "Schedule, OpenDSS"}, linear]
    for axes, name, envelopes in zip(panels, evidence.phases, evidence.envelope_pu, strict=True):
        for v_pu, style in zip(envelopes, styles, strict=True):
            stairs(axes, v_pu, **style)
        for limit in evidence.limits_pu[:2]:
            axes.axhline(limit, label="Limits", **LIMIT)
        axes.set_ylabel(f"{name} (p.u.)")
    return over_time(figure, panels[-1], evidence)


def model_error(evidence: Evidence) -> Figure:
    """The uncorrected linear model against OpenDSS with controls held."""
    figure, (left, right) = new_figure(3.4, columns=2)
    left.plot(*evidence.dots_pu, ".", color=BLUE, markersize=3, rasterized=evidence.dots_pu.size > 2000)
    left.axline((middle := evidence.dots_pu[1].mean(), middle), slope=1, color=GREY, linewidth=1)
    left.set(xlabel="OpenDSS (p.u.)", ylabel="LinDistFlow (p.u.)")
    left.xaxis.set_major_locator(MaxNLocator(4))
    low, high = (np.append(x, x[-1]) for x in evidence.error_pu)
    right.fill_between(np.arange(len(low)), low, high, step="post", color=BLUE, alpha=0.6)
    right.axhline(0, color=GREY, linewidth=1)
    right.set_ylabel("LinDistFlow less OpenDSS (p.u.)")
    time_axis(right, evidence.times.tolist(), float(evidence.step_hours), most_ticks=4)
    return figure


def fleet_power(evidence: Evidence) -> Figure:
    """The fleet's total power above the price."""
    figure, (power, price) = new_figure(4.2, rows=2, sharex=True, height_ratios=[2.5, 1])
    stairs(power, evidence.power[0], color=ORANGE, label="Uncontrolled, kW")
    stairs(power, evidence.power[1], color=GREEN, label="Schedule, kvar")
    stairs(power, evidence.power[2], color=BLUE, linewidth=2, label="Schedule, kW")
    stairs(price, evidence.prices[0], color="black", label="Price")
    if np.ptp(evidence.prices, axis=0).any():
        stairs(price, evidence.prices[1], color=GREY, linestyle="--", label="Feed-in price")
    power.set_ylabel("Drawn from the grid (kW, kvar)")
    price.set_ylabel("Per kWh")
    return over_time(figure, price, evidence)


def state_of_charge(evidence: Evidence) -> Figure:
    """Each EV's charge while it is plugged in, as a share of its upper bound."""
    figure, (axes,) = new_figure(3.0)
    *some, mean = evidence.charge_percent
    lines = [np.column_stack([np.arange(len(x)), x]) for x in some]
    axes.add_collection(
        LineCollection(lines, colors=BLUE, alpha=0.3, linewidths=0.7, label=f"{len(some)} of the EVs")
    )
    axes.plot(mean, color="black", linewidth=2, label="Mean of all that are plugged in")
    axes.set(ylabel="Charge (% of its upper bound)", ylim=(0, 104))
    return over_time(figure, axes, evidence)


def network(evidence: Evidence) -> Figure:
    """Losses, voltage unbalance and the highest loading."""
    measures = {
        "Losses (kW)": evidence.losses_kw,
        "Unbalance (%)": evidence.unbalance_percent,
        "Loading (% of rating)": evidence.loading_percent,
    }
    measures = {name: series for name, series in measures.items() if len(series)}
    figure, panels = new_figure(0.9 + 1.6 * len(measures), rows=len(measures), sharex=True)
    for axes, (name, series) in zip(panels, measures.items(), strict=True):
        for values, style in zip(series, _THREE, strict=True):
            stairs(axes, values, **style)
        if name.startswith("Loading"):
            axes.axhline(100, label="Limit", **LIMIT)
        for limit in evidence.unbalance_limit if name.startswith("Unbalance") else ():
            axes.axhline(limit, label="Limit", **LIMIT)
        axes.set(ylabel=name, ylim=(0, None))
    return over_time(figure, panels[-1], evidence)


def who_pays(evidence: Evidence) -> Figure:
    """What each EV pays beyond its own optimum, the dearest first."""
    figure, (axes,) = new_figure(2.8)
    cost = np.sort(evidence.limits_cost)[::-1]
    axes.stairs(cost, np.arange(len(cost) + 1), fill=True, color=BLUE, label="Each EV")
    axes.axhline(cost.mean(), color=ORANGE, label="An equal share")
    axes.set(xlabel="EVs, from the one that pays most", ylabel="Extra cost of energy", xlim=(0, len(cost)))
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    legend_above(figure)
    return figure


def forecast(evidence: Evidence) -> Figure:
    """The feeder's own load, and its voltages without EVs, as they were and as they were expected."""
    figure, panels = new_figure(4.4, rows=2, sharex=True)
    for axes, (true, believed) in zip(panels, (evidence.load_kw, evidence.forecast_pu), strict=True):
        stairs(axes, true, color=BLUE, linewidth=2, label="Truth")
        stairs(axes, believed, color=ORANGE, label="Forecast")
    panels[0].set_ylabel("Load without EVs (kW)")
    panels[1].set_ylabel("Voltage range (p.u.)")
    return over_time(figure, panels[1], evidence)
