"""The feeder drawn as a map, with each watched bus coloured by its worst voltage."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse import csgraph

from validation.report.drawing import GREY, legend_above, new_figure
from validation.report.evidence import Evidence


def has_coordinates(evidence: Evidence) -> bool:
    """Whether the script places enough buses to draw by."""
    placed = evidence.coordinates[np.isfinite(evidence.coordinates[:, 0])]
    return len(np.unique(placed, axis=0)) >= max(2, len(evidence.buses) / 4)


def positions(evidence: Evidence) -> np.ndarray:
    """(B, 2): the script's coordinates, with unplaced buses beside their neighbours; or else a tree."""
    count, edges = len(evidence.buses), evidence.edges.astype(np.int32)
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))
    if has_coordinates(evidence):
        placed = np.flatnonzero(np.isfinite(evidence.coordinates[:, 0]))
        nearest = csgraph.dijkstra(graph, False, placed, True, unweighted=True, min_only=True)[2]
        return np.where(nearest[:, None] >= 0, evidence.coordinates[nearest.clip(0)], np.nan)
    order, parent = csgraph.depth_first_order(csgraph.breadth_first_tree(graph, 0, directed=False), 0)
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
        *at[drawn].T,
        size,
        worst_pu[drawn],
        cmap="RdYlBu",
        norm=scale,
        edgecolors="#555555",
        linewidths=0.2,
        zorder=2,
    )
    if len(broken := drawn[excess[drawn] > tolerance_pu]):
        axes.scatter(
            *at[broken].T, 2 * size, "none", edgecolors="black", linewidths=0.6, label="Outside the limits"
        )
    axes.plot(*at[0], "k^", markersize=8, label="Source")
    figure.colorbar(dots, label="Worst voltage (p.u.)", extend="both", shrink=0.85, fraction=0.08)
    if has_coordinates(evidence):
        axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    legend_above(figure)
    return figure
