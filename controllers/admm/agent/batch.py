"""The agents of one group that negotiate, with all that the five steps need to know of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controllers.admm.messages.downlink import Welcome
from controllers.links.medium import Medium
from controllers.local.solver import LocalSolver
from controllers.problem.evs import Charging


@dataclass(frozen=True)
class Batch:
    """n agents of this group among the N of the medium."""

    rules: Welcome
    medium: Medium
    all_sites: np.ndarray  # (N,) by place
    places: np.ndarray  # (n,) ascending
    charging: Charging
    last_sent: np.ndarray  # (n, T) the plans that the operator has. It changes in place.
    solver: LocalSolver

    @cached_property
    def numbers(self) -> np.ndarray:
        """(n,) as senders."""
        return self.medium.numbers[self.places]

    @cached_property
    def site(self) -> np.ndarray:
        """(n,)."""
        return self.all_sites[self.places]
