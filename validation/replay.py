"""Run a schedule through the nonlinear power flow, and measure it against the limits."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controllers.problem.limits import PU_PER_LOADING
from controllers.schedule import Schedule
from feeders.linear.sensitivity import readings
from feeders.linear.unbalance import ThreePhaseBuses
from feeders.opendss.powerflow import Flow, Operation
from validation.case import Case
from validation.summary import Outcome


def replayed(case: Case, schedule: Schedule, held: bool = False) -> "Replay":
    """Solve the horizon with this schedule. `held` holds the controls whatever the scenario says."""
    controls = case.baseline.controls if held or case.controls_held else None
    return Replay(
        case, schedule, case.solve_horizon(case.grid, *case.site_power(schedule), controls, case.baseline)
    )


def without_evs(case: Case) -> "Replay":
    """The baseline, as the replay of an idle fleet."""
    idle = np.broadcast_to(0.0, case.problem.available.shape)
    return Replay(case, Schedule(idle, idle), case.baseline)


class Levels:
    """Voltages and loadings against a case's limits."""

    case: Case
    v_pu: np.ndarray  # (K, T) at the watched points
    loading: np.ndarray  # (C, T) current as a share of rating
    reading: np.ndarray  # (J, T) of the regulators, as a share of their set points
    unbalance: np.ndarray  # (B, T) negative over positive sequence
    loss_cost: float  # of the losses that the EVs add

    @cached_property
    def excess_pu(self) -> list[np.ndarray]:
        """How far each limit is broken: voltages, and then loadings and unbalance if they are enforced."""
        standard = self.case.standard
        overload = [PU_PER_LOADING * (self.loading - 1)] if standard.thermal else []
        unbalanced = [self.unbalance - standard.unbalance] if standard.unbalance else []
        return self._less_slack([standard.excess_pu(self.v_pu), *overload, *unbalanced])

    @cached_property
    def harm_pu(self) -> list[np.ndarray]:
        """The same, but beyond the baseline too where that is outside a limit."""
        case, (low, high) = self.case, self.case.harmless_pu
        overload = [PU_PER_LOADING * (self.loading - case.harmless_loading)] if case.standard.thermal else []
        most = case.standard.unbalance
        unbalanced = [self.unbalance - case.baseline_unbalance.clip(most)] if most else []
        return self._less_slack([np.maximum(low - self.v_pu, self.v_pu - high), *overload, *unbalanced])

    def _less_slack(self, excesses: list[np.ndarray]) -> list[np.ndarray]:
        slack_pu, bands = self.case.problem.slack_pu, self.case.bands
        excesses += [np.maximum(bands[0] - self.reading, self.reading - bands[1])] if bands else []
        return excesses if slack_pu is None else [x - x.clip(0, slack_pu) for x in excesses]

    @property
    def judged_pu(self) -> list[np.ndarray]:
        """Whichever of the two the verdict goes by."""
        return self.harm_pu if self.case.standard.no_worse else self.excess_pu

    @cached_property
    def worst_harm_pu(self) -> float:
        """Of any kind, or 0 if it is within the tolerance."""
        worst_pu = max(largest(x) or 0 for x in self.harm_pu)
        return worst_pu * (worst_pu > self.case.standard.tolerance_pu)

    @cached_property
    def worst_excess_pu(self) -> float:
        """The same, of all that the verdict counts."""
        worst_pu = max(largest(x) or 0 for x in self.judged_pu)
        return worst_pu * (worst_pu > self.case.standard.tolerance_pu)


@dataclass(frozen=True)
class Expected(Levels):
    """What a model foresees."""

    case: Case
    v_pu: np.ndarray
    loading: np.ndarray
    unbalance: np.ndarray
    reading: np.ndarray = field(default_factory=lambda: np.empty(0))
    loss_cost: float = 0.0


@dataclass(frozen=True)
class Replay(Levels):
    """A schedule and its power flow. Steps that diverged hold NaN."""

    case: Case
    schedule: Schedule
    flow: Flow
    # (T,) the steps that were solved, and levels for the rest.
    partly: tuple[np.ndarray, Expected] | None = None

    @cached_property
    def v_pu(self) -> np.ndarray:  # type: ignore[override]
        """(K, T) at the watched points."""
        v_pu = self.case.grid.points.per_unit(self.flow.node_v) + self.case.offset_pu
        return np.where(self.partly[0], v_pu, self.partly[1].v_pu) if self.partly else v_pu

    @cached_property
    def loading(self) -> np.ndarray:  # type: ignore[override]
        """(C, T) current as a share of rating."""
        loading, enforced = self.case.standard.loading(self.flow), self.case.standard.thermal
        return (
            np.where(self.partly[0], loading, self.partly[1].loading) if self.partly and enforced else loading
        )

    @cached_property
    def reading(self) -> np.ndarray:  # type: ignore[override]
        """(J, T) of the regulators."""
        return readings(self.case.grid.feeder, self.flow)

    @cached_property
    def unbalance(self) -> np.ndarray:  # type: ignore[override]
        """(B, T) at the three-phase buses with customers."""
        found, enforced = abs(self.case.buses.ratio(self.flow.node_v)), self.case.standard.unbalance
        return (
            np.where(self.partly[0], found, self.partly[1].unbalance) if self.partly and enforced else found
        )

    @cached_property
    def loss_cost(self) -> float:  # type: ignore[override]
        """At the tariff, in the steps that converged."""
        problem = self.case.problem
        return float(
            problem.step_hours
            * np.nansum(problem.price * (self.flow.losses_kw - self.case.baseline.losses_kw))
        )

    @cached_property
    def trips(self) -> list[Operation]:
        """What protection does here, that it does not do in the same step without EVs."""
        anyway = {(x.device, x.step) for x in self.case.baseline.operations}
        protective = (x for x in self.flow.operations if not x.device.startswith("swtcontrol."))
        return [x for x in protective if (x.device, x.step) not in anyway]

    @property
    def holds(self) -> bool:
        """Whether every step converged within the network's limits, and nothing tripped."""
        return bool(self.flow.converged.all()) and not (self.worst_excess_pu or self.trips)

    @cached_property
    def linear_pu(self) -> np.ndarray:
        """(K, T) by the uncorrected linear model."""
        return np.sqrt(np.maximum(self.case.problem.voltage.squared(*self.case.site_power(self.schedule)), 0))

    def same_controls(self, other: Flow) -> np.ndarray:
        """(T,): whether every tap and capacitor stands as in that flow."""
        now, then = self.flow.controls, other.controls
        same = [x == y for x, y in zip(now.capacitor_states, then.capacitor_states, strict=True)]
        return (now.taps_pu == then.taps_pu).all(axis=0) & same

    @property
    def moves_controls(self) -> bool:
        """Whether one ever stands otherwise than without EVs."""
        return not self.same_controls(self.case.baseline).all()

    @cached_property
    def held_pu(self) -> np.ndarray:
        """(K, T) with taps and capacitors as in the baseline, which is what the linear model describes."""
        return replayed(self.case, self.schedule, held=True).v_pu if self.moves_controls else self.v_pu

    @cached_property
    def unbalance_percent(self) -> np.ndarray | None:
        """(T,) the worst ratio of negative to positive sequence voltage, if any bus has three phases."""
        nodes = self.case.grid.feeder.nodes
        buses = ThreePhaseBuses.among(nodes, nodes.of_bus)
        return 100 * abs(buses.ratio(self.flow.node_v)).max(axis=0) if buses.names else None

    @cached_property
    def outcome(self) -> Outcome:
        """The headline figures."""
        problem, p_kw, lowest = self.case.problem, self.schedule.p_kw, largest(-self.v_pu)
        return Outcome(
            objective=problem.objective(p_kw, self.schedule.q_kvar)
            + (self.case.losses is not None) * self.loss_cost,
            energy_cost=problem.energy_cost(p_kw),
            min_pu=lowest and -lowest,
            max_pu=largest(self.v_pu),
            violation_pu=largest(np.maximum(self.excess_pu[0], 0)),
            harm_pu=largest(np.maximum(self.harm_pu[0], 0)),
            loss_cost=self.loss_cost if self.flow.converged.all() else None,
            max_loading=largest(self.loading),
            diverged_steps=int((~self.flow.converged).sum()),
        )


def largest(values: np.ndarray | None) -> float | None:
    """The largest value that is known, if any is."""
    return None if values is None or np.isnan(values).all() else float(np.nanmax(values))
