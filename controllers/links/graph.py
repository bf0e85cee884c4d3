"""Who can hear whom."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from controllers.errors import ProblemError

MAX_LINKS = 5_000_000
"""Graphs are listed link by link up to this size. A complete graph without faults is never listed."""


@dataclass(frozen=True)
class Graph:
    """An undirected graph on N agents."""

    count: int
    adjacency: sparse.csr_array | None = None  # None: complete

    @cached_property
    def degree(self) -> np.ndarray:
        """(N,) each agent's number of neighbours."""
        if self.adjacency is None:
            return np.full(self.count, self.count - 1)
        return np.diff(self.adjacency.indptr)

    @property
    def is_complete(self) -> bool:
        """Whether everyone hears everyone."""
        return bool((self.degree == self.count - 1).all())

    def neighbour_sum(self, values: np.ndarray) -> np.ndarray:
        """For each agent, the sum of its neighbours' rows of `values`."""
        return values.sum(axis=0) - values if self.adjacency is None else self.adjacency @ values

    def heard_sum(self, listeners: np.ndarray, speakers: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each listener, the sum of the rows of `values` whose speakers are its neighbours."""
        if self.adjacency is not None:
            return (self.adjacency[listeners][:, speakers]).sorted_indices() @ values
        total = np.tile(values.sum(axis=0), (len(listeners), 1))
        _, listening, speaking = np.intersect1d(listeners, speakers, return_indices=True)
        total[listening] -= values[speaking]
        return total

    def linked(self, one: int, other: int) -> bool:
        """Whether two agents are neighbours."""
        return one != other if self.adjacency is None else bool(self.adjacency[one, other])

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """(N, N): the adjacency, written out even if the graph is complete."""
        return self.adjacency if self.adjacency is not None else from_pairs(self.count, self.links()).matrix

    def links(self) -> np.ndarray:
        """(E, 2) receiver and sender, with every link in both directions."""
        if self.adjacency is not None:
            return np.column_stack(self.adjacency.nonzero())
        _check_size(self.count * (self.count - 1) // 2)
        return np.argwhere(~np.eye(self.count, dtype=bool))

    def parts(self) -> np.ndarray:
        """(N,) the label of each agent's connected part."""
        if self.adjacency is None:
            return np.zeros(self.count, int)
        return connected_components(self.adjacency, directed=False)[1]

    def among(self, chosen: np.ndarray) -> "Graph":
        """The graph on the agents that a mask picks."""
        return Graph(int(chosen.sum()), None if self.adjacency is None else self.adjacency[chosen][:, chosen])

    def without(self, pairs: np.ndarray) -> "Graph":
        """The graph less these (E, 2) links."""
        if not len(pairs):
            return self
        links = self.links()
        gone = np.isin(links @ (self.count, 1), np.append(pairs @ (self.count, 1), pairs @ (1, self.count)))
        return from_pairs(self.count, links[~gone])

    @cached_property
    def mixing(self) -> float:
        """The normalised Laplacian's second eigenvalue, roughly: 1 if well mixed, near 0 for a long chain."""
        if self.adjacency is None or self.count < 3:
            return 1.0
        degree = self.degree
        values = np.random.default_rng(0).normal(size=self.count)
        kept = 0.0
        for _ in range(400):  # power iteration on a lazy random walk
            values -= degree @ values / degree.sum()
            values /= np.sqrt(degree @ values**2) or 1
            values = (values + self.neighbour_sum(values) / degree) / 2
            kept = np.sqrt(degree @ values**2)
        return float(np.clip(2 * (1 - kept), 1e-4, 1))


Topology = Callable[[np.ndarray], Graph]
"""The connected graph on the agents that have these ascending numbers."""


def fixed(graph: Graph) -> Topology:
    """A graph on all agents. Where absent ones leave it in parts, each part links to the next."""
    parts = np.bincount(graph.parts())
    if len(parts) > 1:
        raise ProblemError(
            f"The communication graph is disconnected: it has {len(parts)} parts, the largest with "
            f"{parts.max()} of the {graph.count} EVs. Add links, or choose another controller.graph."
        )

    def among(members: np.ndarray) -> Graph:
        own = graph.among(np.isin(np.arange(graph.count), members))
        if len(firsts := np.unique(own.parts(), return_index=True)[1]) < 2:
            return own
        return from_pairs(own.count, np.vstack([own.links(), np.column_stack([firsts[:-1], firsts[1:]])]))

    return among


def _check_size(links: int) -> None:
    if links > MAX_LINKS:
        raise ProblemError(
            f"The communication graph has {links:,} links to follow one by one, over the limit of "
            f"{MAX_LINKS:,}. Choose a sparser controller.graph, such as random:6."
        )


def from_pairs(count: int, pairs: np.ndarray) -> Graph:
    """The graph with these (E, 2) links. Repeats and loops are dropped."""
    pairs = np.asarray(pairs, int).reshape(-1, 2)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    both = np.vstack([pairs, pairs[:, ::-1]])
    adjacency = sparse.csr_array((np.ones(len(both)), tuple(both.T)), shape=(count, count))
    adjacency.data[:] = 1
    return Graph(count, adjacency)


def ring(count: int, neighbours: int) -> Graph:
    """Agents in a circle, each linked to half of `neighbours` on either side."""
    if neighbours >= count - 1:
        return Graph(count)
    _check_size(count * neighbours // 2)
    agent, reach = np.indices((count, neighbours // 2)).reshape(2, -1)
    return from_pairs(count, np.column_stack([agent, (agent + reach + 1) % count]))


def random_graph(count: int, neighbours: int, seed: int) -> Graph:
    """A connected graph in which each agent has about `neighbours`: circles through all, in random orders."""
    if neighbours >= count - 1:
        return Graph(count)
    _check_size(count * neighbours // 2)
    rng = np.random.default_rng(seed)
    orders = [rng.permutation(count) for _ in range(neighbours // 2)]
    pairs = [np.column_stack([order, np.roll(order, 1)]) for order in orders]
    if neighbours % 2:
        pairs.append(rng.permutation(count)[: count // 2 * 2].reshape(-1, 2))
    return from_pairs(count, np.vstack(pairs))


def along_feeder(bus_of_agent: np.ndarray, bus_pairs: np.ndarray) -> Graph:
    """Agents linked to others on their bus, and on the next buses with agents in each direction."""
    from scipy.sparse.csgraph import dijkstra

    buses, group = np.unique(bus_of_agent, return_inverse=True)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    # On one bus, links at doubling distances keep a crowd close without linking all to all.
    pairs = [np.column_stack([x, np.roll(x, 2**k)]) for x in members for k in range(len(x).bit_length())]
    wires = from_pairs(max(bus_pairs.max(initial=0), buses.max()) + 1, bus_pairs).adjacency
    nearest = dijkstra(wires, indices=buses, unweighted=True, min_only=True, return_predecessors=True)[2]
    borders = nearest[bus_pairs[(nearest[bus_pairs] >= 0).all(axis=1)]]
    adjacent = from_pairs(len(buses), np.searchsorted(buses, borders)).adjacency
    assert adjacent is not None
    # Reaching past the next bus lets the graph survive the loss of one.
    for one, other in zip(*sparse.triu(adjacent + adjacent @ adjacent, 1).nonzero(), strict=True):
        size = max(len(members[one]), len(members[other]))
        pairs.append(np.column_stack([np.resize(members[one], size), np.resize(members[other], size)]))
    return from_pairs(len(bus_of_agent), np.vstack(pairs))
