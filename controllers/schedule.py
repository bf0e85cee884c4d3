"""What a controller returns. Positive p and q are drawn from the grid."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Schedule:
    """Each EV's power in each step."""

    p_kw: np.ndarray  # (N, T)
    q_kvar: np.ndarray  # (N, T)
    transmissions: int | None = None  # that making it took, if a user's controller counts them
    total_bytes: int | None = None


def as_kva(schedule: Schedule) -> np.ndarray:
    """(N, T) p + jq."""
    return schedule.p_kw + 1j * schedule.q_kvar


def from_kva(kva: np.ndarray) -> Schedule:
    """The schedule of (N, T) p + jq."""
    return Schedule(kva.real.copy(), kva.imag.copy())


def summed_by_site(per_ev: np.ndarray, site: np.ndarray, sites: int) -> np.ndarray:
    """Sum an (N, T) array over the EVs of each site, to (S, T)."""
    count = len(site)
    return sparse.csc_array((np.ones(count), site, np.arange(count + 1)), shape=(sites, count)) @ per_ev


def plugged_in(first_step: np.ndarray, end_step: np.ndarray, steps: int) -> np.ndarray:
    """(N, T): True within each stay."""
    step = np.arange(steps)
    return (step >= first_step[:, None]) & (step < end_step[:, None])
