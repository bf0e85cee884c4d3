"""When an agent speaks. Each rule sees the agent's own surprise λ − λ̂ and the messages that reach it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

_CEILING_FACTOR, _CEILING_DECAY = 4.0, 0.998
_FORGETTING = 0.9  # a threshold shrinks by this in each quiet iteration
_TURN_SHARE = 0.35  # of iterations in which an agent on a complete graph may speak
_CROWDING = 8.0  # when an eighth of the fleet speaks, the shared threshold moves all the way to their mean
_SPREAD = 0.7548776662  # an irrational stride, which deals turns evenly to a fleet of any size


class Censor(Protocol):
    """A rule for step 4."""

    def speaking(self, iteration: int, surprise: np.ndarray, c: np.ndarray) -> np.ndarray:
        """(N,): who broadcasts, given (N, M) λ − λ̂. `iteration` counts from 1 in each round."""


class Uncensored:
    """Plain ADMM."""

    def speaking(self, iteration: int, surprise: np.ndarray, c: np.ndarray) -> np.ndarray:
        """Everyone."""
        return np.ones(len(surprise), bool)


@dataclass(frozen=True)
class Geometric:
    """The paper's rule: speak if ‖λ − λ̂‖ ≥ γ·εᵏ."""

    gamma: float
    epsilon: float

    def speaking(self, iteration: int, surprise: np.ndarray, c: np.ndarray) -> np.ndarray:
        """The paper's rows are in p.u.², so its λ is half of ours."""
        return np.linalg.norm(surprise, axis=1) / 2 >= self.gamma * self.epsilon**iteration


class _Adaptive:
    """A threshold that follows the run, under a geometric ceiling that keeps the sum of thresholds finite."""

    def __init__(self) -> None:
        self._threshold: np.ndarray | float = 0.0
        self._largest: np.ndarray | float = 0.0

    def speaking(self, iteration: int, surprise: np.ndarray, c: np.ndarray) -> np.ndarray:
        """Surprise is measured in the norm in which ADMM contracts."""
        size = np.sqrt(np.einsum("nm,nm,m->n", surprise, surprise, c))
        self._largest = np.maximum(self._largest, size)
        ceiling = _CEILING_FACTOR * self._largest * _CEILING_DECAY**iteration
        speaking = size > np.minimum(self._asked(iteration, len(size)), ceiling)
        self._learn(size, speaking)
        return speaking

    def _asked(self, iteration: int, count: int) -> np.ndarray | float:
        return self._threshold

    def _learn(self, size: np.ndarray, speaking: np.ndarray) -> None:
        raise NotImplementedError


class OwnPace(_Adaptive):
    """Speak when there is more to say than last time, with last time slowly forgotten."""

    def _learn(self, size: np.ndarray, speaking: np.ndarray) -> None:
        self._threshold = np.where(speaking, size, _FORGETTING * self._threshold)


class SharedPace(_Adaptive):
    """On a complete graph: speak, in your turn, when you have more to say than others lately had.

    Turns stop all from answering the same price at once, so a few mend what all would have overshot.
    """

    def _asked(self, iteration: int, count: int) -> np.ndarray:
        in_turn = (np.arange(count) * _SPREAD + iteration * _TURN_SHARE) % 1 < _TURN_SHARE
        return np.where(in_turn, self._threshold, np.inf)

    def _learn(self, size: np.ndarray, speaking: np.ndarray) -> None:
        pull = min(1.0, _CROWDING * float(speaking.mean()))
        heard = float(size[speaking].mean()) if pull else 0.0
        self._threshold = (1 - pull) * _FORGETTING * self._threshold + pull * heard
