from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from controllers.errors import SolveError
from controllers.local.solver import Hinge, LocalSolver, NetworkTerms, nearest_feasible
from controllers.problem.constraints import Evaluation, every_voltage_key, named, sensitivities
from controllers.problem.coupling import Coupling
from controllers.problem.evs import PowerBounds
from controllers.schedule import from_kva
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
    rows = Coupling(
        rng.integers(0, problem.steps, count),
        sparse.csr_array(by_p + 1j * by_q),
        problem.steps,
        np.zeros(count, int),
    )
    return rng, problem, rows, 10 ** rng.uniform(-4, 0) * rng.uniform(0.3, 3, count)


def against_rows(solver, rows, weight, offset):
    return from_kva(solver.against(NetworkTerms(hinge=Hinge(rows, weight, np.ones(len(offset)), offset))))


# Where only one schedule is feasible, Clarabel has no interior to work in and says so.
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("edge", EDGES)
def test_agrees_with_cvxpy_cold_and_warm(edge):
    for seed in range(15):
        rng, problem, rows, weight = local_case(seed, edge)
        solver, slope = LocalSolver(problem), rows.by_site.toarray()[:, 0]
        p, q, cost, constraints = ev_model(problem, 0)
        offset, charges = cp.Parameter(len(rows)), cp.Parameter((2, problem.steps))
        rho = rng.choice([0, 0.02]) * rng.uniform(0, 1, problem.steps)
        load = cp.multiply(slope.real, p[rows.step]) + cp.multiply(slope.imag, q[rows.step]) + offset
        added = weight @ cp.square(cp.pos(load)) / 2 + rho @ (cp.square(p) + cp.square(q)) / 2
        added += charges[0] @ p + charges[1] @ q
        program = cp.Problem(cp.Minimize(cost + added), constraints)
        for _ in range(3):
            offset.value, charges.value = rng.normal(0, 4, len(rows)), rng.normal(0, 0.05, charges.shape)
            hinge = Hinge(rows, weight, np.ones(1), offset.value[None])
            ours = from_kva(
                solver.against(NetworkTerms(np.array([[1, 1j]]) @ charges.value, rho[None], hinge))
            )
            assert_own_limits(problem, ours)
            p.value, q.value = ours.p_kw[0], ours.q_kvar[0]
            value = problem.objective(ours.p_kw, ours.q_kvar) + added.value
            assert value == pytest.approx(program.solve(solver="CLARABEL"), rel=2e-6, abs=2e-5), seed


def test_full_rate_on_the_inverters_limit_leaves_no_reactive_power():
    # A solver's tolerance ε on p is worth √ε in q here, so the answer comes by hand.
    _, problem, rows, weight = local_case(4, "target only at full rate")
    problem = replace(problem, fleet=replace(problem.fleet, inverter_kva=problem.fleet.charge_kw))
    ours = against_rows(LocalSolver(problem), rows, weight, np.ones((1, len(rows))))
    assert ours.p_kw == pytest.approx(problem.available * problem.fleet.charge_kw, abs=1e-7)
    assert abs(ours.q_kvar).max() < 1e-3


def test_an_impossible_problem_is_reported_not_passed_on():
    problem = random_problem(0)
    fleet = replace(problem.fleet, target_kwh=problem.fleet.max_kwh, charge_kw=problem.fleet.charge_kw / 1000)
    with pytest.raises(SolveError, match="8 EVs"):
        LocalSolver(replace(problem, fleet=fleet)).against(NetworkTerms())


def test_projection_keeps_a_feasible_schedule_and_mends_another():
    problem = random_problem(1, efficiency=0.9)
    feasible = LocalSolver(problem).against(NetworkTerms())
    assert nearest_feasible(problem, feasible) == pytest.approx(feasible, abs=1e-7)
    assert_own_limits(problem, from_kva(nearest_feasible(problem, 2 * feasible + 9j)))


@pytest.mark.parametrize("reactive_weight", [0, 1e-4])
def test_solves_at_kinks_and_on_the_rim_over_many_scales(reactive_weight):
    problem = replace(random_problem(5, count=200, steps=24, room=0.1), reactive_weight=reactive_weight)
    keys, rng = (
        every_voltage_key(problem.voltage, *problem.voltage.baseline_sq.shape),
        np.random.default_rng(0),
    )
    bound = -Evaluation(problem.limits, np.zeros((3, problem.steps), complex)).of(keys)
    by_site = sparse.csr_array(sensitivities(problem.limits, keys, 3))
    rows = Coupling(named(keys).step, by_site, problem.steps, named(keys).group)
    for weight in 10.0 ** np.arange(-4, 9):
        solver, offset = LocalSolver(problem, problem.site), np.tile(-bound / 200, (200, 1))
        for noise in (0, 1, 1e-3, 1e-7):
            offset = offset + noise * abs(offset) * rng.normal(size=offset.shape)
            schedule = against_rows(solver, rows, np.full(len(rows), weight), offset)
            assert_own_limits(problem, schedule, slack=2e-5)


@pytest.mark.parametrize("seed", range(8))
def test_bounds_by_step_agree_with_cvxpy(seed):
    rng, problem = np.random.default_rng(seed), random_problem(seed, count=1, points=1)
    centre = nearest_feasible(problem, 4 * rng.normal(size=(1, 24)).view(complex))
    room = rng.uniform(0, 3, (1, 12)) * (1 + 1j)
    charges = 0.05 * rng.normal(size=(1, 24)).view(complex)
    ours = LocalSolver(replace(problem, bounds=PowerBounds(centre - room, centre + room))).against(
        NetworkTerms(charges)
    )
    p, q, cost, own = ev_model(problem, 0)
    own += [cp.abs(p - centre[0].real) <= room[0].real, cp.abs(q - centre[0].imag) <= room[0].imag]
    least = cp.Problem(cp.Minimize(cost + charges[0].real @ p + charges[0].imag @ q), own).solve(
        solver="CLARABEL"
    )
    paid = (charges.conj() * ours).real.sum()
    assert problem.objective(ours.real, ours.imag) + paid == pytest.approx(least, abs=2e-5)
