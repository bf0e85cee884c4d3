"""How regulators answer the power drawn at EV sites, if their taps moved smoothly."""

from dataclasses import replace

import numpy as np

from feeders.linear import admittance
from feeders.linear.sensitivity import amps_drawn_per_kw, unloaded
from feeders.model import Sensor
from feeders.opendss.demand import Clock, Demand
from feeders.opendss.powerflow import Controls, Flow, Grid, solve_horizon

_NUDGE_PU = 0.002


def readings(sensors: list[Sensor], flow: Flow) -> np.ndarray:
    """(J, T): what each control measures, as a share of its set point."""
    across = [flow.node_v[x.leg[0]] - flow.node_v[x.leg[1]] for x in sensors]
    pairs = zip(sensors, across, strict=True)
    return abs(np.array([x.per_volt * v + x.per_amp * flow.current_a[x.conductor] for x, v in pairs]))


def tap_response(grid: Grid, baseline: Flow, acting: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """What r and x (K, S) gain when the regulators that a mask picks hold their readings still."""
    sensors = [x for x in grid.feeder.sensors if acting[x.regulator]]
    if not sensors:
        return None
    flow = _nudged(grid, baseline, [x.regulator for x in sensors])
    if not flow.converged.all():
        return None
    voltage, reading = (
        x[:, 1:] ** 2 - x[:, :1] ** 2 for x in (grid.points.per_unit(flow.node_v), readings(sensors, flow))
    )
    response = -voltage @ np.linalg.pinv(reading, 1e-3) @ _reading_sensitivity(grid, baseline, sensors)
    return response.real, response.imag


def _nudged(grid: Grid, baseline: Flow, regulators: list[int]) -> Flow:
    """The step of median load as it is, and then again with each tap raised in turn."""
    steps = np.full(len(regulators) + 1, grid.demand.median_step)
    taps = baseline.controls.taps_pu[:, steps]
    taps[regulators, np.arange(1, len(steps))] += _NUDGE_PU
    again = replace(
        grid,
        clock=Clock(grid.clock.start_hours[steps], grid.clock.step_hours),
        demand=Demand(grid.demand.p_kw[:, steps], grid.demand.q_kvar[:, steps]),
    )
    idle = np.zeros((len(grid.sites.names), len(steps)))
    return solve_horizon(
        again, idle, idle, Controls(taps, tuple(baseline.controls.capacitor_states[t] for t in steps))
    )


def _reading_sensitivity(grid: Grid, baseline: Flow, sensors: list[Sensor]) -> np.ndarray:
    """(J, S): r + jx of the squared readings, with taps held."""
    elements, factors, node_v = unloaded(grid, baseline)
    to_current = admittance.current_matrix(elements, grid.feeder.conductors, len(node_v) - 1)
    read_out = np.zeros((len(sensors), len(node_v)), complex)
    for row, x in zip(read_out, sensors, strict=True):
        row[:-1] = x.per_amp * to_current[[x.conductor]].toarray()[0]
        row[list(x.leg)] += (x.per_volt, -x.per_volt)
    adjoint = factors.solve(read_out[:, :-1].T, trans="T")
    return (2 * (read_out @ node_v).conj() * (amps_drawn_per_kw(grid, node_v).T @ adjoint)).T
