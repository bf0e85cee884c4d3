"""How far a round may take the plans from the last that were accepted."""

from dataclasses import replace

import numpy as np

from controllers.problem.constraints import charges_at_sites
from controllers.problem.statement import Problem
from controllers.schedule import as_kva
from validation.replay import Replay

_GOOD_RATIO, _SHRINK = 0.75, 0.25  # the textbook's (Nocedal and Wright, 2006, algorithm 4.1)
_FULL_RADIUS = 2.0  # of an inverter's rating: from full discharge to full charge
_DAMPING = 2.0  # at first: a shadow price that doubles over half an inverter's rating, as losses make it do


class TrustRegion:
    """A box on each EV's power in each step, and a proximal term for the curvature that the model lacks.

    That curvature is the Lagrangian's, so it grows with the multipliers. Its weight adapts as in
    Levenberg–Marquardt.
    """

    def __init__(self, steps: int) -> None:
        self._radius, self._damping = np.full(steps, _FULL_RADIUS), _DAMPING
        self._shadow_price: np.ndarray | None = None

    def applied_to(self, problem: Problem) -> Problem:
        """The first round has neither."""
        if self._shadow_price is None:
            return problem
        radius = self._radius if (self._radius < _FULL_RADIUS).any() else None
        curvature = self._damping * self._shadow_price + (problem.losses.proximal if problem.losses else 0)
        return replace(problem, curvature=curvature, radius=radius)

    def scale_to(self, problem: Problem, keys: np.ndarray, multipliers: np.ndarray) -> None:
        """Take the last round's mean shadow price of a kVA in each step, plus that of all steps."""
        plugged_kva = problem.plugged_kva
        charges = abs(charges_at_sites(problem.limits, keys, multipliers, plugged_kva.shape))
        paid, kva = (charges * plugged_kva).sum(axis=0), plugged_kva.sum(axis=0).clip(1e-9)
        self._shadow_price = paid / kva + paid.sum() / kva.sum()

    def resize(self, ratio: float, misled: np.ndarray, replay: Replay, best: Replay) -> None:
        """By the `ratio` of the real gain to the predicted.

        Only the steps that `misled` shrink; the rest grow.
        """
        rating = replay.case.problem.fleet.inverter_kva.clip(1e-9)[:, None]
        change = (as_kva(replay.schedule) - as_kva(best.schedule)) / rating
        length = np.maximum(abs(change.real), abs(change.imag)).max(axis=0)
        shrinking = misled & (length > 0) & (ratio < _GOOD_RATIO)
        self._radius = np.where(shrinking, _SHRINK * length, np.minimum(self._radius / _SHRINK, _FULL_RADIUS))
        if ratio >= _GOOD_RATIO:
            self._damping *= _SHRINK
        else:
            self._damping = max(_DAMPING, self._damping / (_SHRINK if ratio < 0 else 1))

    def pull(self, replay: Replay, best: Replay) -> float:
        """What the proximal term held back from a round's gain, to first order."""
        if self._shadow_price is None:
            return 0.0
        rating = replay.case.problem.fleet.inverter_kva.clip(1e-9)[:, None]
        moved = abs(as_kva(replay.schedule) - as_kva(best.schedule)) ** 2 / rating
        return float(self._damping * moved.sum(axis=0) @ self._shadow_price)
