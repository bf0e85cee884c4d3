"""Run a schedule through the nonlinear power flow, and measure it against the limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controllers.limits import PU_PER_LOADING
from controllers.problem import Problem
from controllers.schedule import Schedule
from feeders.opendss.powerflow import Flow, Grid, solve_horizon
from validation.summary import Outcome


@dataclass(frozen=True)
class Standard:
    """What a schedule is held to."""

    v_min_pu: float
    v_max_pu: float
    tolerance_pu: float
    thermal: bool
    rating_a: np.ndarray  # (C,)
    default_rating: np.ndarray  # (C,) True where neither the script nor the user gave one

    @property
    def loading_limit(self) -> float:
        """The highest share of a rating that passes."""
        return 1 + self.tolerance_pu / PU_PER_LOADING

    def excess_pu(self, v_pu: np.ndarray) -> np.ndarray:
        """How far outside the limits each voltage is. Negative is inside."""
        return np.maximum(self.v_min_pu - v_pu, v_pu - self.v_max_pu)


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

    @cached_property
    def without_evs(self) -> "Replay":
        """The baseline, as the replay of an idle fleet."""
        idle = np.zeros(self.problem.available.shape)
        return Replay(self, Schedule(idle, idle), self.baseline)

    def site_power(self, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
        """(S, T) kW and kvar."""
        return self.problem.at_sites(schedule.p_kw), self.problem.at_sites(schedule.q_kvar)

    def replay(self, schedule: Schedule, held: bool = False) -> "Replay":
        """Solve the horizon with this schedule. `held` holds the controls whatever the scenario says."""
        controls = self.baseline.controls if held or self.controls_held else None
        return Replay(self, schedule, solve_horizon(self.grid, *self.site_power(schedule), controls))


@dataclass(frozen=True)
class Replay:
    """A schedule and its power flow. Steps that diverged hold NaN."""

    case: Case
    schedule: Schedule
    flow: Flow

    @cached_property
    def v_pu(self) -> np.ndarray:
        """(K, T) at the watched points."""
        return self.case.grid.points.per_unit(self.flow.node_v)

    @cached_property
    def loading(self) -> np.ndarray:
        """(C, T) current as a share of rating."""
        return abs(self.flow.current_a) / self.case.standard.rating_a[:, None]

    @cached_property
    def excess_pu(self) -> list[np.ndarray]:
        """How far each enforced limit is broken: voltages, and then loadings if they are enforced."""
        standard = self.case.standard
        overload = [PU_PER_LOADING * (self.loading - 1)] if standard.thermal else []
        return [standard.excess_pu(self.v_pu), *overload]

    @property
    def holds(self) -> bool:
        """Whether every step converged within the network's limits."""
        tolerance_pu = self.case.standard.tolerance_pu
        return bool(self.flow.converged.all()) and all((x <= tolerance_pu).all() for x in self.excess_pu)

    @cached_property
    def linear_pu(self) -> np.ndarray:
        """(K, T) by the uncorrected linear model."""
        return np.sqrt(np.maximum(self.case.problem.voltage.squared(*self.case.site_power(self.schedule)), 0))

    @cached_property
    def held_pu(self) -> np.ndarray:
        """(K, T) with taps and capacitors as in the baseline, which is what the linear model describes."""
        feeder = self.case.grid.feeder
        if self.case.controls_held or not (feeder.regulators or feeder.switched_capacitors):
            return self.v_pu
        return self.case.replay(self.schedule, held=True).v_pu

    @cached_property
    def unbalance_percent(self) -> np.ndarray | None:
        """(T,) the worst ratio of negative to positive sequence voltage, if any bus has three phases."""
        nodes = self.case.grid.feeder.nodes
        phases = [[node for node in bus if nodes.live[node]] for bus in nodes.of_bus.values()]
        if not (triples := [x for x in phases if len(x) == 3]):
            return None
        turns, node_v = np.exp(2j * np.pi / 3 * np.arange(3)), self.flow.node_v[np.array(triples)]
        one, other = abs(turns @ node_v), abs(turns.conj() @ node_v)  # a bus may be wired in either rotation
        return 100 * (np.minimum(one, other) / np.maximum(one, other)).max(axis=0)

    @cached_property
    def outcome(self) -> Outcome:
        """The headline figures."""
        problem, p_kw, lowest = self.case.problem, self.schedule.p_kw, largest(-self.v_pu)
        return Outcome(
            objective=problem.objective(p_kw, self.schedule.q_kvar),
            energy_cost=problem.energy_cost(p_kw),
            min_pu=lowest and -lowest,
            max_pu=largest(self.v_pu),
            violation_pu=largest(np.maximum(self.excess_pu[0], 0)),
            max_loading=largest(self.loading),
            diverged_steps=int((~self.flow.converged).sum()),
        )


def largest(values: np.ndarray | None) -> float | None:
    """The largest value that is known, if any is."""
    return None if values is None or np.isnan(values).all() else float(np.nanmax(values))
