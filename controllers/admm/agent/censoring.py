"""When an agent speaks. Each rule sees the agent's own innovation, and the messages that reach it."""

from collections.abc import Callable

import numpy as np

from controllers.admm.messages.downlink import Welcome, fading

# What is left of a threshold after a silent iteration. With the two exchanged, each sends a quarter more.
_FORGETTING, _SHARED_FORGETTING = 0.9, 0.75
# A shared threshold follows in full once an eighth of the fleet speaks. Fewer would silence all.
_CROWDING = 8.0
_STRIDE = 0.7548776662  # 1 over the plastic number, which deals turns evenly to a fleet of any size


class Censor:
    """A censoring rule, made anew in each round for so many of the `count` agents. This one never censors."""

    def __init__(self, agents: int, count: int) -> None:
        self._threshold, self._count = np.zeros(agents), count

    def speaking(self, iteration: int, agents: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Which of those agents broadcast an innovation of this size.

        `iteration` counts from 1 in each round.
        """
        return np.ones(len(agents), bool)

    def hear(self, size: np.ndarray) -> None:
        """Take note of the size of every broadcast, where all are heard."""


class Geometric(Censor):
    """The paper's rule: speak if ‖λ − λ̂‖ ≥ γ·εᵏ."""

    def __init__(self, gamma: float, epsilon: float) -> None:
        self._gamma, self._epsilon = gamma, epsilon

    def speaking(self, iteration: int, agents: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The paper's constraints are in p.u.², so its λ is half of ours."""
        return size / 2 >= self._gamma * self._epsilon**iteration


class OwnThreshold(Censor):
    """Speak when there is more to say than last time, with last time slowly forgotten."""

    def speaking(self, iteration: int, agents: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Every agent is always in turn."""
        speaking = size > self._threshold
        self._threshold = np.where(speaking, size, _FORGETTING * self._threshold)
        return speaking


class SharedThreshold(Censor):
    """Where all hear all: speak when you have more to say than others lately had."""

    def speaking(self, iteration: int, agents: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Every agent hears the same, so all keep the same threshold."""
        return size > self._threshold[agents] * fading(iteration)

    def hear(self, size: np.ndarray) -> None:
        """The more of the fleet speaks, the further the threshold moves to the mean of what it says."""
        weight = min(1.0, _CROWDING * len(size) / self._count)
        self._threshold = (1 - weight) * _SHARED_FORGETTING * self._threshold + weight * size.sum() / max(
            len(size), 1
        )


def rule_for(
    rules: Welcome, shared: bool, own: Callable[[int, int], Censor] | None
) -> Callable[[int, int], Censor]:
    """What makes a censor for each round: a user's `own`, or the one that the rules call for."""
    if not rules.censored:
        return Censor
    if rules.gamma and not own:
        return lambda *_: Geometric(rules.gamma, rules.epsilon)
    return own or (SharedThreshold if shared else OwnThreshold)


def in_turn(places: np.ndarray, iteration: int, rules: Welcome) -> np.ndarray:
    """Those that may speak. Turns stop all from answering one price at once, and overshooting together."""
    return np.flatnonzero(
        (places * _STRIDE + iteration * rules.turn_share) % 1 <= rules.share_in_turn(iteration)
    )
