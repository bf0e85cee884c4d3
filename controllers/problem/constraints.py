"""The network's limits as linear constraints, each named by a key, and how a schedule stands against them."""

from typing import NamedTuple

import numpy as np

from controllers.problem.limits import Limits

_SHAPE = (1 << 20, 64, 1 << 26, 1 << 8)
KEYS_PER_STEP = int(np.prod(_SHAPE[1:]))


class Rows(NamedTuple):
    """What m keys name. Sorting keys sorts by step."""

    step: np.ndarray
    # Of the penalty: twice the kind of limit, plus 1 for a violation that exists without EVs.
    group: np.ndarray
    place: np.ndarray  # among that kind's points or conductors
    side: np.ndarray

    @property
    def keys(self) -> np.ndarray:
        """(m,)."""
        return np.ravel_multi_index(self, _SHAPE)


def named(keys: np.ndarray) -> Rows:
    """The inverse of `Rows.keys`."""
    return Rows(*np.unravel_index(keys, _SHAPE))


def _by_kind(group: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each kind of limit that occurs, and where."""
    return [(kind, group // 2 == kind) for kind in np.flatnonzero(np.bincount(group // 2)).tolist()]


def sensitivities(limits: tuple[Limits, ...], keys: np.ndarray, sites: int) -> np.ndarray:
    """(m, S) Γ + jΞ."""
    step, group, place, side = named(keys)
    by_site = np.empty((len(keys), sites), complex)
    for kind, own in _by_kind(group):
        by_site[own] = limits[kind].rows(place[own], step[own], side[own])
    return by_site


def widths_pu(limits: tuple[Limits, ...], keys: np.ndarray) -> np.ndarray:
    """(m,): how far each constraint lies from its opposite."""
    (step, group, place, _), found = named(keys), np.empty(len(keys))
    for kind, own in _by_kind(group):
        found[own] = limits[kind].width(place[own], step[own])
    return found


def charges_at_sites(
    limits: tuple[Limits, ...], keys: np.ndarray, multipliers: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """(S, T): what these multipliers charge for a kW (real) and a kvar (imaginary)."""
    charges, keys, multipliers = np.zeros(shape, complex), keys[multipliers > 0], multipliers[multipliers > 0]
    np.add.at(charges.T, named(keys).step, multipliers[:, None] * sensitivities(limits, keys, len(charges)))
    return charges


def every_voltage_key(voltage: Limits, points: int, steps: int) -> np.ndarray:
    """The paper's 2·K·T constraints."""
    step, place, side = np.indices((steps, points, 2)).reshape(3, -1)
    return Rows(step, 1 * (voltage.existing(place, step, side) > 0), place, side).keys


class Evaluation:
    """Every constraint of the linear model, under (S, T) power p + jq."""

    def __init__(
        self, limits: tuple[Limits, ...], site_kva: np.ndarray, earlier: "Evaluation | None" = None
    ) -> None:
        """An `earlier` one of the same limits saves the work on sites that have not changed."""
        self.limits, self._site_kva = limits, site_kva.copy()
        earlier = earlier if earlier and earlier.limits is limits else None
        change = site_kva - earlier._site_kva if earlier else site_kva
        self._effects: list[np.ndarray] = [x.effect(change.real.copy(), change.imag.copy()) for x in limits]
        if earlier:
            self._effects = [x + y for x, y in zip(self._effects, earlier._effects, strict=True)]
        self.excess: dict[int, np.ndarray] = {}  # (K, T) for each group that has constraints
        self.side: list[np.ndarray] = []  # (K, T) for each kind
        for kind, (each, effect) in enumerate(zip(limits, self._effects, strict=True)):
            self.excess[2 * kind], side = each.excess(effect)
            self.side.append(side)
            if each.has_existing:
                existing = each.existing(np.arange(len(side))[:, None], np.arange(side.shape[1]), side)
                self.excess[2 * kind + 1] = np.where(existing > 0, self.excess[2 * kind], -np.inf)
                self.excess[2 * kind] = self.excess[2 * kind] - existing

    def of(self, keys: np.ndarray) -> np.ndarray:
        """(m,): the excess of those constraints."""
        step, group, place, side = named(keys)
        found = np.empty(len(keys))
        for kind, own in _by_kind(group):
            each, row = self.limits[kind], (place[own], step[own], side[own])
            found[own] = each.beyond(self._effects[kind], *row) - each.existing(*row) * (group[own] % 2 == 0)
        return found

    @property
    def slack_pu(self) -> np.ndarray:
        """(G, T): each group's worst excess, or 0."""
        found = np.zeros((2 * len(self.limits), self._site_kva.shape[1]))
        for group, excess in self.excess.items():
            found[group] = excess.max(axis=0, initial=0)
        return found
