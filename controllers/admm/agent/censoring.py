"""When an agent speaks. Each rule sees the agent's own innovation, and the messages that reach it."""

import numpy as np

from controllers.admm.messages.downlink import Welcome

_CEILING_FACTOR, _CEILING_DECAY = 4.0, 0.998
_OWN_FORGETTING, _SHARED_FORGETTING = 0.9, 0.75  # a threshold shrinks by this in each quiet iteration
_TURN_SHARE = 0.4  # of iterations in which an agent that all can hear may speak
_CROWDING = 8.0  # when an eighth of the fleet speaks, the shared threshold moves all the way to their mean
_SPREAD = 0.7548776662  # an irrational stride, which deals turns evenly to a fleet of any size


class Censor:
    """No censoring, which is plain ADMM. It serves the agents at `places` among `count`."""

    share = 1.0  # of the agents that may speak in an iteration

    def __init__(self, places: np.ndarray, count: int) -> None:
        self._places, self._count = places, count

    def in_turn(self, iteration: int) -> np.ndarray:
        """The agents that may speak. `iteration` counts from 1 in each round."""
        return np.flatnonzero((self._places * _SPREAD + iteration * self.share) % 1 <= self.share)

    def speaking(
        self, iteration: int, agents: np.ndarray, innovation: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """Which of those agents broadcast their row of `innovation`, whose columns count by `weight`."""
        return np.ones(len(agents), bool)

    def hear(self, innovation: np.ndarray) -> None:
        """Take note of all broadcasts, where all are heard."""


class Geometric(Censor):
    """The paper's rule: speak if ‖λ − λ̂‖ ≥ γ·εᵏ."""

    def __init__(self, places: np.ndarray, count: int, gamma: float, epsilon: float) -> None:
        super().__init__(places, count)
        self._gamma, self._epsilon = gamma, epsilon

    def speaking(
        self, iteration: int, agents: np.ndarray, innovation: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """The paper's rows are in p.u.², so its λ is half of ours."""
        return _size(innovation) / 2 >= self._gamma * self._epsilon**iteration


class OwnPace(Censor):
    """Speak when there is more to say than last time, with last time slowly forgotten."""

    def __init__(self, places: np.ndarray, count: int) -> None:
        super().__init__(places, count)
        self._threshold, self._largest = np.zeros((2, len(places)))

    def speaking(
        self, iteration: int, agents: np.ndarray, innovation: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """The threshold stays under a geometric ceiling, which keeps the sum of thresholds finite."""
        size = _size(innovation, weight)
        self._largest[agents] = largest = np.maximum(self._largest[agents], size)
        ceiling = _CEILING_FACTOR * largest * _CEILING_DECAY**iteration
        speaking = size > np.minimum(self._threshold[agents], ceiling)
        self._learn(size, speaking)
        return speaking

    def _learn(self, size: np.ndarray, speaking: np.ndarray) -> None:
        self._threshold = np.where(speaking, size, _OWN_FORGETTING * self._threshold)


class SharedPace(OwnPace):
    """Where all hear all: speak, in your turn, when you have more to say than others lately had.

    Turns stop all from answering the same price at once, so a few mend what all would have overshot.
    """

    share = _TURN_SHARE

    def __init__(self, places: np.ndarray, count: int, first_kw: float = 0.0) -> None:
        super().__init__(places, count)
        self._threshold += first_kw

    def _learn(self, size: np.ndarray, speaking: np.ndarray) -> None:
        pass

    def hear(self, innovation: np.ndarray) -> None:
        """Every agent hears the same, so all keep the same threshold."""
        pull = min(1.0, _CROWDING * len(innovation) / self._count)
        heard = float(_size(innovation).mean()) if pull else 0.0
        self._threshold = (1 - pull) * _SHARED_FORGETTING * self._threshold + pull * heard


def rule_for(rules: Welcome, shared: bool, places: np.ndarray, count: int, first_kw: float) -> Censor:
    """The censor that the rules call for."""
    if not rules.censored:
        return Censor(places, count)
    if shared:
        return SharedPace(places, count, first_kw)
    return Geometric(places, count, rules.gamma, rules.epsilon) if rules.gamma else OwnPace(places, count)


def share_in_turn(rules: Welcome) -> float:
    """Of the agents that share prices."""
    return SharedPace.share if rules.censored else Censor.share


def _size(innovation: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
    return np.sqrt((innovation * innovation * weight).sum(axis=1))
