"""Which constraints a solver is given. All are evaluated, and the worst join its working set."""

import numpy as np

from controllers.problem.constraints import Evaluation, Rows, named
from controllers.problem.limits import Limits

NEAR_PU = 0.01
"""A constraint within this of binding is likely to bind later. It is about LinDistFlow's error at a limit."""
_PER_STEP = 6  # that join at once from one group: the ends of three phases, on either side
_CANDIDATES = 64  # the worst of a step, among which those are chosen
_ALIKE = 0.97  # constraints at a greater cosine move together, so the worse stands for both


class Screening:
    """Chooses among the constraints that chargers of these (S, T) ratings can move by over `accuracy_pu`."""

    def __init__(self, limits: tuple[Limits, ...], plugged_kva: np.ndarray, accuracy_pu: float) -> None:
        self._plugged_kva = plugged_kva
        self._movable = [x.reach(plugged_kva) > accuracy_pu for x in limits]

    def beyond_slack(self, now: Evaluation, slack_pu: np.ndarray) -> dict[int, np.ndarray]:
        """(K, T) by group: each excess less its group's (G, T) slack. What cannot be moved counts as kept."""
        return {g: np.where(self._movable[g // 2], x - slack_pu[g], -np.inf) for g, x in now.excess.items()}

    def carried(self, now: Evaluation, keys: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Of another problem's working set, those that this one has too, and that were or may be binding."""
        step, group, place, _ = named(keys.clip(0))
        alive = np.zeros(len(keys), bool)
        for g, excess in now.excess.items():
            own = (keys >= 0) & (group == g) & (place < len(excess)) & (step < excess.shape[1])
            alive[own] = self._movable[g // 2][place[own], step[own]]
        near = now.of(keys[alive]) - now.slack_pu[group[alive], step[alive]] > -NEAR_PU
        return keys[alive][near | (multipliers[alive] > 0)]

    def worst(
        self, now: Evaluation, excesses: dict[int, np.ndarray], above_pu: np.ndarray | float
    ) -> np.ndarray:
        """For each step and group, the keys of the worst constraints over `above_pu` that are unlike."""
        keys = [np.empty(0, np.int64)]
        for group, excess in excesses.items():
            over = excess > above_pu
            for t in np.flatnonzero(over.any(axis=0)):
                place = np.flatnonzero(over[:, t])
                place = _spread(place[np.argsort(-excess[place, t], kind="stable")])
                step, side = np.full(len(place), t), now.side[group // 2][place, t].astype(int)
                weighted = now.limits[group // 2].rows(place, step, side) * np.sqrt(self._plugged_kva[:, t])
                chosen = _unlike(weighted.astype(np.complex64).view(np.float32))
                keys.append(Rows(step, np.full_like(step, group), place, side).keys[chosen])
        return np.concatenate(keys)


def _spread(ranked: np.ndarray) -> np.ndarray:
    """The head of a ranking and a sample of its tail, so that one bad district cannot hide the others."""
    tail = ranked[_CANDIDATES:]
    return np.append(ranked[:_CANDIDATES], tail[:: len(tail) // _CANDIDATES + 1])


def _unlike(vectors: np.ndarray) -> list[int]:
    """The first few, passing over those that point the same way as an earlier choice."""
    length = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    kept, eligible = list[int](), length > 0
    while eligible.any() and len(kept) < _PER_STEP:
        kept.append(int(eligible.argmax()))
        eligible &= vectors @ vectors[kept[-1]] < _ALIKE * length * length[kept[-1]]
        eligible[kept[-1]] = False
    return kept
