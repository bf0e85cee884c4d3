"""`central` and the agents solve the same problem, whether or not its limits can be kept."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from controllers.central import Central
from controllers.links.graph import random_graph
from controllers.problem.constraints import Evaluation
from controllers.schedule import as_kva
from tests.problems import assert_own_limits, ev_model, negotiation, random_problem, violation_pu

TOLERANCE_PU = 1e-4


def generated(seed):
    """Half have chargers that only charge. Limits run from ample to far out of reach."""
    rng = np.random.default_rng([seed, 20])
    size = {
        "count": int(rng.integers(2, 9)),
        "steps": int(rng.integers(4, 13)),
        "points": int(rng.integers(1, 4)),
    }
    problem = random_problem(seed, **size, room=float(rng.choice([0.02, 0.05, 0.1, 0.3])))
    if seed % 2:
        fleet = replace(
            problem.fleet, discharge_kw=0 * problem.fleet.charge_kw, reactive=~problem.fleet.reactive
        )
        problem = replace(problem, fleet=fleet)
    return problem


def written_out(problem):
    """The least penalised objective, with every constraint and nothing of our solvers."""
    p, q, costs, own = zip(*(ev_model(problem, n) for n in range(len(problem.fleet))), strict=True)
    limits, milli_pu = problem.voltage, cp.Variable((1, problem.steps), nonneg=True)
    squared = (
        limits.baseline_sq
        - limits.r[:, problem.site] @ cp.vstack(p)
        - limits.x[:, problem.site] @ cp.vstack(q)
    )
    network = [500 * (limits.lower_sq - squared) <= milli_pu, 500 * (squared - limits.upper_sq) <= milli_pu]
    linear, quadratic = problem.penalty.linear[0] / 1e3, problem.penalty.quadratic[0] / 1e6
    cost = sum(costs) + linear * cp.sum(milli_pu) + quadratic * cp.sum_squares(milli_pu) / 2
    return cp.Problem(cp.Minimize(cost), network + [x for ev in own for x in ev]).solve(solver="CLARABEL")


@pytest.mark.parametrize("seed", range(16))
def test_penalised_objectives_agree(seed):
    problem = generated(seed)
    least, admm = written_out(problem), negotiation(problem)
    for schedule in (Central()(problem), admm(problem)):
        assert_own_limits(problem, schedule)
        slack_pu = Evaluation(problem.limits, problem.at_sites(as_kva(schedule))).slack_pu
        # An excess may be 5% over the least, and the penalty is at most quadratic in it.
        allowed = 0.11 * abs(least) if slack_pu.max() > TOLERANCE_PU else 2e-3 * max(abs(least), 1)
        assert problem.penalised_objective(schedule, TOLERANCE_PU) <= least + allowed
        assert problem.penalised_objective(schedule) >= least - 1e-4 * max(abs(least), 1)
    assert admm.record.converged == [True]


def test_the_generated_problems_are_of_both_kinds():
    broken = [violation_pu(x, Central()(x)) > TOLERANCE_PU for x in map(generated, range(16))]
    assert 4 <= sum(broken) <= 12


@pytest.mark.parametrize("settings", [{}, {"loss_probability": 0.1}], ids=["sparse", "lossy"])
def test_neighbours_agree_on_limits_that_are_out_of_reach(settings):
    problem = random_problem(1, room=0.03)
    problem = replace(problem, fleet=replace(problem.fleet, reactive=~problem.fleet.reactive))
    least_pu, admm = (
        violation_pu(problem, Central()(problem)),
        negotiation(problem, random_graph(8, 4, 0), **settings),
    )
    assert least_pu > 0.01 and violation_pu(problem, admm(problem)) == pytest.approx(least_pu, rel=0.1)
    assert admm.record.converged == [True]
