"""The report's figures over time: voltage, model error, power, charge, losses and the negotiation."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from validation.replay import Replay
from validation.report.drawing import BLUE, GREEN, GREY, ORANGE, RED, legend_above, new_figure, thinned
from validation.report.evidence import Evidence

_MAX_DOTS = 20_000
_MAX_PIXELS = (500, 1200)  # EVs and iterations in the censoring pattern


def _time_axis(axes: Axes, evidence: Evidence, most_ticks: int = 8) -> None:
    times, hours = evidence.replay.case.times, evidence.replay.case.problem.step_hours
    strides = [round(x / hours) for x in (0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 168, 720, 2160)]
    ticks = range(
        0, len(times), next(x for x in [*strides, len(times)] if x and len(times) / x <= most_ticks)
    )
    shown = slice(11, 16) if len(times) * hours <= 24 else slice(5, 16)
    axes.set_xticks(ticks, [times[i][shown].replace(" ", "\n") for i in ticks])
    axes.set(xlim=(0, len(times)), xlabel=f"Time, from {times[0]}")


def _stairs(axes: Axes, values: np.ndarray, **style: Any) -> None:
    axes.plot(np.append(values, values[-1]), drawstyle="steps-post", **style)


def voltage_profiles(evidence: Evidence) -> Figure:
    """The lowest and highest watched voltage of each phase, in each step."""
    replay, case = evidence.replay, evidence.replay.case
    phase = np.array(case.grid.points.phase)
    groups = {f"Phase {x}": phase == x for x in "abc"} | {"Phase to phase": np.char.str_len(phase) > 1}
    groups = {name: rows for name, rows in groups.items() if rows.any()}
    figure, panels = new_figure(1.0 + 1.9 * len(groups), rows=len(groups), sharex=True)
    curves: list[tuple[np.ndarray, dict[str, Any]]] = [
        (case.without_evs.v_pu, {"label": "No EVs", "color": GREY}),
        (evidence.uncontrolled.v_pu, {"label": "Uncontrolled", "color": ORANGE}),
        (replay.v_pu, {"label": "Schedule, OpenDSS", "color": BLUE, "linewidth": 2}),
        (replay.linear_pu, {"label": "Schedule, linear", "color": "black", "linestyle": ":", "linewidth": 1}),
    ]
    for axes, (name, rows) in zip(panels, groups.items(), strict=True):
        for v_pu, style in curves:
            _stairs(axes, v_pu[rows].min(axis=0), **style)
            _stairs(axes, v_pu[rows].max(axis=0), **style)
        for limit in (case.standard.v_min_pu, case.standard.v_max_pu):
            axes.axhline(limit, color=RED, linestyle="--", linewidth=1, label="Limits")
        axes.set_ylabel(f"{name} (p.u.)")
    _time_axis(panels[-1], evidence)
    legend_above(figure)
    return figure


def model_error(evidence: Evidence) -> Figure:
    """The uncorrected linear model against OpenDSS with controls held."""
    linear, held = evidence.replay.linear_pu, evidence.replay.held_pu
    figure, (left, right) = new_figure(3.4, columns=2)
    error = linear - held
    ranked = np.argsort(-np.nan_to_num(abs(error)).ravel(), kind="stable")
    shown = np.union1d(ranked[: _MAX_DOTS // 4], ranked[:: len(ranked) // _MAX_DOTS + 1])
    left.plot(held.flat[shown], linear.flat[shown], ".", color=BLUE, markersize=3, rasterized=True)
    left.axline((linear.mean(), linear.mean()), slope=1, color=GREY, linewidth=1)
    left.set(xlabel="OpenDSS (p.u.)", ylabel="LinDistFlow (p.u.)")
    left.xaxis.set_major_locator(MaxNLocator(5))
    low, high = (np.append(x, x[-1]) for x in (error.min(axis=0), error.max(axis=0)))
    right.fill_between(np.arange(len(low)), low, high, step="post", color=BLUE, alpha=0.6)
    right.axhline(0, color=GREY, linewidth=1)
    right.set_ylabel("LinDistFlow − OpenDSS (p.u.)")
    _time_axis(right, evidence, most_ticks=4)
    return figure


def fleet_power(evidence: Evidence) -> Figure:
    """The fleet's total power above the price."""
    schedule, problem = evidence.replay.schedule, evidence.replay.case.problem
    figure, (power, price) = new_figure(4.2, rows=2, sharex=True, height_ratios=[2.5, 1])
    _stairs(power, evidence.uncontrolled.schedule.p_kw.sum(axis=0), color=ORANGE, label="Uncontrolled, kW")
    _stairs(power, schedule.q_kvar.sum(axis=0), color=GREEN, label="Schedule, kvar")
    _stairs(power, schedule.p_kw.sum(axis=0), color=BLUE, linewidth=2, label="Schedule, kW")
    _stairs(price, problem.price, color="black", label="Price")
    if (problem.feed_in_price != problem.price).any():
        _stairs(price, problem.feed_in_price, color=GREY, linestyle="--", label="Feed-in price")
    power.set_ylabel("Drawn from the grid (kW, kvar)")
    price.set_ylabel("Per kWh")
    _time_axis(price, evidence)
    legend_above(figure)
    return figure


def state_of_charge(evidence: Evidence) -> Figure:
    """Each EV's charge while it is plugged in, as a share of its upper bound."""
    problem = evidence.replay.case.problem
    fleet, edges = problem.fleet, np.arange(problem.steps + 1)
    soc_kwh = np.column_stack([fleet.initial_kwh, problem.soc_kwh(evidence.replay.schedule.p_kw)])
    plugged = (edges >= fleet.first_step[:, None]) & (edges <= fleet.end_step[:, None])
    percent = np.ma.masked_array(100 * soc_kwh / np.maximum(fleet.max_kwh, 1e-9)[:, None], ~plugged).astype(
        float
    )
    figure, (axes,) = new_figure(3.0)
    some = percent[:: len(percent) // 60 + 1]
    axes.plot(
        some.T,
        color=BLUE,
        alpha=0.3,
        linewidth=0.7,
        label=f"{len(some)} of the {len(percent):,} EVs",
        rasterized=True,
    )
    axes.plot(percent.mean(axis=0), color="black", linewidth=2, label="Mean of all that are plugged in")
    axes.set_ylabel("Charge (% of max_kwh)")
    _time_axis(axes, evidence)
    legend_above(figure)
    return figure


def network(evidence: Evidence) -> Figure:
    """Losses, voltage unbalance and the highest loading."""
    replays: list[tuple[Replay, dict[str, Any]]] = [
        (evidence.replay.case.without_evs, {"label": "No EVs", "color": GREY}),
        (evidence.uncontrolled, {"label": "Uncontrolled", "color": ORANGE}),
        (evidence.replay, {"label": "Schedule", "color": BLUE, "linewidth": 2}),
    ]
    measures: dict[str, list[Any]] = {
        "Losses (kW)": [x.flow.losses_kw for x, _ in replays],
        "Unbalance (%)": [x.unbalance_percent for x, _ in replays],
        "Loading (% of rating)": [
            100 * x.loading.max(axis=0) if len(x.loading) else None for x, _ in replays
        ],
    }
    measures = {name: series for name, series in measures.items() if series[0] is not None}
    figure, panels = new_figure(0.9 + 1.6 * len(measures), rows=len(measures), sharex=True)
    for axes, (name, series) in zip(panels, measures.items(), strict=True):
        for values, (_, style) in zip(series, replays, strict=True):
            _stairs(axes, np.asarray(values), **style)
        if name.startswith("Loading"):
            axes.axhline(100, color=RED, linestyle="--", linewidth=1, label="Rating")
        axes.set(ylabel=name, ylim=(0, None))
    _time_axis(panels[-1], evidence)
    legend_above(figure)
    return figure


def _mark_rounds(axes: Axes, evidence: Evidence) -> None:
    for start in np.flatnonzero(evidence.iterations["iteration"] == 1)[1:]:
        axes.axvline(start + 0.5, color=ORANGE, linewidth=1, label="A new round")
    axes.set_xlim(0.5, len(evidence.iterations) + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def convergence(evidence: Evidence) -> Figure:
    """Objective and linear violation in every iteration of every round."""
    table, tolerance_pu = evidence.iterations, evidence.replay.case.standard.tolerance_pu
    figure, (cost, violation) = new_figure(4.0, rows=2, sharex=True)
    count, marker = np.arange(1, len(table) + 1), "." if len(table) < 40 else ""
    cost.plot(count, table["objective"].round(4), color=BLUE, marker=marker)
    cost.ticklabel_format(axis="y", useOffset=False)
    cost.set_ylabel("Objective")
    violation.semilogy(count, table["violation_pu"].clip(lower=tolerance_pu / 10), color=BLUE, marker=marker)
    violation.axhline(tolerance_pu, color=RED, linestyle="--", linewidth=1, label="Tolerance")
    violation.set(xlabel="Iteration, counted through all rounds", ylabel="Linear violation (p.u.)")
    for axes in (cost, violation):
        _mark_rounds(axes, evidence)
    legend_above(figure)
    return figure


def censoring(evidence: Evidence) -> Figure:
    """Who broadcast in which iteration."""
    speaking = evidence.speaking.T
    figure, (pattern, share) = new_figure(4.6, rows=2, sharex=True, height_ratios=[3, 1])
    extent = (0.5, speaking.shape[1] + 0.5, 0.5, len(speaking) + 0.5)
    pattern.imshow(
        thinned(speaking, _MAX_PIXELS), "Greys", vmin=0, vmax=1, aspect="auto", origin="lower", extent=extent
    )
    pattern.set_ylabel("EV")
    pattern.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    pattern.grid(False)
    share.stairs(100 * speaking.mean(axis=0), np.arange(speaking.shape[1] + 1) + 0.5, color=BLUE, fill=True)
    share.set(
        xlabel="Iteration, counted through all rounds",
        ylabel="Speaking (%)",
        ylim=(0, None if speaking.any() else 100),
    )
    if not speaking.any():
        pattern.text(0.5, 0.5, "No EV needed to broadcast", ha="center", transform=pattern.transAxes)
    _mark_rounds(share, evidence)
    return figure
