from dataclasses import replace

import numpy as np
import pytest

from controllers.central import Central
from controllers.rules.open_loop import steady, uncontrolled
from tests.problems import (
    assert_own_limits,
    negotiated,
    random_problem,
    reference_optimum,
    violation_pu,
)

BOTH = pytest.mark.parametrize("solve", [lambda x: Central()(x), negotiated], ids=["central", "cc-admm"])


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("seed", range(3))
def test_screened_rows_give_the_optimum_of_all_rows(seed, solver):
    problem = random_problem(seed)
    schedule = Central(solver)(problem)
    assert_own_limits(problem, schedule)
    assert violation_pu(problem, schedule) < 5e-5
    assert problem.objective(schedule.p_kw, schedule.q_kvar) == pytest.approx(
        reference_optimum(problem), rel=5e-4
    )


@BOTH
@pytest.mark.parametrize("seed", range(3))
def test_with_losses_agrees_with_the_mixed_integer_optimum(seed, solve):
    problem = random_problem(seed, count=3, steps=8, points=2, efficiency=0.92)
    problem = replace(problem, feed_in_price=problem.price - 0.02 * seed)
    schedule = solve(problem)
    assert_own_limits(problem, schedule)
    exact = reference_optimum(problem, integer=True)
    assert problem.objective(schedule.p_kw, schedule.q_kvar) == pytest.approx(exact, rel=2e-3)


@BOTH
def test_negative_prices_burn_no_energy_within_a_step(solve):
    problem = random_problem(1, count=3, steps=24, points=2, efficiency=0.92, room=1)
    problem = replace(problem, price=-problem.price, feed_in_price=-problem.price)
    schedule = solve(problem)
    assert_own_limits(problem, schedule)  # from net power alone
    assert problem.soc_kwh(schedule.p_kw).max(axis=1) == pytest.approx(problem.fleet.max_kwh, abs=1e-4)


def test_uncontrolled_and_steady_charging_by_hand():
    problem = random_problem(0, count=1, steps=6)
    own = {"first_step": 1, "end_step": 5, "charge_kw": 7.0, "inverter_kva": 7.0, "initial_kwh": 10.0}
    own |= {"target_kwh": 14.0, "charge_efficiency": 0.8}
    problem = replace(problem, fleet=replace(problem.fleet, **{k: np.array([x]) for k, x in own.items()}))
    assert uncontrolled(problem).p_kw[0] == pytest.approx([0, 7, 3, 0, 0, 0])
    assert steady(problem).p_kw[0] == pytest.approx([0, 2.5, 2.5, 2.5, 2.5, 0])
