"""From a scenario to a case: load the feeder, place the fleet, run the baseline, and linearise."""

import difflib

import numpy as np
import pandas as pd

from controllers.limits import ThermalLimits, VoltageLimits
from controllers.problem import Problem
from cosim.errors import InputError, public_errors
from cosim.inputs.fleet import as_arrays, read_fleet
from cosim.inputs.horizon import Horizon
from cosim.inputs.loads import read_demand
from cosim.inputs.notes import Notes
from cosim.inputs.prices import read_prices
from cosim.progress import Progress
from cosim.scenario.model import LimitSettings, Scenario
from feeders.linear.sensitivity import lindistflow
from feeders.model import Feeder
from feeders.opendss.demand import Clock
from feeders.opendss.loader import load_feeder
from feeders.opendss.powerflow import Flow, Grid, solve_horizon
from feeders.points import place, watched_points
from validation.replay import Case, Standard

MAX_NODE_STEPS = 100_000_000
_SAG_ALLOWANCE = 1.5  # how much more current than at nominal voltage the fleet could ever draw


def build_case(
    scenario: Scenario, horizon: Horizon, notes: Notes, progress: Progress
) -> tuple[Case, pd.DataFrame]:
    """The case, and its fleet as a table."""
    with progress.stage("inputs"), public_errors():
        price, feed_in_price = read_prices(scenario.tariff, horizon, notes)
        feeder = load_feeder(**scenario.feeder.model_dump())
        if len(feeder.nodes.names) * horizon.steps > MAX_NODE_STEPS:
            raise InputError(
                f"The run has over {MAX_NODE_STEPS:,} node-steps, the limit. Lower horizon.steps."
            )
        notes.warnings += feeder.notes
        standard, clock = _standard(scenario.limits, feeder), _clock(horizon)
        demand = read_demand(scenario.load, feeder, horizon, clock, notes)
        table = read_fleet(scenario.fleet, feeder, horizon, notes)
        with public_errors(scenario.fleet.file or ""):
            sites, site = place(feeder, list(table["ev_id"]), list(table["node"]))
        fleet = as_arrays(table, horizon, scenario.fleet.reactive)
        grid = Grid(feeder, clock, demand, sites, watched_points(feeder, sites, scenario.limits.at == "all"))
    with progress.stage("baseline"), public_errors():
        baseline = _baseline(grid, horizon, scenario)
    with progress.stage("sensitivities"), public_errors():
        model = lindistflow(grid, baseline, currents=standard.thermal)
    squared = grid.points.per_unit(baseline.node_v) ** 2
    bounds = [np.full_like(squared, limit**2) for limit in (standard.v_min_pu, standard.v_max_pu)]
    voltage, thermal, rated = (
        VoltageLimits(squared, model.r, model.x, bounds[0], bounds[1], None, squared - squared.clip(*bounds)),
        None,
        np.empty(0, int),
    )
    if model.amps_per_kw is not None:
        site_kva = np.bincount(site, fleet.inverter_kva)
        rated, thermal = _thermal_limits(baseline.current_a, model.amps_per_kw, standard.rating_a, site_kva)
    cost = scenario.cost
    problem = Problem(
        fleet,
        horizon.step_hours,
        price,
        feed_in_price,
        cost.kappa,
        cost.reactive_weight,
        site,
        voltage,
        thermal,
    )
    held = scenario.replay.controls == "held"
    return Case(grid, baseline, problem, standard, held, list(table["ev_id"]), horizon.labels, rated), table


def _clock(horizon: Horizon) -> Clock:
    wall = horizon.wall(horizon.edges[:-1])
    new_year = np.datetime64(int(wall[0]), "s").astype("datetime64[Y]").astype("datetime64[s]").astype(int)
    return Clock((wall - new_year) / 3600, horizon.step_hours)


def _baseline(grid: Grid, horizon: Horizon, scenario: Scenario) -> Flow:
    idle = np.zeros((len(grid.sites.names), horizon.steps))
    baseline = solve_horizon(grid, idle, idle)
    if len(failed := np.flatnonzero(~baseline.converged)):
        raise InputError(
            f"{scenario.feeder.source}: even without EVs the power flow or its controls do not settle in "
            f"{len(failed)} steps, first at {horizon.labels[failed[0]]}, when the loads ask "
            f"{grid.demand.p_kw[:, failed[0]].sum():,.0f} kW. Lower load.scale, or check the load's "
            "unit and the controls."
        )
    return baseline


def _standard(limits: LimitSettings, feeder: Feeder) -> Standard:
    conductors = feeder.conductors
    rating_a, default = conductors.rating_a.copy(), conductors.default_rating.copy()
    for name, rating in (limits.ratings or {}).items():
        own = np.array([element == name.lower() for element in conductors.element], bool)
        if not own.any():
            near = difflib.get_close_matches(name.lower(), set(conductors.element), n=1, cutoff=0.2)
            raise InputError(
                f"limits.ratings: the feeder has no line or transformer {name!r}. "
                f'Name it with its class, as in "{(near or ["transformer.tr1"])[0]}".'
            )
        rating_a[own], default[own] = (
            conductors.rating_a[own] * rating / conductors.element_rating[own],
            False,
        )
    return Standard(limits.v_min_pu, limits.v_max_pu, limits.tolerance_pu, limits.thermal, rating_a, default)


def _thermal_limits(
    baseline_a: np.ndarray, amps_per_kw: np.ndarray, rating_a: np.ndarray, site_kva: np.ndarray
) -> tuple[np.ndarray, ThermalLimits]:
    """The conductors that the fleet could bring to their rating, and their limits. The replay checks all."""
    reach_a = abs(baseline_a).max(axis=1) + abs(amps_per_kw) @ site_kva
    rated = np.flatnonzero(_SAG_ALLOWANCE * reach_a > rating_a)
    baseline, per_kw = (x[rated] / rating_a[rated, None] for x in (baseline_a, amps_per_kw))
    return rated, ThermalLimits(baseline, per_kw, np.ones(baseline.shape), np.maximum(abs(baseline) - 1, 0))
