"""The real feeder and its chargers, which may differ from their files.

No controller or loop may import this.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from controllers.rules.droop import Curve, Terminals, fixed_point
from controllers.rules.open_loop import uncontrolled
from controllers.schedule import Schedule, as_kva, from_kva
from cosim.case import BaseCase, build_base, moved_along, with_fleet
from cosim.errors import public_errors
from cosim.inputs.notes import Notes
from cosim.progress import Progress
from cosim.scenario.model import Scenario
from feeders.opendss import mismatch
from feeders.opendss.phases import moving_commands
from feeders.opendss.powerflow import Circuit, built
from validation.case import Case

_GUARD_PU = 0.01  # the width of the guard's curve where there is no margin. It then lies beyond the limits.
_SOLVES, _SETTLED_KVA = 20, 1e-3  # for one step's fixed point, which takes about five


@dataclass(frozen=True)
class RealBase:
    """The real feeder without EVs."""

    base: BaseCase
    moved: dict[str, str]  # each wrong connection in the file, and the real one

    @staticmethod
    def of(base: BaseCase, progress: Progress) -> "RealBase":
        """From the file's, and the scenario's `mismatch`."""
        wrong, feeder = base.scenario.mismatch, base.grid.feeder
        if not wrong.of_the_feeder:
            return RealBase(base, {})
        rng = np.random.default_rng([wrong.seed, 0])
        with public_errors():
            moved = mismatch.on_other_phases(feeder, wrong.wrong_phases, rng) if wrong.wrong_phases else {}
            edits = mismatch.altered(feeder, wrong.impedance_scale, wrong.source_offset_pu)
        edits += moving_commands(feeder, moved)
        return RealBase(build_base(base.scenario, base.horizon, Notes(), progress, edits), moved)

    def case(self, in_file: Case, fleet: pd.DataFrame, progress: Progress) -> Case:
        """With the fleet, whose EVs move with their customers."""
        if self.base.grid.feeder is in_file.grid.feeder:
            return in_file
        return with_fleet(self.base, moved_along(fleet, in_file.grid.feeder, self.moved), Notes(), progress)


class RealStreet:
    """Runs set-points one step after another, as the real chargers would."""

    def __init__(self, real: Case, scenario: Scenario, meters: list[str], stack: ExitStack) -> None:
        """`meters` are the real points behind the file's."""
        self._case, self._meters, self._stack = real, meters, stack
        self._droops, limits, fleet = scenario.controller.name == "droop", scenario.limits, real.problem.fleet
        self._curve: Curve | None = None
        if self._droops:
            self._curve = Curve(limits.v_min_pu + limits.margin_pu, np.inf, scenario.controller.droop_pu)
        elif scenario.fleet.voltage_guard:
            width_pu = limits.margin_pu or _GUARD_PU
            beyond_pu = width_pu - limits.margin_pu
            self._curve = Curve(limits.v_min_pu - beyond_pu, limits.v_max_pu + beyond_pu, width_pu)
        rank = np.random.default_rng([scenario.mismatch.seed, 1]).permutation(len(fleet))
        self._ignoring = rank < int(scenario.mismatch.uncontrolled_share * len(fleet) + 0.5)
        self._soc_kwh = fleet.initial_kwh.copy()

    def follow(self, schedule: Schedule | None) -> Schedule:
        """What the EVs draw under a whole schedule, or under `droop`, which needs none."""
        if schedule and not (self._curve or self._ignoring.any()):
            return schedule
        kva = as_kva(schedule) if schedule else np.zeros(self._case.problem.available.shape, complex)
        return from_kva(np.column_stack([self.run(t, x, False)[0] for t, x in enumerate(kva.T)]))

    def run(self, step: int, kva: np.ndarray, read: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """What is drawn in a step, for these (N,) set-points, and if `read` the meters' voltages."""
        problem = self._case.problem
        fleet, hours = problem.fleet, problem.step_hours
        if self._ignoring.any():
            kva = np.where(self._ignoring, self._uncontrolled_kw[:, step], kva)
        if self._curve:
            kva = self._on_curve(step, kva)
        elif read:
            self._solve(step, kva)
        if self._curve or read:
            self._state = self._circuit.state()
        gain = np.where(kva.real > 0, fleet.charge_efficiency, 1 / fleet.discharge_efficiency)
        self._soc_kwh += hours * gain * kva.real
        return kva, np.append(self._v_pu, np.nan)[self._meter_rows] if read else None

    def _on_curve(self, step: int, full_kva: np.ndarray) -> np.ndarray:
        """The fixed point in the nonlinear flow.

        A charger that would be under its minimum pauses for the step.
        """
        problem, fleet, curve = self._case.problem, self._case.problem.fleet, self._curve
        assert curve
        to_full_kw = (fleet.max_kwh - self._soc_kwh) / fleet.charge_efficiency / problem.step_hours
        to_empty_kw = (self._soc_kwh - fleet.min_kwh) * fleet.discharge_efficiency / problem.step_hours
        most_kw, least_kw = np.where(full_kva.real < 0, to_empty_kw, to_full_kw).clip(0), problem.least_kw
        if self._droops:
            needed_kw = (
                (fleet.target_kwh - self._soc_kwh) / fleet.charge_efficiency / problem.step_hours
            ).round(9)
            most_kw = np.minimum(most_kw, np.maximum(needed_kw, least_kw)) * (needed_kw > 0)
            full_kva = np.where(self._ignoring, full_kva, fleet.p_max_kw * problem.available[:, step])
        kva = np.clip(full_kva.real, -most_kw, most_kw) + 1j * full_kva.imag
        deaf_kva, kva, full_kva = kva * self._ignoring, kva * ~self._ignoring, full_kva * ~self._ignoring
        for _ in range(_SOLVES):
            if np.isnan(self._solve(step, kva + deaf_kva)).any():
                kva = kva / 2
                continue
            tried, v_pu = kva, self._v_pu[self._leg_rows]
            while True:
                kva = fixed_point(curve, self._terminals, full_kva, most_kw, tried, v_pu).round(5)
                size_kw, left_kw = abs(kva.real), to_full_kw - kva.real
                # Under `droop` it must not leave its battery less room than one more step at the minimum.
                stranded = (
                    self._droops
                    & (left_kw > _SETTLED_KVA)
                    & (left_kw < least_kw - _SETTLED_KVA)
                    & (size_kw < most_kw - _SETTLED_KVA)
                )
                if not len(wrong := np.flatnonzero((size_kw > 0) & ((size_kw < least_kw - 1e-4) | stranded))):
                    break
                n = wrong[size_kw[wrong].argmin()]
                most_kw[n] = (to_full_kw[n] - least_kw[n]) * (size_kw[n] >= least_kw[n] <= to_full_kw[n] / 2)
            if abs(kva - tried).max() < _SETTLED_KVA:
                return tried + deaf_kva
        self._solve(step, kva + deaf_kva)
        return kva + deaf_kva

    def _solve(self, step: int, kva: np.ndarray) -> np.ndarray:
        circuit = self._circuit
        circuit.restore(self._state)
        circuit.draw(step, self._case.problem.at_sites(kva))
        self._v_pu = self._case.grid.points.per_unit(circuit.solve(step).node_v)
        return self._v_pu

    @cached_property
    def _circuit(self) -> Circuit:
        case = self._case
        idle = np.zeros((len(case.grid.sites.names), case.problem.steps))
        circuit = self._stack.enter_context(
            built(case.grid, idle, case.baseline.controls if case.controls_held else None, slot=4)
        )
        self._state = circuit.state()
        return circuit

    @cached_property
    def _uncontrolled_kw(self) -> np.ndarray:
        return uncontrolled(replace(self._case.problem, best_effort=False)).p_kw

    @cached_property
    def _meter_rows(self) -> np.ndarray:
        row = {name: i for i, name in enumerate(self._case.grid.points.names)}
        return np.array([row.get(x, -1) for x in self._meters])

    @cached_property
    def _leg_rows(self) -> np.ndarray:
        row = {key: i for i, key in enumerate(self._case.grid.points.keys)}
        return np.array([row[x] for x in self._case.grid.sites.legs.keys])

    @cached_property
    def _terminals(self) -> Terminals:
        problem, share = self._case.problem, self._case.grid.sites.share.tocsc()
        legs = np.array([np.resize(x, 3) for x in np.split(share.indices, share.indptr[1:-1])], np.int64)
        slopes = problem.voltage.r[self._leg_rows] + 1j * problem.voltage.x[self._leg_rows]
        return Terminals(legs[problem.site], problem.site.astype(np.int64), slopes)


@contextmanager
def street_of(real: Case, scenario: Scenario, meters: list[str]) -> Iterator[RealStreet]:
    """Its circuit is built only if a charger or a meter needs it."""
    with ExitStack() as stack:
        yield RealStreet(real, scenario, meters, stack)
