"""From a scenario to a case: load the feeder, place the fleet, run the baseline, and linearise."""

import difflib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from controllers.problem.limits import ThermalLimits, UnbalanceLimits, VoltageLimits
from controllers.problem.statement import Problem
from cosim.errors import InputError, public_errors
from cosim.inputs.fleet.chargers import oversized_chargers
from cosim.inputs.fleet.table import as_arrays
from cosim.inputs.notes import Notes
from cosim.inputs.series.forecasts import read_forecast
from cosim.inputs.series.loads import read_demand
from cosim.inputs.series.prices import read_prices
from cosim.inputs.time.horizon import Horizon
from cosim.progress import Progress
from cosim.scenario.model import LimitSettings, Scenario
from feeders.linear.sensitivity import Unloaded, lindistflow, median_step
from feeders.linear.unbalance import ThreePhaseBuses
from feeders.model import Feeder, bus_of
from feeders.opendss.diagnosis import cause_of_failure
from feeders.opendss.loader import load_feeder
from feeders.opendss.phases import moving_commands
from feeders.opendss.powerflow import Flow, solve_horizon
from feeders.opendss.series import Grid
from feeders.opendss.shapes import Clock
from feeders.points import leg_name, parse_node, place, watched_points
from validation.case import Case, Standard

MAX_NODE_STEPS = 100_000_000
_SAG_ALLOWANCE = 1.5  # how much more current than at nominal voltage the fleet could ever draw


@dataclass(frozen=True)
class BaseCase:
    """A scenario without its fleet. Any number of fleets can share it, and its power flow."""

    scenario: Scenario
    horizon: Horizon
    prices: tuple[np.ndarray, np.ndarray]
    grid: Grid  # with no sites
    standard: Standard

    @cached_property
    def baseline(self) -> Flow:
        """Solved once."""
        return solve_baseline(self.grid, self.horizon, self.scenario.feeder.source)

    @cached_property
    def unloaded(self) -> Unloaded:
        """With the controls as in a typical step. Without foresight, only the first is known."""
        step = median_step(self.baseline) if self.scenario.foresight else 0
        return Unloaded(self.grid.feeder, self.baseline.controlled[step])


def build_base(
    scenario: Scenario, horizon: Horizon, notes: Notes, progress: Progress, edits: Sequence[str] = ()
) -> BaseCase:
    """`edits` are commands that follow the feeder's own."""
    with progress.stage("inputs"), public_errors():
        prices = read_prices(scenario.tariff, horizon, notes)
        feeder = load_feeder(**scenario.feeder.model_dump(), edits=edits)
        if len(feeder.nodes.names) * horizon.steps > MAX_NODE_STEPS:
            raise InputError(
                f"The run has over {MAX_NODE_STEPS:,} node-steps, the limit. Lower horizon.steps."
            )
        notes.warnings += feeder.notes
        standard = _standard(scenario.limits, feeder)
        demand = read_demand(scenario.load, feeder, horizon, notes)
        points = watched_points(feeder, None, standard.everywhere)
    return BaseCase(
        scenario,
        horizon,
        prices,
        Grid(feeder, clock_of(horizon), demand, place(feeder, [], [])[0], points),
        standard,
    )


def with_fleet(base: BaseCase, table: pd.DataFrame, notes: Notes, progress: Progress) -> Case:
    """Place the fleet, and linearise the feeder for its sites."""
    scenario, horizon, feeder, standard = base.scenario, base.horizon, base.grid.feeder, base.standard
    with progress.stage("inputs"), public_errors(scenario.fleet.file or ""):
        sites, site = place(feeder, list(table["ev_id"]), list(table["node"]))
        fleet, points = (
            as_arrays(table, horizon, scenario.fleet),
            watched_points(feeder, sites, standard.everywhere),
        )
        grid = replace(base.grid, sites=sites, points=points)
        notes.warnings += oversized_chargers(table, sites, site)
    with progress.stage("baseline"), public_errors():
        baseline = base.baseline
    served = [*(feeder.nodes.names[x.legs[0][0]] for x in feeder.loads), *sites.legs.names]
    buses = ThreePhaseBuses.among(feeder.nodes, map(bus_of, served))
    if standard.unbalance and not buses.names:
        notes.warnings.append(
            "limits.unbalance_percent holds nowhere, since no customer's bus has three phases."
        )
        standard = replace(standard, unbalance=None)
    with progress.stage("sensitivities"), public_errors():
        model = lindistflow(
            grid, base.unloaded, standard.thermal, buses if standard.unbalance else None, scenario.cost.losses
        )
    count = len(points.names)
    voltage = voltage_limits(points.per_unit(baseline.node_v), model.r[:count], model.x[:count], standard)
    thermal, rated = None, np.empty(0, int)
    if model.amps_per_kw is not None:
        rated = np.arange(len(standard.rating_a))
        thermal = thermal_limits(baseline, model.amps_per_kw / standard.rating_a[:, None], rated, standard)
    cost, held = scenario.cost, scenario.replay.controls == "held"
    problem = Problem(
        fleet,
        horizon.step_hours,
        *base.prices,
        cost.kappa,
        cost.reactive_weight,
        site,
        voltage,
        thermal,
        unbalance=unbalance_limits(buses.ratio(baseline.node_v), model.unbalance_per_kw, standard),
        best_effort=scenario.fleet.targets == "best-effort",
    )
    sensors = model.r[count:] + 1j * model.x[count:]
    names = list(table["ev_id"]), horizon.labels
    case = Case(grid, baseline, problem, standard, held, *names, rated, sensors, buses, model.losses)
    # Without foresight, each plan chooses its conductors by what it knows.
    return with_rated_in_reach(case) if scenario.foresight else case


def moved_along(fleet: pd.DataFrame, feeder: Feeder, moved: dict[str, str]) -> pd.DataFrame:
    """With the single-phase EVs on the new connections of their customers."""
    legs = {x: parse_node(feeder.nodes, x) for x in set(fleet["node"])}
    new = {x: moved.get(leg_name(feeder.nodes, own[0]), x) if len(own) == 1 else x for x, own in legs.items()}
    return fleet.assign(node=fleet["node"].map(new))


def with_margin(case: Case, margin_pu: float) -> Case:
    """With the voltage limits drawn in."""
    old, voltage = case.standard, case.problem.voltage
    standard = replace(old, v_min_pu=old.v_min_pu + margin_pu, v_max_pu=old.v_max_pu - margin_pu)
    problem = replace(case.problem, voltage=voltage_limits(case.baseline_pu, voltage.r, voltage.x, standard))
    return replace(case, standard=standard, problem=problem) if margin_pu else case


def with_rated_in_reach(case: Case) -> Case:
    """From a case whose thermal limits cover every conductor."""
    problem = case.problem
    if not problem.thermal:
        return case
    site_kva = np.bincount(problem.site, problem.fleet.inverter_kva)
    rated = within_reach(problem.thermal.per_kw, site_kva, case.baseline, case.standard)
    thermal = thermal_limits(case.baseline, problem.thermal.per_kw[rated], rated, case.standard)
    return replace(case, problem=replace(problem, thermal=thermal), rated=rated)


@dataclass(frozen=True)
class Forecast:
    """What a controller without foresight is told."""

    grid: Grid
    baseline: Flow
    # If it is the truth of so many steps before, so that its later part is not yet known.
    lag_steps: float | None
    arrivals_known: bool
    lookahead_hours: float
    sees_present: bool  # False if only the steps that have ended are measured

    def sources(self, steps: np.ndarray, known: int) -> np.ndarray:
        """The steps of `baseline` that stand for these, once the first `known` steps have been measured."""
        if self.lag_steps is None:
            return steps
        days = np.ceil((steps - known - int(self.lag_steps) + 1) / self.lag_steps).clip(0)
        return (steps - np.ceil(days * self.lag_steps)).clip(0).astype(int)

    def as_used(self, rolling: bool) -> Flow:
        """The last forecast of each step."""
        steps = self.sources(np.arange(count := self.grid.clock.steps), count * rolling)
        return Flow.of([self.baseline.at(x) for x in steps])


def build_forecast(
    scenario: Scenario, case: Case, horizon: Horizon, notes: Notes, progress: Progress
) -> Forecast:
    """The case's feeder under the forecast load."""
    grid, baseline, chosen = case.grid, case.baseline, scenario.forecast
    if not chosen.load_is_perfect:
        with progress.stage("inputs"):
            demand, times = read_forecast(scenario, grid.feeder, horizon, grid.demand, notes)
        with progress.stage("baseline", "of the forecast"), public_errors():
            grid = replace(grid, clock=clock_of(times), demand=demand)
            baseline = solve_baseline(grid, horizon, "forecast.load")
    lag_steps = 24 / horizon.step_hours if chosen.load == "previous-day" else None
    operation = scenario.operation
    return Forecast(
        grid,
        baseline,
        lag_steps,
        chosen.arrivals == "known",
        operation.lookahead_hours,
        operation.measurements == "present",
    )


Remodel = Callable[[dict[str, str]], tuple[Case, Forecast]]
"""The file's case and its forecast, with some customers moved to other phases."""


def remodelled(
    scenario: Scenario, filed: BaseCase, fleet: pd.DataFrame, moved: dict[str, str]
) -> tuple[Case, Forecast]:
    """A `Remodel`, given the first three. The case has the scenario's margin."""
    feeder, notes, progress = filed.grid.feeder, Notes(), Progress()
    base = build_base(scenario, filed.horizon, notes, progress, moving_commands(feeder, moved))
    case = with_fleet(base, moved_along(fleet, feeder, moved), notes, progress)
    forecast = build_forecast(scenario, case, base.horizon, notes, progress)
    return with_margin(case, scenario.limits.margin_pu), forecast


def within_reach(per_kw: np.ndarray, site_kva: np.ndarray, baseline: Flow, standard: Standard) -> np.ndarray:
    """The conductors that chargers of these (S,) ratings could bring to their own. The replay checks all."""
    reach = standard.loading(baseline) + (abs(per_kw) @ site_kva)[:, None] / standard.season(baseline)
    return np.flatnonzero((_SAG_ALLOWANCE * reach > 1).any(axis=1))


def voltage_limits(
    baseline_pu: np.ndarray, r: np.ndarray, x: np.ndarray, standard: Standard
) -> VoltageLimits:
    """The uncorrected model about a (K, T) baseline."""
    squared, limits = baseline_pu**2, (standard.v_min_pu**2, standard.v_max_pu**2)
    if standard.no_worse:
        return VoltageLimits(squared, r, x, np.minimum(squared, limits[0]), np.maximum(squared, limits[1]))
    lower, upper = (np.full_like(squared, limit) for limit in limits)
    return VoltageLimits(squared, r, x, lower, upper, None, squared - squared.clip(*limits))


def thermal_limits(
    baseline: Flow, per_kw: np.ndarray, rated: np.ndarray, standard: Standard
) -> ThermalLimits:
    """The same for the `rated` conductors."""
    share = baseline.current_a[rated] / standard.rating_a[rated, None]
    upper = np.broadcast_to(standard.season(baseline), baseline.current_a.shape)[rated]
    if standard.no_worse:
        return ThermalLimits(share, per_kw, np.maximum(abs(share), upper))
    return ThermalLimits(share, per_kw, upper, np.maximum(abs(share) - upper, 0))


def unbalance_limits(
    ratio: np.ndarray, per_kw: np.ndarray | None, standard: Standard
) -> UnbalanceLimits | None:
    """The same about a (B, T) complex baseline, if there is such a limit."""
    if per_kw is None or not standard.unbalance:
        return None
    if standard.no_worse:
        return UnbalanceLimits(ratio, per_kw, abs(ratio).clip(standard.unbalance))
    return UnbalanceLimits(
        ratio, per_kw, np.full(ratio.shape, standard.unbalance), (abs(ratio) - standard.unbalance).clip(0)
    )


def clock_of(horizon: Horizon) -> Clock:
    """The horizon in hours from 1 January."""
    wall = horizon.wall(horizon.edges[:-1])
    new_year = np.datetime64(int(wall[0]), "s").astype("datetime64[Y]").astype("datetime64[s]").astype(int)
    return Clock((wall - new_year) / 3600, horizon.step_hours)


def solve_baseline(grid: Grid, horizon: Horizon, origin: str) -> Flow:
    """The power flow without EVs, which must settle in every step."""
    idle = np.zeros((len(grid.sites.names), horizon.steps))
    baseline = solve_horizon(grid, idle, idle)
    if len(failed := np.flatnonzero(~baseline.converged)):
        raise InputError(
            f"{origin}: even without EVs the power flow does not settle in {len(failed)} steps, "
            f"first at {horizon.labels[failed[0]]}. {cause_of_failure(grid, failed[0])}"
        )
    return baseline


def _standard(limits: LimitSettings, feeder: Feeder) -> Standard:
    conductors = feeder.conductors
    rating_a, default = conductors.rating_a.copy(), conductors.default_rating.copy()
    for name, rating in (limits.ratings or {}).items():
        own = np.array([owner == name.lower() for owner in conductors.owner], bool)
        if not own.any():
            near = difflib.get_close_matches(name.lower(), set(conductors.owner), n=1, cutoff=0.2)
            raise InputError(
                f"limits.ratings: the feeder has no line, transformer or other rated element {name!r}. "
                f'Name it with its class, as in "{(near or ["transformer.tr1"])[0]}".'
            )
        rating_a[own], default[own] = (
            conductors.rating_a[own] * rating / conductors.element_rating[own],
            False,
        )
    seasonal = ~np.isin(conductors.owner, [name.lower() for name in limits.ratings or ()])
    seasonal &= np.equal(conductors.owner, conductors.element)
    bounds = limits.v_min_pu, limits.v_max_pu, limits.tolerance_pu, limits.at == "all"
    unbalance = limits.unbalance_percent and limits.unbalance_percent / 100
    return Standard(
        *bounds, limits.thermal, limits.existing == "no-worse", rating_a, default, seasonal, unbalance
    )
