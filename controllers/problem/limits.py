"""The network's limits as functions of the power at the sites, and the linear rows that stand for them.

Every excess and every row is in p.u. of voltage, so that one tolerance and one penalty serve all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

PU_PER_LOADING = 0.05
"""An overload of 0.2% of a rating counts as much as 1e-4 p.u. of voltage."""

FACETS = 72
"""A rating is a circle of complex currents. Its rows are the sides of a polygon around it."""


class Limits(Protocol):
    """K quantities, each held within a convex set in each step. The set's sides are numbered."""

    in_pu: ClassVar[float]  # the excess that an effect of 1 makes, at most

    @property
    def has_existing(self) -> bool:
        """Whether any is broken without EVs."""

    def effect(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """(K, T): what (S, T) power adds to each quantity. It is linear, so changes can be added up."""

    def excess(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(K, T) twice: how far each quantity lies beyond its nearest side, and which side that is."""

    def rows(self, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """(m, S) Γ + jΞ: what a kW and a kvar at each site add to the excess of those constraints."""

    def beyond(self, effect: np.ndarray, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """(m,): the excess of those rows."""

    def reach(self, site_kva: np.ndarray) -> np.ndarray:
        """(K, T): the most by which chargers of these (S, T) ratings could change each excess."""

    def width(self, index: np.ndarray, step: np.ndarray) -> np.ndarray:
        """(m,): the distance between opposite sides."""

    def existing(self, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """How far those rows are broken without EVs. Up to there, a violation harms nobody."""


@dataclass(frozen=True)
class Tangents:
    """Sensitivities that replace LinDistFlow's at m (point, step) pairs, in order of step.

    For currents a point is a conductor, and r + jx stands for `per_kw`.
    """

    point: np.ndarray  # (m,)
    step: np.ndarray  # (m,)
    r: np.ndarray  # (m, S)
    x: np.ndarray  # (m, S)

    @cached_property
    def by_step(self) -> dict[int, slice]:
        """The pairs of each step that has any."""
        steps, first, count = np.unique(self.step, return_index=True, return_counts=True)
        return {t: slice(i, i + n) for t, i, n in zip(steps.tolist(), first, count, strict=True)}

    def drop(self, power: np.ndarray, busy: np.ndarray | slice) -> np.ndarray:
        """(m,): the fall in squared voltage under (2S, T) p over q, which is 0 but in the `busy` rows."""
        slopes, power = self._by_power[busy], power[busy]
        return np.concatenate(
            [np.empty(0), *(power[:, t] @ slopes[:, rows] for t, rows in self.by_step.items())]
        )

    @cached_property
    def _by_power(self) -> np.ndarray:
        return np.vstack([self.r.T, self.x.T]).copy(order="C")

    def put(self, slopes: np.ndarray, point: np.ndarray, step: np.ndarray) -> None:
        """Replace those rows of r + jx that are for pairs of ours. Within a step our points ascend."""
        place = np.searchsorted(self._keys, wanted := step.astype(np.int64) << 32 | point)
        ours = np.append(self._keys, -1)[place] == wanted
        slopes[ours] = self.r[place[ours]] + 1j * self.x[place[ours]]

    def put_reach(self, reach: np.ndarray, site_kva: np.ndarray) -> None:
        """Replace our pairs' entries of (K, T) |r + jx|·kVA."""
        for t, rows in self.by_step.items():
            reach[self.point[rows], t] = self._size[rows] @ site_kva[:, t]

    @cached_property
    def _size(self) -> np.ndarray:
        return np.sqrt(self.r**2 + self.x**2)

    @cached_property
    def _keys(self) -> np.ndarray:
        return self.step.astype(np.int64) << 32 | self.point


@dataclass(frozen=True)
class VoltageLimits:
    """lower_sq ≤ baseline_sq − r·P − x·Q ≤ upper_sq, in p.u.² at K points."""

    in_pu: ClassVar = 0.5
    baseline_sq: np.ndarray  # (K, T)
    r: np.ndarray  # (K, S) per kW
    x: np.ndarray  # (K, S) per kvar
    lower_sq: np.ndarray  # (K, T), with the corrections of earlier rounds
    upper_sq: np.ndarray  # (K, T)
    tangents: Tangents | None = None
    existing_sq: np.ndarray | None = None  # (K, T) how far the baseline is over (+) or under (−) the limits

    def effect(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """(K, T): the rise in squared voltage."""
        power = np.vstack([p_kw, q_kvar])
        busy = _busy(power)
        drop = self._by_power[busy].T @ power[busy]
        if own := self.tangents:
            drop[own.point, own.step] = own.drop(power, busy)
        return -drop

    @cached_property
    def _by_power(self) -> np.ndarray:
        return np.vstack([self.r.T, self.x.T]).copy(order="C")

    def squared(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """(K, T): the model's squared voltage for (S, T) power."""
        return self.baseline_sq + self.effect(p_kw, q_kvar)

    def excess(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Side 0 is the lower limit and side 1 the upper. Near 1 p.u., Δv is half of Δv²."""
        squared = self.baseline_sq + effect
        under, over = self.lower_sq - squared, squared - self.upper_sq
        return np.maximum(under, over) / 2, over > under

    def rows(self, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """r·P + x·Q ≤ baseline − lower, or −r·P − x·Q ≤ upper − baseline."""
        slopes = self.r[index] + 1j * self.x[index]
        if self.tangents:
            self.tangents.put(slopes, index, step)
        return slopes * np.where(side, -0.5, 0.5)[:, None]

    def beyond(self, effect: np.ndarray, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """Half the squared voltage's distance from that side's bound."""
        squared = self.baseline_sq[index, step] + effect[index, step]
        return np.where(side, squared - self.upper_sq[index, step], self.lower_sq[index, step] - squared) / 2

    def reach(self, site_kva: np.ndarray) -> np.ndarray:
        """Every inverter at its limit, along (r, x)."""
        reach = self._size @ site_kva
        if self.tangents:
            self.tangents.put_reach(reach, site_kva)
        return reach / 2

    @cached_property
    def _size(self) -> np.ndarray:
        return np.sqrt(self.r**2 + self.x**2)

    @cached_property
    def has_existing(self) -> bool:
        """Whether the baseline is outside the limits anywhere."""
        return self.existing_sq is not None and bool(self.existing_sq.any())

    def width(self, index: np.ndarray, step: np.ndarray) -> np.ndarray:
        """From the lower limit to the upper."""
        return (self.upper_sq[index, step] - self.lower_sq[index, step]) / 2

    def existing(self, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """Only on the side on which the baseline lies."""
        if self.existing_sq is None:
            return np.zeros(side.shape)
        return np.maximum(np.where(side, 0.5, -0.5) * self.existing_sq[index, step], 0)


class Region(VoltageLimits):
    """Where a linearisation holds: regulators keep their taps, and the power flow has a solution."""


@dataclass(frozen=True)
class ThermalLimits:
    """|baseline + per_kw·(P − jQ)| ≤ upper, for the currents of C conductors as shares of their ratings."""

    in_pu: ClassVar[float] = PU_PER_LOADING
    baseline: np.ndarray  # (C, T) complex
    per_kw: np.ndarray  # (C, S) complex
    upper: np.ndarray  # (C, T)
    overload: np.ndarray | None = None  # (C, T) how far the baseline is over the limit
    tangents: Tangents | None = None

    def effect(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """(C, T): the added complex current."""
        busy = _busy(power := p_kw - 1j * q_kvar)
        added = self.per_kw[:, busy] @ power[busy]
        if own := self.tangents:
            along, across = (own.drop(np.vstack(x), slice(None)) for x in ((p_kw, q_kvar), (-q_kvar, p_kw)))
            added[own.point, own.step] = along + 1j * across
        return added

    def excess(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Side i faces the direction 2πi/FACETS, so both directions of flow are covered."""
        current = self.baseline + effect
        side = np.rint(np.angle(current) * FACETS / (2 * np.pi)).astype(int) % FACETS
        return self.in_pu * ((current * _TURNS[side]).real - self.upper), side

    def rows(self, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """The current's component along the side's direction is at most `upper`."""
        per_kw = self.per_kw[index]
        if self.tangents:
            self.tangents.put(per_kw, index, step)
        return self.in_pu * _TURNS[side, None] * per_kw

    def beyond(self, effect: np.ndarray, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """The current's component along the side's direction, less `upper`."""
        current = self.baseline[index, step] + effect[index, step]
        return self.in_pu * ((current * _TURNS[side]).real - self.upper[index, step])

    def reach(self, site_kva: np.ndarray) -> np.ndarray:
        """Every inverter at its limit, in phase with the current."""
        reach = abs(self.per_kw) @ site_kva
        if self.tangents:
            self.tangents.put_reach(reach, site_kva)
        return self.in_pu * reach

    @cached_property
    def has_existing(self) -> bool:
        """Whether the baseline is over the limit anywhere."""
        return self.overload is not None and bool(self.overload.any())

    def width(self, index: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The circle's diameter."""
        return 2 * self.in_pu * self.upper[index, step]

    def existing(self, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """The same on every side."""
        return np.zeros(side.shape) if self.overload is None else self.in_pu * self.overload[index, step]


class UnbalanceLimits(ThermalLimits):
    """The same for negative over positive sequence voltage at B buses, which is in p.u. already."""

    in_pu: ClassVar[float] = 1.0


_TURNS = np.exp(-2j * np.pi * np.arange(FACETS) / FACETS)


def _busy(power: np.ndarray) -> np.ndarray | slice:
    """The rows with any power, where they are few enough to be worth picking out."""
    busy = np.flatnonzero(power.any(axis=1))
    return busy if len(busy) < len(power) / 2 else slice(None)
