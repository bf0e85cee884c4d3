"""How limits give way when they cannot all be kept: existing violations first, and only then harm."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from controllers.admm.messages.downlink import with_tail
from controllers.problem.constraints import IMMOVABLE_PU, Evaluation, existing_pu, total_pu, unpacked
from controllers.problem.coupling import Coupling
from controllers.problem.limits import Limits

_OVERSHOOT_PU = 5e-4  # harm is allowed this far beyond the least that is proven, so that a plan exists
_MOST_EXTRA_PU = 5e-3  # by which one look gives way beyond what the plans achieve
_PATIENCE, _PROGRESS = 30, 0.03  # a stall is this many iterations without this much progress
_SUSPECT, _DEARER = 4.0, 3.0  # prices that are this dear, and then so much dearer, call for a test too
_WORTH_GOING_ON = 0.05  # of the violation: with less progress than this in so many iterations, mending ends
_TESTS = 6  # that prove nothing, at doubling gaps, before existing violations are given up regardless


@dataclass(frozen=True)
class Proof:
    """Under every schedule, the mean of these rows' harm, by these weights, is `harm_pu` or more."""

    keys: np.ndarray
    weights: np.ndarray
    harm_pu: float


class Easing:
    """The room that each limit has been given in one round."""

    def __init__(
        self, evaluation: Evaluation, plugged_kva: np.ndarray, slack: list[np.ndarray] | None
    ) -> None:
        """`slack`, from the last round, is how far inside its eased limit each unmended point was."""
        self._limits: tuple[Limits, ...] = evaluation.limits
        self._plugged_kva, self._reach = plugged_kva, [x.reach(plugged_kva) for x in self._limits]
        # Harm that a corrected model shows with idle EVs is its own error, unless they could well undo it.
        idle = Evaluation(self._limits, np.zeros(plugged_kva.shape, complex)).harm()
        self._fixed = [x <= np.maximum(2 * y, IMMOVABLE_PU) for x, y in zip(self._reach, idle, strict=True)]
        self._give = [np.zeros(x.shape) for x in evaluation.excess]  # (K, T), of an existing violation
        self._allowed = [np.zeros(x.shape) for x in evaluation.excess]  # (K, T) harm
        self.proof: Proof | None = None
        if slack and [x.shape for x in slack] == [x.shape for x in evaluation.excess]:
            self._give = [np.fmax(x + y, 0) for x, y in zip(evaluation.excess, slack, strict=True)]
        self._mark = -_PATIENCE, math.inf  # an iteration, and the violation that was left then
        self._settled = self.yielding = any(x.any() for x in self._given(evaluation))

    def _given(self, evaluation: Evaluation) -> list[np.ndarray]:
        found = []
        for limits, give, side in zip(self._limits, self._give, evaluation.side, strict=True):
            index, step = np.nonzero(give)
            found.append(np.zeros(give.shape))
            found[-1][index, step] = np.minimum(
                give[index, step], limits.existing(index, step, side[index, step])
            )
        return found

    def excess(self, evaluation: Evaluation) -> list[np.ndarray]:
        """(K, T) for each kind of limit, as eased. What no EV can move counts as kept."""
        given = self._given(evaluation) if self.yielding else [0.0] * len(self._limits)
        parts = zip(evaluation.excess, given, self._allowed, self._fixed, strict=True)
        return [np.where(fixed, -np.inf, excess - give - allowed) for excess, give, allowed, fixed in parts]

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

    def slack(self, evaluation: Evaluation) -> list[np.ndarray] | None:
        """For the next round's `Easing`."""
        pairs = zip(self._given(evaluation), evaluation.excess, strict=True)
        return (
            [np.where(give > 0, give - excess, np.nan) for give, excess in pairs] if self.yielding else None
        )

    def room(self, keys: np.ndarray) -> np.ndarray:
        """(m,): what those rows have been given."""
        given = np.minimum(self._at(self._give, keys), existing_pu(self._limits, keys))
        return given + self._at(self._allowed, keys)

    def mending(self, keys: np.ndarray) -> np.ndarray:
        """(m,): whether those rows still ask for more than doing no harm."""
        return existing_pu(self._limits, keys) > self._at(self._give, keys) + IMMOVABLE_PU

    def _around(self, by_site: np.ndarray) -> list[np.ndarray]:
        """(K, T) for each kind: the mean of an (S, T) array over the EVs that move each limit."""
        pairs = zip(self._limits, self._reach, strict=True)
        return [x.reach(self._plugged_kva * by_site) / np.maximum(reach, IMMOVABLE_PU) for x, reach in pairs]

    def follow(self, evaluation: Evaluation, margin_pu: float, dearness: np.ndarray, iteration: int) -> None:
        """Where the (S, T) `dearness` is over 1, ask no more mending than the plans achieve without harm."""
        self.yielding, harms = True, evaluation.harm()
        if not self._settled and iteration >= self._mark[0] + _PATIENCE:
            left = total_pu(evaluation.excess)
            self._settled, self._mark = left > (1 - _WORTH_GOING_ON) * self._mark[1], (iteration, left)
            dearness = dearness + 2 * self._settled  # once, everywhere
        dear = [x > 1 for x in self._around(dearness)]
        beyond = [np.where(x, 0, y - z) for x, y, z in zip(self._fixed, harms, self._allowed, strict=True)]
        extra = np.max([x.max(axis=0, initial=0) for x in beyond], axis=0).clip(0, _MOST_EXTRA_PU) + margin_pu
        for give, excess, harm, where in zip(self._give, evaluation.excess, harms, dear, strict=True):
            wanted = np.minimum(np.maximum(give, excess + extra), excess - harm)
            np.copyto(give, wanted, where=((excess > 0) | (give > 0)) & where)

    def allow_harm(
        self, evaluation: Evaluation, keys: np.ndarray, weights: np.ndarray, deficit: float
    ) -> None:
        """Given that no plans bring weights·excess under `deficit`, allow the least harm that could.

        It is allowed only where the plans, which have done their utmost, still do it.
        """
        harm = deficit - weights @ (existing_pu(self._limits, keys) - self.room(keys))
        if harm <= weights @ self._at(self._allowed, keys):
            return
        if not self.proof or harm / weights.sum() > self.proof.harm_pu:
            self.proof = Proof(keys, weights, float(harm / weights.sum()))
        level = self.proof.harm_pu + min(self.proof.harm_pu, _OVERSHOOT_PU)
        for allowed, now in zip(self._allowed, evaluation.harm(), strict=True):
            np.maximum(allowed, np.where(now > 0, np.minimum(2 * now + _OVERSHOOT_PU, level), 0), out=allowed)


def broken_sums(
    rows: Coupling, weights: np.ndarray, excess: np.ndarray, lowered: np.ndarray, above_pu: float
) -> Iterator[tuple[np.ndarray, float]]:
    """The weights and deficit of each part of a weighted sum that stays broken when all do their utmost.

    Rows that share no site are parts of their own, so that a sound district does not hide a hopeless one.
    """
    used = np.flatnonzero(weights > 0)
    touching = abs(rows.by_site[used])
    count, part = connected_components(
        sparse.block_array([[None, touching], [touching.T, None]]), directed=False
    )
    of_row, of_site = part[: len(used)], part[len(used) :]
    deficit = np.bincount(of_row, (weights * excess)[used], count) - np.bincount(of_site, lowered, count)
    total = np.bincount(of_row, weights[used], count)
    for i in np.flatnonzero((deficit > above_pu * total) & (total > 0)):
        yield np.bincount(used[of_row == i], weights[used[of_row == i]], len(weights)), float(deficit[i])


class Stall:
    """Notices when the violation has stopped falling, which is the time to ask whether it can."""

    def __init__(self, accuracy_pu: float, prices: np.ndarray, iteration: int) -> None:
        self._accuracy_pu, self._at, self._prices, self._failed = accuracy_pu, iteration, prices, 0
        self._least = self._mark = math.inf
        self._worst, self._dearness, self._tested_at = 0.0, _SUSPECT, iteration

    def stalled(self, iteration: int, total_pu: float, prices: np.ndarray) -> bool:
        """Progress is a share of what is left, or of what was mended where most cannot be."""
        self._least, self._worst = min(self._least, total_pu), max(self._worst, total_pu)
        scale = min(self._least, (self._worst - self._least) / 2)
        if self._mark - self._least > max(_PROGRESS * scale, self._accuracy_pu):
            self._mark, self._at, self._prices = self._least, iteration, prices
        nearly = self._least < 10 * self._accuracy_pu
        return iteration >= self._at + _PATIENCE * 2 ** (self._failed + 2 * nearly)

    def suspect(self, iteration: int, dearness: float) -> bool:
        """Whether prices have grown so far since the last test that another is due."""
        due = dearness > self._dearness and iteration >= self._tested_at + _PATIENCE / 2
        if due:
            self._dearness, self._tested_at = _DEARER * dearness, iteration
        return due

    def growth(self, prices: np.ndarray) -> np.ndarray:
        """(M,) of the prices during the stall. It points at the rows that cannot be kept together."""
        return (prices - with_tail(self._prices, np.empty(0), len(prices))).clip(0)

    def tested(self, iteration: int, proven: bool, prices: np.ndarray) -> bool:
        """Start afresh after a test. Returns whether to give way."""
        self._at, self._prices, self._failed = iteration, prices, 0 if proven else self._failed + 1
        return proven or self._failed >= _TESTS
