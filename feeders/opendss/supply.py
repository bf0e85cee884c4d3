"""Which conductors are phases, neutrals or dead, from how they are wired and their volts without load."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from feeders.model import GROUND, Nodes, bus_of
from feeders.opendss.wiring import Branch
from feeders.points import opposed

# A phase has at least this much of its system's highest voltage, and of its smallest winding's rating.
_OF_HIGHEST, _OF_WINDING = 0.4, 0.25

Coil = tuple[Branch, int]
"""A branch, and the terminal of one of its windings."""


@dataclass(frozen=True)
class System:
    """Buses that wires join, with no transformer between them. They share a voltage level."""

    nodes: np.ndarray
    coils: list[Coil]  # those that most likely feed it first


def _parts(pairs: list[np.ndarray], count: int) -> np.ndarray:
    """The label of each vertex's connected part."""
    one, other = np.hstack([np.empty((2, 0), int), *pairs])
    return connected_components(sparse.coo_array((np.ones(len(one)), (one, other)), (count, count)))[1]


def systems_of(names: tuple[str, ...], branches: list[Branch]) -> list[System]:
    """The circuit, cut at its transformers."""
    number = {bus: i for i, bus in enumerate(dict.fromkeys(map(bus_of, names)))}
    wires = [[number[x] for x in b.buses] for b in branches if not b.windings and len(b.buses) == 2]
    of_bus = _parts([np.array(wires, int).reshape(-1, 2).T], len(number))
    of_node = of_bus[[number[bus_of(name)] for name in names]]
    members = np.split(np.argsort(of_node, kind="stable"), np.cumsum(np.bincount(of_node))[:-1])
    systems = [System(nodes, []) for nodes in members]
    coils = [(b, i) for b in branches for i in range(len(b.windings))]
    for branch, terminal in sorted(coils, key=lambda x: (x[0].kind != "vsource", x[1] == 0)):
        systems[of_bus[number[branch.buses[terminal]]]].coils.append((branch, terminal))
    return systems


def _reach(branches: list[Branch], count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(n + 1,) each: nodes with a closed path to a source, a wire to earth, and one to a winding's end."""
    wires, coupled, ends = [], [], [GROUND]
    for branch in branches:
        if branch.windings:
            own = branch.nodes[branch.closed & (branch.nodes != GROUND)]
            coupled.append(np.array([own[:-1], own[1:]]))
            starred = [i for i, x in enumerate(branch.windings) if branch.phases == 1 or not x.delta]
            ends += branch.nodes[starred, -1].tolist() if branch.kind != "vsource" else []
        elif len(branch.nodes) == 2 and (branch.kind != "capacitor" or len(set(branch.buses)) == 2):
            wires.append(branch.nodes[:, branch.closed.all(axis=0)])
    joined = np.hstack([np.empty((2, 0), int), *wires])
    off_earth = joined[:, (joined != GROUND).all(axis=0)]
    wired, fed = _parts([off_earth], count + 1), _parts([off_earth, *coupled], count + 1)
    sources = np.concatenate([b.nodes[0][b.closed[0]] for b in branches if b.kind == "vsource"] or [[]])
    supplied = np.isin(fed, fed[sources.astype(int)])
    earthed = np.isin(wired, wired[np.append(joined[:, (joined == GROUND).any(axis=0)], GROUND)])
    return supplied, earthed, np.isin(wired, wired[ends])


def _gives_neutral(coil: Coil, live: np.ndarray) -> bool:
    branch, terminal = coil
    if branch.kind == "vsource":
        return True
    return not (live[branch.nodes[terminal]].all() if branch.phases == 1 else branch.windings[terminal].delta)


def classified(
    names: tuple[str, ...], branches: list[Branch], systems: list[System], no_load_v: np.ndarray
) -> Nodes:
    """The nodes, with bases of zero as yet."""
    supplied, earthed, star_point = _reach(branches, len(names))
    volts = abs(no_load_v) * supplied
    live, ungrounded, split = np.zeros((3, len(names) + 1), bool)
    for system in systems:
        own = system.nodes
        smallest_v = min((branch.coil_v(i) for branch, i in system.coils), default=np.inf)
        live[own] = volts[own] > max(_OF_HIGHEST * volts[own].max(), _OF_WINDING * smallest_v)
        ungrounded[own] = not any(_gives_neutral(coil, live) for coil in system.coils)
    live_buses = {bus_of(names[i]) for i in np.flatnonzero(live)}
    returns = [
        bus_of(name) in live_buses and (int(name.rsplit(".", 1)[1]) > 3 or star)
        for name, star in zip(names, star_point.tolist(), strict=False)
    ]
    neutral, floating = np.append(returns, True) & ~live, ~supplied & ~earthed
    nodes = Nodes(names, np.zeros(len(live)), no_load_v, live, neutral, floating, ungrounded, split)
    for system in systems:
        phases = widest_bus(nodes, system)
        pair_only = len(phases) == 2 and all(branch.phases == 1 for branch, _ in system.coils[:1])
        apart = any(opposed(nodes, pair) for pair in combinations(phases, 2))
        split[system.nodes] = apart and (pair_only or not ungrounded[phases[0]])
    return nodes


def widest_bus(nodes: Nodes, system: System) -> list[int]:
    """The phases of the bus that has most, among those of the system's windings."""
    buses = [[x for x in nodes.of_bus[branch.buses[i]] if nodes.live[x]] for branch, i in system.coils]
    return max(buses, key=len, default=[])
