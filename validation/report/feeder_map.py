"""The feeder drawn as a map, with each watched bus coloured by its worst voltage."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from validation.report.drawing import GREY, RED, legend_above, new_figure
from validation.report.evidence import Evidence


def _search(evidence: Evidence, roots: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The buses that the roots reach, depth first, and each one's parent or −1."""
    neighbours: list[list[int]] = [[] for _ in evidence.buses]
    for one, other in evidence.edges.tolist():
        neighbours[one].append(other)
        neighbours[other].append(one)
    order, parent, seen, waiting = [], np.full(len(neighbours), -1), set(roots), roots.copy()
    while waiting:
        order.append(bus := waiting.pop())
        children = sorted(set(neighbours[bus]) - seen, reverse=True)
        parent[children] = bus
        seen.update(children)
        waiting += children
    return np.array(order), parent


def positions(evidence: Evidence) -> np.ndarray:
    """(B, 2): the script's coordinates, with unplaced buses beside their neighbours; or else a tree."""
    count, at = len(evidence.buses), evidence.coordinates.copy()
    order, parent = _search(
        evidence, np.flatnonzero(np.isfinite(at[:, 0])).tolist() if evidence.has_coordinates else [0]
    )
    if evidence.has_coordinates:
        for bus in order[parent[order] >= 0].tolist():
            at[bus] = at[parent[bus]]
        return at
    depth, low, high = np.full((3, count), np.nan)
    depth[0] = 0
    for bus in order[1:].tolist():
        depth[bus] = depth[parent[bus]] + 1
    leaves = order[~np.isin(order, parent)]
    low[leaves] = high[leaves] = np.arange(len(leaves))
    for bus in order[:0:-1].tolist():  # each lies midway between its outermost children
        middle, above = (low[bus] + high[bus]) / 2, parent[bus]
        low[above], high[above] = np.fmin(low[above], middle), np.fmax(high[above], middle)
    return np.column_stack([depth, (low + high) / 2])


def _mark_breaches(axes: Axes, evidence: Evidence, at: np.ndarray) -> None:
    """Overloaded elements in bold, and the worst place of each kind by name."""
    number = {bus: i for i, bus in enumerate(evidence.buses.tolist())}
    for ends in evidence.marked_edges.tolist():
        axes.plot(
            *at[[number[x] for x in ends]].T,
            color=RED,
            linewidth=3.5,
            marker="s",
            markersize=3,
            label="Overloaded",
        )
    for i, (bus, words) in enumerate(evidence.marks.tolist()):
        if np.isfinite(place := at[number[bus]]).all():
            axes.plot(*place, "o", markersize=16, markerfacecolor="none", color=RED, markeredgewidth=2)
            box = {"boxstyle": "round", "facecolor": "white", "edgecolor": RED}
            below = 0.01, -0.02 - 0.3 * i / (axes.figure.bbox.height / axes.figure.dpi)
            line = {"arrowstyle": "-", "color": RED, "linestyle": ":", "shrinkB": 8}
            axes.annotate(
                words[:90], place, below, textcoords="axes fraction", bbox=box, arrowprops=line, zorder=20 - i
            )


def feeder_map(evidence: Evidence) -> Figure:
    """Worst is nearest to a limit, or furthest beyond one."""
    at, (worst_pu, excess), (low_pu, high_pu, tolerance_pu) = (
        positions(evidence),
        evidence.bus_pu,
        evidence.limits_pu,
    )
    placed = np.isfinite(at[:, 0])
    drawn = np.flatnonzero(placed & ~np.isnan(excess))
    drawn = drawn[np.argsort(excess[drawn])]
    figure, (axes,) = new_figure(5.5 if placed.sum() > 5 else 2.6, left=0.2)
    wires = at[evidence.edges[placed[evidence.edges].all(axis=1)]]
    # One path with breaks is drawn far sooner than a path for each wire.
    axes.plot(*np.insert(wires, 2, np.nan, axis=1).reshape(-1, 2).T, color=GREY, linewidth=0.7, zorder=1)
    size, scale = float(np.clip(4000 / max(len(drawn), 1), 7, 70)), Normalize(low_pu, high_pu)
    dots = axes.scatter(
        at[drawn, 0],
        at[drawn, 1],
        s=size,
        c=worst_pu[drawn],
        cmap="RdYlBu",
        norm=scale,
        edgecolors="#555555",
        linewidths=0.2,
        zorder=2,
    )
    if len(broken := drawn[excess[drawn] > tolerance_pu]):
        axes.scatter(
            at[broken, 0],
            at[broken, 1],
            s=2 * size,
            c="none",
            edgecolors="black",
            linewidths=0.6,
            label="Outside the limits",
        )
    _mark_breaches(axes, evidence, at)
    axes.plot(*at[0], "k^", markersize=8, label="Source")
    figure.colorbar(dots, label="Worst voltage (p.u.)", extend="both", shrink=0.85, fraction=0.08)
    if evidence.has_coordinates:
        axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    figure.subplots_adjust(bottom=(0.2 + 0.3 * len(evidence.marks)) / figure.get_figheight())
    legend_above(figure)
    return figure
