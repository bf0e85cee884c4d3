"""Chargers that cut their own power by their own voltage: the `droop` rule, and the voltage guard."""

from dataclasses import dataclass

import numpy as np

from controllers.jit import compiled


@dataclass(frozen=True)
class Curve:
    """Over `width_pu`, drawing falls from full to nothing at `low_pu`, and feeding in at `high_pu`."""

    low_pu: float
    high_pu: float
    width_pu: float


@dataclass(frozen=True)
class Terminals:
    """N chargers on L legs at S sites, with the linear model of the legs' squared voltage."""

    legs: np.ndarray  # (N, 3) of each; a single-phase charger names its one leg three times
    site: np.ndarray  # (N,)
    slopes: np.ndarray  # (L, S) r + jx


def fixed_point(
    curve: Curve,
    terminals: Terminals,
    full_kva: np.ndarray,
    most_kw: np.ndarray,
    kva: np.ndarray,
    v_pu: np.ndarray,
) -> np.ndarray:
    """(N,) p + jq with every charger on its curve, by the linear model about `kva` and its voltages.

    The curve scales `full_kva`, and the size of p never exceeds `most_kw`.
    """
    shape = curve.low_pu, curve.high_pu, curve.width_pu
    return _settled(
        shape, terminals.legs, terminals.site, terminals.slopes, full_kva, most_kw, kva.copy(), v_pu**2
    )


@compiled()
def _settled(
    curve: tuple[float, float, float],
    legs: np.ndarray,
    site: np.ndarray,
    slopes: np.ndarray,
    full_kva: np.ndarray,
    most_kw: np.ndarray,
    kva: np.ndarray,
    squared: np.ndarray,
) -> np.ndarray:
    """Each moves part of the way to its curve, as real ones do through a lag.

    The part is what keeps the loop stable.
    """
    low, high, width = curve
    change = np.zeros(slopes.shape[1], np.complex128)
    for n in range(len(kva)):
        change[site[n]] += abs(full_kva[n])
    gain = (np.abs(slopes) * change.real).sum(axis=1).max() / (2 * width)
    for _ in range(int(100 * (1 + gain))):
        change[:], furthest = 0, 0.0
        for n in range(len(kva)):
            a, b, c = squared[legs[n, 0]], squared[legs[n, 1]], squared[legs[n, 2]]
            drawing = min(max((max(min(a, b, c), 0.0) ** 0.5 - low) / width, 0.0), 1.0)
            feeding = min(max((high - max(a, b, c, 0.0) ** 0.5) / width, 0.0), 1.0)
            p, q = full_kva[n].real, full_kva[n].imag
            p, q = p * (drawing if p > 0 else feeding), q * (drawing if q > 0 else feeding)
            move = complex(min(max(p, -most_kw[n]), most_kw[n]), q) - kva[n]
            kva[n] += move / (1 + gain)
            change[site[n]] += move / (1 + gain)
            furthest = max(furthest, abs(move))
        if furthest < 1e-6:
            break
        for s in np.flatnonzero(change):
            for leg in range(len(squared)):
                squared[leg] -= (slopes[leg, s] * change[s].conjugate()).real
    return kva
