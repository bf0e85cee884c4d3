"""Broadcasts over links that lose nothing: what listeners know, and what it cost to tell them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controllers.admm.screening import carried_over
from controllers.links import wire
from controllers.links.graph import Graph

OwnLoad = Callable[[np.ndarray], np.ndarray]
"""Γp + Ξq, the own part of each row of the agents that a mask picks. Worked out only if it is needed."""


@dataclass(frozen=True)
class Traffic:
    """What was sent in one iteration."""

    speaking: np.ndarray  # (N,) True for each agent that broadcast
    messages: int  # one for each listener of each transmission
    bytes: int  # each transmission counted once, however many hear it
    repair_bytes: int = 0  # the part of `bytes` spent on beacons, requests and resending
    lost: int = 0  # messages


class Channel:
    """Silence means that λ̂ stands. Messages are compact, or the paper's vector of doubles if `exact`."""

    silence_keeps_plan = False

    def __init__(self, graph: Graph, exact: bool = False) -> None:
        self.graph, self._exact = graph, exact
        self.degree = np.maximum(graph.degree, 1).astype(float)  # a lone agent is its own neighbour
        self.announced = np.empty((graph.count, 0))  # (N, M) λ̂
        self.heard = np.empty((graph.count, 0))  # (N, M) Σₘλ̂ₘ, as far as each agent knows
        self.dual_repair: np.ndarray | float = 0.0  # (N, M) owed to ν for messages that came late
        self._sequence = np.zeros(graph.count, np.int64)

    def watch(self, old_keys: np.ndarray, new_keys: np.ndarray, load: np.ndarray) -> None:
        """Lay everything out by the new rows, on which the agents have this (N, M) load."""
        self.announced = carried_over(self.announced, old_keys, new_keys)
        self.heard = carried_over(self.heard, old_keys, new_keys)

    def expect(self, offset: np.ndarray, c: np.ndarray, cap: float) -> None:
        """Set λ̂ to what listeners will assume of a silent agent in this iteration."""

    def deliver(self, multiplier: np.ndarray, load: OwnLoad, speaking: np.ndarray, c: np.ndarray) -> Traffic:
        """One exchange among neighbours."""
        if self.graph.count == 1:
            self.announced = self.heard = multiplier
            return Traffic(np.zeros(1, bool), 0, 0)
        lengths = self._send(multiplier, speaking, c)
        self.heard = self.graph.neighbour_sum(self.announced)
        return self._traffic(speaking, lengths)

    def _send(self, multiplier: np.ndarray, speaking: np.ndarray, c: np.ndarray) -> np.ndarray:
        """Move each speaker's λ̂ to what its message decodes to. Returns (N,) bytes."""
        self._sequence += speaking
        if self._exact:
            return wire.send_exact(multiplier, self.announced, speaking)
        return wire.send_compact(multiplier, self.announced, 1 / np.sqrt(c), speaking, self._sequence, 0.0)

    def _traffic(self, speaking: np.ndarray, lengths: np.ndarray) -> Traffic:
        return Traffic(speaking, int(self.graph.degree @ speaking), int(lengths.sum()))


class PredictingChannel(Channel):
    """On a complete graph, silence means "my plan stands".

    Everyone hears every λ̂, so everyone can work out steps 1, 3 and 5 for any agent whose load is unchanged.
    A message carries only the change in load that the prediction missed.
    """

    silence_keeps_plan = True

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self._load = np.empty((graph.count, 0))  # (N, M) as listeners have it

    def watch(self, old_keys: np.ndarray, new_keys: np.ndarray, load: np.ndarray) -> None:
        """Only load − ν enters a prediction, and on a new row that is the mean load, which all are told."""
        super().watch(old_keys, new_keys, load)
        self._load = carried_over(self._load, old_keys, new_keys, load)

    def expect(self, offset: np.ndarray, c: np.ndarray, cap: float) -> None:
        """λ̂ = max(0, last known load + a) / (2cd)."""
        self._offset, self._weight, self._cap = offset, 1 / (2 * c * self.degree[0]), cap
        self.announced = self._predicted(slice(None))

    def _predicted(self, agents: np.ndarray | slice) -> np.ndarray:
        return np.clip(self._weight * (self._load[agents] + self._offset[agents]), 0, self._cap)

    def deliver(self, multiplier: np.ndarray, load: OwnLoad, speaking: np.ndarray, c: np.ndarray) -> Traffic:
        """Speakers correct their load on the rows where the prediction was wrong."""
        self._sequence += speaking
        wanted, wrong = np.empty_like(self._load), multiplier[speaking] != self.announced[speaking]
        wanted[speaking] = np.where(wrong, load(speaking), self._load[speaking])
        lengths = wire.send_compact(wanted, self._load, np.sqrt(c), speaking, self._sequence, -np.inf)
        self.announced[speaking] = self._predicted(speaking)
        self.heard = self.graph.neighbour_sum(self.announced)
        return self._traffic(speaking, lengths)
