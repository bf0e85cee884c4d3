"""A feeder with its fleet, and what a schedule on it is held to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controllers.problem.limits import PU_PER_LOADING
from controllers.problem.statement import Problem
from controllers.schedule import Schedule, as_kva
from feeders.linear.unbalance import ThreePhaseBuses
from feeders.opendss.powerflow import Flow, solve_horizon
from feeders.opendss.series import Grid


@dataclass(frozen=True)
class Standard:
    """What a schedule is held to."""

    v_min_pu: float
    v_max_pu: float
    tolerance_pu: float
    everywhere: bool  # every bus is watched, not only the customers
    thermal: bool
    no_worse: bool  # where the feeder is outside a limit without EVs, that value is the limit
    rating_a: np.ndarray  # (C,)
    default_rating: np.ndarray  # (C,) True where neither the script nor the user gave one
    seasonal: np.ndarray  # (C,) False where the user's rating holds all year
    unbalance: float | None = None  # the highest ratio of negative to positive sequence, if there is one

    @property
    def loading_limit(self) -> float:
        """The highest share of a rating that passes."""
        return 1 + self.tolerance_pu / PU_PER_LOADING

    def excess_pu(self, v_pu: np.ndarray) -> np.ndarray:
        """How far outside the limits each voltage is. Negative is inside."""
        return np.maximum(self.v_min_pu - v_pu, v_pu - self.v_max_pu)

    def season(self, flow: Flow) -> np.ndarray:
        """(C, T) or (1, T): each step's rating over the usual one."""
        return np.where(self.seasonal[:, None], flow.season, 1) if len(flow.season) > 1 else flow.season

    def loading(self, flow: Flow) -> np.ndarray:
        """(C, T) current as a share of rating."""
        return abs(flow.current_a) / self.rating_a[:, None] / self.season(flow)


@dataclass(frozen=True)
class Case:
    """A feeder with its fleet, its baseline and its uncorrected linear problem."""

    grid: Grid
    baseline: Flow
    problem: Problem
    standard: Standard
    controls_held: bool
    ev_ids: list[str]
    times: list[str]  # (T,) the start of each step
    rated: np.ndarray  # the conductors that `problem.thermal` covers
    sensors: np.ndarray  # (J, S) r + jx of the regulators' squared readings
    buses: ThreePhaseBuses  # that have customers
    losses: np.ndarray | None = None  # (S, S) their matrix, where they are priced
    offset_pu: np.ndarray | float = 0.0  # (K, T) by which the real voltages are taken to exceed the circuit's
    bands: tuple[np.ndarray, np.ndarray] | None = None  # (J, T) twice: where those readings are limits too
    solve_horizon: Callable[..., Flow] = solve_horizon

    @cached_property
    def baseline_pu(self) -> np.ndarray:
        """(K, T) without EVs."""
        return self.grid.points.per_unit(self.baseline.node_v)

    @cached_property
    def harmless_pu(self) -> tuple[np.ndarray, np.ndarray]:
        """(K, T) twice: the limits, each widened to the voltage without EVs."""
        standard = self.standard
        return np.minimum(self.baseline_pu, standard.v_min_pu), np.maximum(
            self.baseline_pu, standard.v_max_pu
        )

    @cached_property
    def harmless_loading(self) -> np.ndarray:
        """(C, T): the same for currents, as shares of their ratings."""
        return np.maximum(self.standard.loading(self.baseline), 1)

    @cached_property
    def baseline_unbalance(self) -> np.ndarray:
        """(B, T) without EVs."""
        return abs(self.buses.ratio(self.baseline.node_v))

    @property
    def has_live_controls(self) -> bool:
        """Whether a schedule can move a tap or a capacitor."""
        feeder = self.grid.feeder
        return bool(feeder.regulators or feeder.switched_capacitors) and not (
            self.controls_held or feeder.controls_off
        )

    @cached_property
    def labels(self) -> list[Sequence[str]]:
        """For each of `problem.enforced`, the names of its points, conductors or buses."""
        conductors = [self.grid.feeder.conductors.label[i] for i in self.rated]
        return [
            self.grid.points.names,
            *([conductors] if self.problem.thermal else []),
            *([self.buses.names] if self.problem.unbalance else []),
        ]

    def site_kva(self, schedule: Schedule) -> np.ndarray:
        """(S, T) p + jq."""
        return self.problem.at_sites(as_kva(schedule))

    def site_power(self, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
        """(S, T) kW and kvar."""
        return self.problem.at_sites(schedule.p_kw), self.problem.at_sites(schedule.q_kvar)
