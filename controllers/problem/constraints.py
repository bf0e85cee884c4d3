"""Which of the network's limits are worth a row. Every limit is checked; only the worst are watched."""

import numpy as np

from controllers.problem.limits import Limits, total_violation

# A row's key packs its step, kind of limit, index and side. Sorting by key sorts by step.
_SHAPE = (1 << 20, 4, 1 << 30, 1 << 8)
KEYS_PER_STEP = int(np.prod(_SHAPE[1:]))
_CANDIDATES = 64  # the worst limits of a step, among which its new rows are chosen
_ALIKE = 0.97  # rows at a greater cosine move together, so the worse stands for both
IMMOVABLE_PU = 2e-5
"""A limit that the whole fleet cannot move this far is no use to watch."""


def unpacked(keys: np.ndarray) -> tuple[np.ndarray, ...]:
    """Step, kind, index and side."""
    return np.unravel_index(keys, _SHAPE)


def packed(step: np.ndarray, kind: int, index: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The keys of these rows of one kind of limit."""
    return np.ravel_multi_index((step, np.full_like(step, kind), index, side), _SHAPE)


def rows_for(limits: tuple[Limits, ...], keys: np.ndarray, sites: int) -> tuple[np.ndarray, np.ndarray]:
    """Γ + jΞ (m, S) and the bound (m,) of the rows that `keys` name."""
    step, kind, index, side = unpacked(keys)
    by_site, bound = np.empty((len(keys), sites), complex), np.empty(len(keys))
    for i, each in enumerate(limits):
        own = kind == i
        by_p, by_q, bound[own] = each.rows(index[own], step[own], side[own])
        by_site[own] = by_p + 1j * by_q
    return by_site, bound


def existing_pu(limits: tuple[Limits, ...], keys: np.ndarray) -> np.ndarray:
    """(m,): how far those rows are broken without EVs."""
    step, kind, index, side = unpacked(keys)
    found = np.empty(len(keys))
    for i, each in enumerate(limits):
        found[kind == i] = each.existing(index[kind == i], step[kind == i], side[kind == i])
    return found


def every_voltage_key(points: int, steps: int) -> np.ndarray:
    """The paper's 2·K·T rows."""
    step, index, side = np.indices((steps, points, 2)).reshape(3, -1)
    return packed(step, 0, index, side)


class Evaluation:
    """How (S, T) power p + jq stands against every limit of the linear model."""

    def __init__(
        self, limits: tuple[Limits, ...], site_kva: np.ndarray, earlier: "Evaluation | None" = None
    ) -> None:
        """An `earlier` evaluation of the same limits saves the work on sites that have not changed."""
        self.limits, self._site_kva = limits, site_kva.copy()
        earlier = earlier if earlier and earlier.limits is limits else None
        change = site_kva - earlier._site_kva if earlier else site_kva
        self._effects: list[np.ndarray] = [x.effect(change.real.copy(), change.imag.copy()) for x in limits]
        if earlier:
            self._effects = [x + y for x, y in zip(self._effects, earlier._effects, strict=True)]
        found = [x.excess(effect) for x, effect in zip(limits, self._effects, strict=True)]
        self.excess, self.side = [x for x, _ in found], [x for _, x in found]  # (K, T) for each kind

    def beyond(self, keys: np.ndarray) -> np.ndarray:
        """(m,): the excess of those rows."""
        step, kind, index, side = unpacked(keys)
        found = np.empty(len(keys))
        for i, (each, effect) in enumerate(zip(self.limits, self._effects, strict=True)):
            found[kind == i] = each.beyond(effect, index[kind == i], step[kind == i], side[kind == i])
        return found

    def harm(self) -> list[np.ndarray]:
        """The excess, less what was there without EVs."""
        found = []
        for limits, excess, side in zip(self.limits, self.excess, self.side, strict=True):
            index, step = np.ogrid[: len(side), : side.shape[1]]
            found.append(excess - limits.existing(index, step, side))
        return found

    def worst_keys(
        self,
        excesses: list[np.ndarray],
        plugged_kva: np.ndarray,
        above_pu: float,
        per_step: int,
        alike: float = _ALIKE,
    ) -> np.ndarray:
        """For each step and kind of limit, the worst rows beyond `above_pu` that are unlike each other."""
        keys = [np.empty(0, np.int64)]
        for kind, (limits, excess, side) in enumerate(zip(self.limits, excesses, self.side, strict=True)):
            for t in np.flatnonzero((excess > above_pu).any(axis=0) & plugged_kva.any(axis=0)):
                index = np.flatnonzero(excess[:, t] > above_pu)
                index = _spread(index[np.argsort(-excess[index, t], kind="stable")])
                step, sides = np.full(len(index), t), side[index, t].astype(int)
                by_p, by_q, _ = limits.rows(index, step, sides)
                weighted = np.hstack([by_p, by_q], dtype=np.float32) * np.tile(
                    np.sqrt(plugged_kva[:, t], dtype=np.float32), 2
                )
                keys.append(packed(step, kind, index, sides)[_unlike(weighted, per_step, alike)])
        return np.concatenate(keys)


def worst_pu(excesses: list[np.ndarray]) -> float:
    """The largest violation."""
    return max(float(x.max(initial=0)) for x in excesses)


def total_pu(excesses: list[np.ndarray]) -> float:
    """All violations in one figure."""
    return sum(map(total_violation, excesses))


def _spread(ranked: np.ndarray) -> np.ndarray:
    """The head of a ranking and a sample of its tail, so that one bad district cannot hide the others."""
    tail = ranked[_CANDIDATES:]
    return np.append(ranked[:_CANDIDATES], tail[:: len(tail) // _CANDIDATES + 1])


def _unlike(vectors: np.ndarray, count: int, alike: float) -> list[int]:
    """Up to `count` vectors, in order, passing over those that point the same way as an earlier choice."""
    length = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    kept, eligible = list[int](), length > 0
    while eligible.any() and len(kept) < count:
        kept.append(int(eligible.argmax()))
        eligible &= vectors @ vectors[kept[-1]] < alike * length * length[kept[-1]]
        eligible[kept[-1]] = False
    return kept
