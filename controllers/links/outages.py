"""Agents and links that fail or return, and who is left to negotiate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controllers.links.graph import Graph


@dataclass(frozen=True)
class Outage:
    """Agents and links that are out from one iteration up to another. Iterations count on through rounds."""

    agents: np.ndarray  # indices
    links: np.ndarray  # (E, 2) indices
    start: int
    end: int | None = None  # the first iteration in which they are back; None for never

    def among(self, members: np.ndarray) -> "Outage":
        """The same, with positions among these ascending numbers for indices."""
        agents, links = (
            self.agents[np.isin(self.agents, members)],
            self.links[np.isin(self.links, members).all(axis=1)],
        )
        return Outage(np.searchsorted(members, agents), np.searchsorted(members, links), self.start, self.end)


@dataclass(frozen=True)
class Membership:
    """The agents that negotiate, from one iteration on."""

    iteration: int
    active: np.ndarray  # (N,) True in the largest connected part of what is left
    graph: Graph  # among the active
    parts: int  # into which the working agents fall


def turning_points(outages: Sequence[Outage]) -> set[int]:
    """The iterations at which something fails or returns."""
    return {outage.start for outage in outages} | {outage.end for outage in outages if outage.end}


def membership(graph: Graph, outages: Sequence[Outage], iteration: int) -> Membership:
    """Parts that cannot hear each other cannot share a limit, so only the largest goes on."""
    working = np.ones(graph.count, bool)
    for outage in outages:
        if outage.start <= iteration and (outage.end is None or iteration < outage.end):
            working[outage.agents] = False
            graph = graph.without(outage.links)
    active, labels = working.copy(), graph.among(working).parts() if working.any() else np.empty(0, int)
    sizes = np.bincount(labels)
    if len(sizes) > 1:
        active[working] = labels == sizes.argmax()
    return Membership(iteration, active, graph.among(active), len(sizes))
