"""How limits give way when they cannot all be kept: existing violations first, and only then harm."""

import math
from dataclasses import dataclass

import numpy as np

from controllers.admm.messages.downlink import with_tail
from controllers.admm.screening import IMMOVABLE_PU, Survey, existing_pu, unpacked
from controllers.limits import Limits

_OVERSHOOT_PU = 5e-4  # harm is allowed this far beyond the least that is proven, so that a plan exists
_IMPLICATED = 0.01  # of the weight of a proof's heaviest step
_PATIENCE, _PROGRESS = 30, 0.03  # a stall is this many iterations without this much progress
_TESTS = 6  # that prove nothing, at doubling gaps, before existing violations are given up regardless


@dataclass(frozen=True)
class Proof:
    """Under every schedule, the mean of these rows' harm, by these weights, is `harm_pu` or more."""

    keys: np.ndarray
    weights: np.ndarray
    harm_pu: float


class Easing:
    """The room that each limit has been given in one round."""

    def __init__(self, survey: Survey, plugged_kva: np.ndarray, slack: list[np.ndarray] | None) -> None:
        """`slack`, from the last round, is how far inside its eased limit each unmended point was."""
        self._limits: tuple[Limits, ...] = survey.limits
        self._fixed = [x.reach(plugged_kva) <= IMMOVABLE_PU for x in self._limits]
        self._give = [np.zeros(x.shape) for x in survey.excess]  # (K, T), of an existing violation
        self._allowed = np.zeros(plugged_kva.shape[1])  # (T,) harm
        self.proof: Proof | None = None
        if slack and [x.shape for x in slack] == [x.shape for x in survey.excess]:
            self._give = [np.fmax(x + y, 0) for x, y in zip(survey.excess, slack, strict=True)]
        self.yielding = any(x.any() for x in self._given(survey))

    def _given(self, survey: Survey) -> list[np.ndarray]:
        found = []
        for limits, give, side in zip(self._limits, self._give, survey.side, strict=True):
            index, step = np.nonzero(give)
            found.append(np.zeros(give.shape))
            found[-1][index, step] = np.minimum(
                give[index, step], limits.existing(index, step, side[index, step])
            )
        return found

    def excess(self, survey: Survey) -> list[np.ndarray]:
        """(K, T) for each kind of limit, as eased. What no EV can move counts as kept."""
        given = self._given(survey) if self.yielding else [0.0] * len(self._limits)
        parts = zip(survey.excess, given, self._fixed, strict=True)
        return [np.where(fixed, -np.inf, excess - give - self._allowed) for excess, give, fixed in parts]

    def movable(self, keys: np.ndarray) -> np.ndarray:
        """(m,): whether any EV can move those rows."""
        return self._at([~x for x in self._fixed], keys) > 0

    @staticmethod
    def _at(values: list[np.ndarray], keys: np.ndarray) -> np.ndarray:
        step, kind, index, _ = unpacked(keys)
        found = np.zeros(len(keys))
        for i, each in enumerate(values):
            own = (kind == i) & (index < len(each)) & (step < each.shape[1])
            found[own] = each[index[own], step[own]]
        return found

    def slack(self, survey: Survey) -> list[np.ndarray] | None:
        """For the next round's `Easing`."""
        pairs = zip(self._given(survey), survey.excess, strict=True)
        return (
            [np.where(give > 0, give - excess, np.nan) for give, excess in pairs] if self.yielding else None
        )

    def room(self, keys: np.ndarray) -> np.ndarray:
        """(m,): what those rows have been given."""
        given = np.minimum(self._at(self._give, keys), existing_pu(self._limits, keys))
        return given + self._allowed[unpacked(keys)[0]]

    def mending(self, keys: np.ndarray) -> np.ndarray:
        """(m,): whether those rows still ask for more than doing no harm."""
        return existing_pu(self._limits, keys) > self._at(self._give, keys) + IMMOVABLE_PU

    def follow(self, survey: Survey, margin_pu: float, steps: np.ndarray) -> None:
        """In the steps of a mask, ask no more mending than the plans achieve, and less if they still do harm."""
        self.yielding = True
        harms = survey.harm()
        worst = [np.where(y, 0, x).max(axis=0, initial=0) for x, y in zip(harms, self._fixed, strict=True)]
        extra = np.maximum(np.max(worst, axis=0) - self._allowed, 0) + margin_pu
        for give, excess, harm in zip(self._give, survey.excess, harms, strict=True):
            wanted = np.minimum(np.maximum(give, excess + extra), excess - harm)
            np.copyto(give, wanted, where=((excess > 0) | (give > 0)) & steps)

    def allow_harm(self, keys: np.ndarray, weights: np.ndarray, deficit: float) -> None:
        """Given that no plans bring weights·excess under `deficit`, allow the least harm that could."""
        step = unpacked(keys)[0]
        harm = deficit - weights @ (existing_pu(self._limits, keys) - self.room(keys))
        if harm <= weights @ self._allowed[step]:
            return
        by_step = np.bincount(step, weights, len(self._allowed))
        if not self.proof or harm / weights.sum() > self.proof.harm_pu:
            self.proof = Proof(keys, weights, float(harm / weights.sum()))
        implicated = by_step >= _IMPLICATED * by_step.max()
        level = (harm - by_step[~implicated] @ self._allowed[~implicated]) / by_step[implicated].sum()
        self._allowed[implicated] = np.maximum(self._allowed[implicated], level + min(level, _OVERSHOOT_PU))


class Stall:
    """Notices when the violation has stopped falling, which is the time to ask whether it can."""

    def __init__(self, accuracy_pu: float, prices: np.ndarray, iteration: int) -> None:
        self._accuracy_pu, self._at, self._prices, self._failed = accuracy_pu, iteration, prices, 0
        self._least = self._mark = math.inf
        self._worst = 0.0

    def stalled(self, iteration: int, total_pu: float, prices: np.ndarray) -> bool:
        """Progress is a share of what is left, or of what was mended where most cannot be."""
        self._least, self._worst = min(self._least, total_pu), max(self._worst, total_pu)
        scale = min(self._least, (self._worst - self._least) / 2)
        if self._mark - self._least > max(_PROGRESS * scale, self._accuracy_pu):
            self._mark, self._at, self._prices = self._least, iteration, prices
        nearly = self._least < 10 * self._accuracy_pu
        return iteration >= self._at + _PATIENCE * 2 ** (self._failed + 2 * nearly)

    def growth(self, prices: np.ndarray) -> np.ndarray:
        """(M,) of the prices during the stall. It points at the rows that cannot be kept together."""
        return (prices - with_tail(self._prices, np.empty(0), len(prices))).clip(0)

    def tested(self, iteration: int, proven: bool, prices: np.ndarray) -> bool:
        """Start afresh after a test. Returns whether to give way."""
        self._at, self._prices, self._failed = iteration, prices, 0 if proven else self._failed + 1
        return proven or self._failed >= _TESTS
