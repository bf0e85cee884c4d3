"""Voltage unbalance: the ratio of negative to positive sequence, at three-phase buses."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from feeders.model import Nodes

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


@dataclass(frozen=True)
class ThreePhaseBuses:
    """B buses."""

    names: tuple[str, ...]
    nodes: np.ndarray  # (B, 3) in the order of rotation, whichever way the bus is wired

    @staticmethod
    def among(nodes: Nodes, buses: Iterable[str]) -> "ThreePhaseBuses":
        """Those that have three live phases."""
        phases = {bus: [x for x in nodes.of_bus[bus] if nodes.live[x]] for bus in buses}
        phases = {bus: x for bus, x in phases.items() if len(x) == 3}
        triples = np.array(list(phases.values()), int).reshape(-1, 3)
        backwards = abs(nodes.no_load_v[triples] @ _TURNS) < abs(nodes.no_load_v[triples] @ _TURNS.conj())
        return ThreePhaseBuses(tuple(phases), np.where(backwards[:, None], triples[:, ::-1], triples))

    def sequences(self, node_v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(B, m) twice: three times the positive and the negative sequence of (n, m) voltages."""
        phases = node_v[self.nodes]
        return _TURNS @ phases, _TURNS.conj() @ phases

    def ratio(self, node_v: np.ndarray) -> np.ndarray:
        """(B, m) complex. It is NaN where there is no voltage."""
        positive, negative = self.sequences(node_v)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(negative / positive)
