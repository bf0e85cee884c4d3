"""Small scheduling problems, and the EV model written out in cvxpy as an independent reference."""

import cvxpy as cp
import numpy as np

from controllers.admm import deploy
from controllers.admm.loop import Settings
from controllers.links.graph import Graph, fixed
from controllers.problem.evs import Fleet
from controllers.problem.limits import VoltageLimits
from controllers.problem.statement import Problem


def random_fleet(rng, count, steps, hours=0.5, efficiency=1.0):
    first = rng.integers(0, steps // 3 + 1, count)
    end = rng.integers(2 * steps // 3 + 1, steps + 1, count)
    capacity = rng.uniform(15, 80, count)
    initial = capacity * rng.uniform(0.2, 0.6, count)
    charge = rng.choice([3.6, 7.0, 11.0], count)
    reach = np.minimum(initial + 0.5 * efficiency * hours * charge * (end - first), 0.85 * capacity)
    same = np.ones(count)
    return Fleet(
        first_step=first,
        end_step=end,
        initial_kwh=initial,
        target_kwh=rng.uniform(initial, reach),
        min_kwh=0.2 * capacity,
        max_kwh=0.85 * capacity,
        charge_kw=charge,
        discharge_kw=charge * rng.choice([0.0, 0.5, 1.0, 1.0], count),
        inverter_kva=charge * rng.choice([1.0, 1.06, 1.5], count),
        charge_efficiency=efficiency * same,
        discharge_efficiency=efficiency * same,
        reactive=same > 0,
    )


def random_problem(seed, count=8, steps=12, points=3, efficiency=1.0, room=0.35):
    """EVs along one line, whose limits allow about `room` of the fleet's full power."""
    rng = np.random.default_rng(seed)
    fleet = random_fleet(rng, count, steps, efficiency=efficiency)
    distance = np.sort(rng.uniform(0.3, 1, points))
    site = rng.integers(0, points, count)
    r = np.minimum.outer(distance, distance)
    r *= 0.08 / (room * (r[-1, site] * fleet.charge_kw).sum())
    baseline = 1 - 0.03 * np.outer(distance, rng.uniform(0, 1, steps))
    bounds = (np.full_like(baseline, 0.95**2), np.full_like(baseline, 1.04**2))
    price = rng.choice([0.15, 0.23, 0.54], steps) + rng.uniform(0, 0.01, steps)
    return Problem(fleet, 0.5, price, price, 1e-4, 1e-4, site, VoltageLimits(baseline, r, 0.3 * r, *bounds))


def negotiation(problem, graph=None, groups=1, **settings):
    """Its agents and their operator, ready to be called with the problem."""
    names = [f"ev{n}" for n in range(len(problem.fleet))]
    return deploy.in_memory(problem, names, fixed(graph or Graph(len(names))), Settings(**settings), groups)


def negotiated(problem):
    return negotiation(problem)(problem)


def violation_pu(problem, schedule):
    """Of the linear model."""
    return -problem.voltage_margin_pu(schedule.p_kw, schedule.q_kvar).min(initial=0)


def ev_model(problem, n, integer=False):
    """p, q, cost and constraints of EV n. With `integer`, it never charges and discharges at once."""
    fleet, hours, plugged = problem.fleet, problem.step_hours, problem.available[n]
    p, q = cp.Variable(problem.steps), cp.Variable(problem.steps)
    up, down = cp.Variable(problem.steps, nonneg=True), cp.Variable(problem.steps, nonneg=True)
    stored = fleet.charge_efficiency[n] * up - down / fleet.discharge_efficiency[n]
    soc = fleet.initial_kwh[n] + hours * cp.cumsum(stored)
    constraints = [
        p == up - down,
        up <= fleet.charge_kw[n] * plugged,
        down <= fleet.discharge_kw[n] * plugged,
        cp.abs(q) <= fleet.inverter_kva[n] * plugged * fleet.reactive[n],
        cp.norm(cp.vstack([p, q]), axis=0) <= fleet.inverter_kva[n],
        soc >= fleet.min_kwh[n],
        soc <= fleet.max_kwh[n],
        soc[-1] >= fleet.target_kwh[n],
    ]
    if integer:
        charging = cp.Variable(problem.steps, boolean=True)
        constraints += [up <= fleet.charge_kw[n] * charging, down <= fleet.discharge_kw[n] * (1 - charging)]
    cost = hours * (problem.price @ up - problem.feed_in_price @ down)
    return (
        p,
        q,
        cost + problem.kappa * cp.sum_squares(p) + problem.reactive_weight * cp.sum_squares(q),
        constraints,
    )


def reference_optimum(problem, integer=False):
    """The least objective under every voltage limit."""
    p, q, costs, own = zip(*(ev_model(problem, n, integer) for n in range(len(problem.fleet))), strict=True)
    limits = problem.voltage
    squared = (
        limits.baseline_sq
        - limits.r[:, problem.site] @ cp.vstack(p)
        - limits.x[:, problem.site] @ cp.vstack(q)
    )
    constraints = [squared >= limits.lower_sq, squared <= limits.upper_sq, *(x for ev in own for x in ev)]
    program = cp.Problem(cp.Minimize(sum(costs)), constraints)
    program.solve(solver="SCIP" if integer else "CLARABEL")
    assert program.status == "optimal"
    return program.value


def assert_own_limits(problem, schedule, slack=1e-6):
    fleet, p, q = problem.fleet, schedule.p_kw, schedule.q_kvar
    stored = (
        np.maximum(p, 0) * fleet.charge_efficiency[:, None]
        + np.minimum(p, 0) / fleet.discharge_efficiency[:, None]
    )
    soc = fleet.initial_kwh[:, None] + problem.step_hours * stored.cumsum(axis=1)
    assert (
        not p[~problem.available].any() and not q[~problem.available].any() and not q[~fleet.reactive].any()
    )
    assert (p.max(axis=1) <= fleet.charge_kw + slack).all() and (
        p.min(axis=1) >= -fleet.discharge_kw - slack
    ).all()
    assert (np.hypot(p, q).max(axis=1) <= fleet.inverter_kva + slack).all()
    assert (soc.min(axis=1) >= fleet.min_kwh - slack).all() and (
        soc.max(axis=1) <= fleet.max_kwh + slack
    ).all()
    assert (soc[:, -1] >= fleet.target_kwh - slack).all()
