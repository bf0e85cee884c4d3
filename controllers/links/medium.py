"""Which of the agents' messages to each other arrive. Messages to and from the operator always do."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from controllers.errors import MessageError
from controllers.links.graph import Graph
from controllers.links.wire import Frames, Kind


@dataclass(frozen=True)
class Medium:
    """A graph on the agents that negotiate, whose links may lose messages."""

    numbers: np.ndarray  # (N,) ascending: the agent at each of the graph's places
    graph: Graph
    loss_probability: float = 0.0
    seed: int = 0

    def places(self, numbers: np.ndarray) -> np.ndarray:
        """Where these agents stand in the graph."""
        return places_in(self.numbers, numbers)

    def addressed(self, frames: Frames) -> int:
        """How many listeners the frames are meant for, in all."""
        direct = frames.kind >= Kind.REQUEST
        return int(direct.sum() + self.graph.degree[self.places(frames.sender[~direct])].sum())

    def arrivals(self, frames: Frames, turn: int) -> tuple[np.ndarray, np.ndarray]:
        """The frame and the listener's place of each arrival, in order of frame.

        The draw depends only on the seed, the turn, the two ends and the frame's rank among its sender's,
        so every process finds the same losses without being told.
        """
        direct = np.flatnonzero(frames.kind >= Kind.REQUEST)
        spoken = np.flatnonzero(frames.kind < Kind.REQUEST)
        heard = sparse.coo_array(self.graph.matrix[self.places(frames.sender[spoken])])
        frame = np.append(spoken[heard.row], direct)
        listener = np.append(heard.col, self.places(frames.only(direct).words(1)[:, 0]))
        if self.loss_probability:
            identity = frames.kind << 24 | frames.sender
            rank = np.arange(len(frames)) - np.searchsorted(identity, identity)
            state = _mixed(_mixed(np.array([self.seed], np.uint64)) + np.uint64(turn))
            state = _mixed(state + (rank << 32 | identity).astype(np.uint64))[frame]
            through = _mixed(state + listener.astype(np.uint64)) / 2.0**64 >= self.loss_probability
            frame, listener = frame[through], listener[through]
        return frame, listener


def places_in(ascending: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The position of each of `numbers`, all of which must be there."""
    place = np.searchsorted(ascending, numbers)
    if (strange := np.append(ascending, -1)[place] != numbers).any():
        raise MessageError(f"a message names agent {numbers[strange][0]}, which takes no part")
    return place


def _mixed(state: np.ndarray) -> np.ndarray:
    """SplitMix64's step, which turns a counter into uniform 64-bit numbers."""
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)
