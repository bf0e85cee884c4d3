from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from controllers.admm.screening import Rows, every_voltage_key, rows_for
from controllers.errors import SolveError
from controllers.local.solver import LocalSolver, nearest_feasible
from tests.problems import assert_own_limits, ev_model, random_problem

EDGES = {
    "plain": lambda f: {},
    "target only at full rate": lambda f: {
        "target_kwh": f.initial_kwh + 0.5 * f.charge_kw * (f.end_step - f.first_step),
        "max_kwh": f.max_kwh + 500,
        "inverter_kva": 1.06 * f.charge_kw,
    },
    "arrives full": lambda f: {"initial_kwh": f.max_kwh, "target_kwh": f.max_kwh},
    "arrives empty": lambda f: {"initial_kwh": f.min_kwh, "target_kwh": f.min_kwh},
    "no room in the battery": lambda f: dict.fromkeys(("min_kwh", "max_kwh", "target_kwh"), f.initial_kwh),
    "small battery": lambda f: {
        "min_kwh": f.initial_kwh - 2,
        "max_kwh": f.initial_kwh + 3,
        "target_kwh": f.initial_kwh,
    },
    "one step": lambda f: {"end_step": f.first_step + 1, "target_kwh": f.initial_kwh + 0.1},
    "never plugged in": lambda f: {"end_step": f.first_step, "target_kwh": f.initial_kwh},
    "inverter under the rate": lambda f: {"inverter_kva": 0.8 * f.charge_kw},
    "no reactive power": lambda f: {"reactive": ~f.reactive},
}


def local_case(seed, edge):
    rng = np.random.default_rng(seed)
    problem = random_problem(seed, count=1, steps=int(rng.integers(3, 25)), points=1)
    price = problem.price - rng.choice([0, 0, 0.3])
    problem = replace(
        problem,
        fleet=replace(problem.fleet, **EDGES[edge](problem.fleet)),
        price=price,
        feed_in_price=price - rng.choice([0, 0, 0.1]),
        kappa=rng.choice([0, 1e-4, 1e-4, 1e-2]),
        reactive_weight=rng.choice([0, 1e-4, 1e-2]),
    )
    count = int(rng.integers(1, 5 * problem.steps))
    by_p, by_q = rng.normal(size=(2, count, 1))
    rows = Rows(np.arange(count), np.sort(rng.integers(0, problem.steps, count)), by_p, by_q, np.zeros(count))
    return rng, problem, rows, 10 ** rng.uniform(-4, 0) * rng.uniform(0.3, 3, count), rng.choice([0.05, 1e9])


# Where only one schedule is feasible, Clarabel has no interior to work in and says so.
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("edge", EDGES)
def test_agrees_with_cvxpy_cold_and_warm(edge):
    for seed in range(15):
        rng, problem, rows, weight, cap = local_case(seed, edge)
        solver = LocalSolver(problem)
        p, q, cost, constraints = ev_model(problem, 0)
        offset = cp.Parameter(len(rows))
        load = (
            cp.multiply(rows.by_p[:, 0], p[rows.step]) + cp.multiply(rows.by_q[:, 0], q[rows.step]) + offset
        )
        soft, capped = cp.Variable(len(rows)), cp.Variable(len(rows), nonneg=True)
        cost += weight @ cp.square(soft) / 2 + min(cap, 1e3) * cp.sum(capped)
        program = cp.Problem(cp.Minimize(cost), [*constraints, soft + capped >= load])
        for _ in range(3):
            offset.value = rng.normal(0, 4, len(rows))
            multiplier = offset.value[None].copy()
            ours = solver.against_rows(rows, multiplier, weight, np.ones(1), cap)
            z = (
                rows.by_p[:, 0] * ours.p_kw[0, rows.step]
                + rows.by_q[:, 0] * ours.q_kvar[0, rows.step]
                + offset.value
            )
            expected = np.clip(weight * z, 0, cap)
            value = (
                problem.objective(ours.p_kw, ours.q_kvar) + (expected * z - expected**2 / weight / 2).sum()
            )
            assert_own_limits(problem, ours)
            assert multiplier[0] == pytest.approx(expected, abs=1e-12)
            assert value == pytest.approx(program.solve(solver="CLARABEL"), rel=2e-6, abs=2e-5), seed


def test_full_rate_on_the_inverters_limit_leaves_no_reactive_power():
    # A solver's tolerance ε on p is worth √ε in q here, so the answer comes by hand.
    _, problem, rows, weight, cap = local_case(4, "target only at full rate")
    problem = replace(problem, fleet=replace(problem.fleet, inverter_kva=problem.fleet.charge_kw))
    ours = LocalSolver(problem).against_rows(rows, np.ones((1, len(rows))), weight, np.ones(1), cap)
    assert ours.p_kw == pytest.approx(problem.available * problem.fleet.charge_kw, abs=1e-7)
    assert abs(ours.q_kvar).max() < 1e-3


def test_an_impossible_problem_is_reported_not_passed_on():
    problem = random_problem(0)
    fleet = replace(problem.fleet, target_kwh=problem.fleet.max_kwh, charge_kw=problem.fleet.charge_kw / 1000)
    with pytest.raises(SolveError, match="8 EVs"):
        LocalSolver(replace(problem, fleet=fleet)).at_prices()


def test_projection_keeps_a_feasible_schedule_and_mends_another():
    problem = random_problem(1, efficiency=0.9)
    feasible = LocalSolver(problem).at_prices()
    assert nearest_feasible(problem, feasible.p_kw, feasible.q_kvar).p_kw == pytest.approx(
        feasible.p_kw, abs=1e-7
    )
    assert_own_limits(problem, nearest_feasible(problem, 2 * feasible.p_kw, feasible.q_kvar + 9))


@pytest.mark.parametrize("reactive_weight", [0, 1e-4])
def test_solves_at_kinks_and_on_the_rim_over_many_scales(reactive_weight):
    problem = replace(random_problem(5, count=200, steps=24, room=0.1), reactive_weight=reactive_weight)
    rows, rng = rows_for(problem, every_voltage_key(problem)), np.random.default_rng(0)
    for weight in 10.0 ** np.arange(-4, 9):
        solver, offset = LocalSolver(problem), np.tile(-rows.bound / 200, (200, 1))
        for noise in (0, 1, 1e-3, 1e-7):
            offset = offset + noise * abs(offset) * rng.normal(size=offset.shape)
            schedule = solver.against_rows(rows, offset.copy(), np.full(len(rows), weight), np.ones(200), 1e7)
            assert_own_limits(problem, schedule, slack=2e-5)
