"""The feeder drawn as a map, with each watched bus coloured by its worst voltage."""

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from feeders.model import Feeder, bus_of
from validation.report.drawing import GREY, legend_above, new_figure
from validation.report.evidence import Evidence


def has_coordinates(feeder: Feeder) -> bool:
    """Whether the script places enough buses to draw by."""
    return len(set(feeder.coordinates.values())) >= max(2, len(feeder.nodes.of_bus) / 4)


def positions(feeder: Feeder) -> dict[str, tuple[float, float]]:
    """The script's coordinates, with unplaced buses beside their neighbours; or else a tree."""
    graph = nx.Graph(feeder.edges)
    graph.add_node(feeder.source_bus)
    if has_coordinates(feeder):
        placed = dict(feeder.coordinates)
        paths = nx.multi_source_dijkstra_path(
            graph, [bus for bus in placed if bus in graph] or [feeder.source_bus]
        )
        return placed | {bus: placed[path[0]] for bus, path in paths.items() if path[0] in placed}
    tree = nx.bfs_tree(graph, feeder.source_bus)
    depth, leaves = nx.shortest_path_length(tree, feeder.source_bus), 0
    height: dict[str, float] = {}
    for bus in nx.dfs_postorder_nodes(tree, feeder.source_bus):
        children = [height[child] for child in tree[bus]]
        height[bus], leaves = (
            (min(children) + max(children)) / 2 if children else leaves,
            leaves + (not children),
        )
    return {bus: (depth[bus], height[bus]) for bus in tree}


def feeder_map(evidence: Evidence) -> Figure:
    """Worst is nearest to a limit, or furthest beyond one."""
    replay, case = evidence.replay, evidence.replay.case
    feeder, standard, at = case.grid.feeder, case.standard, positions(case.grid.feeder)
    excess = np.nan_to_num(replay.excess_pu[0], nan=-np.inf)
    worst_pu = replay.v_pu[np.arange(len(excess)), excess.argmax(axis=1)]
    by_bus = {bus_of(case.grid.points.names[k]): k for k in np.argsort(excess.max(axis=1))}
    drawn = sorted((k for bus, k in by_bus.items() if bus in at), key=lambda k: excess[k].max())
    x, y = np.array([at[bus_of(case.grid.points.names[k])] for k in drawn]).reshape(-1, 2).T
    figure, (axes,) = new_figure(5.5 if len(at) > 5 else 2.6)
    wires = [(at[a], at[b]) for a, b in feeder.edges if a in at and b in at]
    axes.add_collection(
        LineCollection(wires, colors=GREY, linewidths=0.7, rasterized=len(wires) > 2000, zorder=1)
    )
    size, scale = (
        float(np.clip(4000 / max(len(drawn), 1), 7, 70)),
        Normalize(standard.v_min_pu, standard.v_max_pu),
    )
    dots = axes.scatter(
        x, y, size, worst_pu[drawn], cmap="RdYlBu", norm=scale, edgecolors="#555555", linewidths=0.2, zorder=2
    )
    if (broken := excess[drawn].max(axis=1) > standard.tolerance_pu).any():
        axes.scatter(
            x[broken],
            y[broken],
            2 * size,
            "none",
            edgecolors="black",
            linewidths=0.6,
            label="Outside the limits",
        )
    if feeder.source_bus in at:
        axes.plot(*at[feeder.source_bus], "k^", markersize=8, label="Source")
    figure.colorbar(dots, label="Worst voltage (p.u.)", extend="both", shrink=0.85)
    if has_coordinates(feeder):
        axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    legend_above(figure)
    return figure
