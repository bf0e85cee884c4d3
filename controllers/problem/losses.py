"""The cost of network losses, as a quadratic model about some power at the sites.

Its slope is a charge at each site. Its curvature couples all EVs, so it enters as a few principal directions,
each of which is a two-sided constraint of no width whose penalty is purely quadratic. Solvers need nothing
else for it.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import eigh

_DIRECTIONS = 12  # four for each phase. The rest is bounded by a proximal term.
_WEIGHT = 200.0  # of the fleet's cost, so that the solvers' tolerance in p.u. is worth about the duality gap


@dataclass(frozen=True)
class Mode:
    """`Limits` of one quantity, Γ·P + Ξ·Q less its value at the centre, which should be 0."""

    in_pu: ClassVar = 1.0
    has_existing: ClassVar = False
    slopes: np.ndarray  # (S,) Γ + jΞ
    scale: np.ndarray  # (T,) which carries the price
    centre: np.ndarray  # (T,) the effect there

    def effect(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """(1, T)."""
        return (self.scale * (self.slopes.real @ p_kw + self.slopes.imag @ q_kvar))[None]

    def excess(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Side 0 is above the centre, and side 1 below."""
        return abs(effect - self.centre), effect < self.centre

    def rows(self, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """(m, S)."""
        return np.outer(np.where(side, -1, 1) * self.scale[step], self.slopes)

    def beyond(self, effect: np.ndarray, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """(m,)."""
        return np.where(side, -1, 1) * (effect[0, step] - self.centre[step])

    def reach(self, site_kva: np.ndarray) -> np.ndarray:
        """(1, T)."""
        return (self.scale * (abs(self.slopes) @ site_kva))[None]

    def width(self, index: np.ndarray, step: np.ndarray) -> np.ndarray:
        """None."""
        return np.zeros(len(step))

    def existing(self, index: np.ndarray, step: np.ndarray, side: np.ndarray) -> np.ndarray:
        """None."""
        return np.zeros(side.shape)


@dataclass(frozen=True)
class Curvature:
    """Losses in kW are about Σ (Γ·P + Ξ·Q)² by direction, plus at most `rest`·Σ |p + jq|²/kVA by EV."""

    directions: np.ndarray  # (M, S) Γ + jΞ
    rest: float

    @staticmethod
    def of(matrix: np.ndarray, site_kva: np.ndarray) -> "Curvature":
        """From the (S, S) Hermitian matrix A with losses of (P − jQ)ᴴ·A·(P − jQ), and the sites' ratings."""
        root, count = np.sqrt(site_kva.clip(1e-9)), len(matrix)
        size, vectors = eigh(
            matrix * np.outer(root, root), subset_by_index=[max(count - _DIRECTIONS - 1, 0), count - 1]
        )
        kept = (np.sqrt(size.clip(0)) * vectors / root[:, None]).T[-_DIRECTIONS:].conj()
        return Curvature(np.vstack([kept, -1j * kept]), float(size[0]) if count > _DIRECTIONS else 0.0)


@dataclass(frozen=True)
class Losses:
    """cost = value + charges·(power − centre) + ½·weight·Σ modes²."""

    value: float
    centre: np.ndarray  # (S, T) P + jQ
    charges: np.ndarray  # (S, T) per kW (real) and per kvar (imaginary)
    modes: tuple[Mode, ...]
    weight: float
    proximal: np.ndarray  # (T,) a weight for 1 kVA that stands for the rest of the curvature

    @staticmethod
    def about(
        centre: np.ndarray,
        value: float,
        marginal: np.ndarray,
        curvature: Curvature,
        per_kw: np.ndarray,
        fleet_cost: float,
    ) -> "Losses":
        """`marginal` is (S, T) kW lost per kW and kvar, and `per_kw` the (T,) cost of losing one."""
        weight = _WEIGHT * fleet_cost
        scale = np.sqrt(2 * per_kw.clip(0) / weight)
        modes = tuple(Mode(x, scale, scale * (x.conj() @ centre).real) for x in curvature.directions)
        return Losses(value, centre, per_kw * marginal, modes, weight, per_kw.clip(0) * curvature.rest)

    def cost(self, site_kva: np.ndarray) -> float:
        """Of (S, T) power."""
        squares = sum((x.excess(x.effect(site_kva.real, site_kva.imag))[0] ** 2).sum() for x in self.modes)
        return float(
            self.value
            + (self.charges.conj() * (site_kva - self.centre)).real.sum()
            + self.weight * squares / 2
        )
