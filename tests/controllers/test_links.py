import numpy as np
import pytest

from controllers.links.graph import along_feeder, random_graph, ring
from controllers.links.outages import Outage
from controllers.rules.open_loop import steady
from tests.problems import assert_own_limits, negotiation, random_problem, reference_optimum, violation_pu

NOBODY, NO_LINKS = np.empty(0, int), np.empty((0, 2), int)


def test_graphs_have_the_asked_shape():
    assert set(ring(150, 70).degree) == {70}
    assert ring(5, 70).is_complete
    sparse = random_graph(500, 6, 1)
    assert sparse.parts().max() == 0 and 5.8 < sparse.degree.mean() <= 6
    chain = along_feeder(np.array([0, 2, 4, 6]), np.column_stack([np.arange(6), np.arange(1, 7)]))
    assert chain.linked(0, 1) and chain.linked(0, 2) and not chain.linked(0, 3)


def test_messages_count_each_neighbour():
    problem = random_problem(0)
    admm = negotiation(problem, ring(8, 4), censored=False, max_iterations=3, stop_early=False)
    admm(problem)
    assert [(x.traffic.broadcasts, x.traffic.messages) for x in admm.record.iterations] == [(8, 32)] * 3


@pytest.mark.slow
def test_lost_messages_unbalance_the_plain_algorithm_and_beacons_mend_it():
    problem, errors = random_problem(1, count=16), {}
    optimum = reference_optimum(problem)
    for repair in (False, True):
        admm = negotiation(
            problem, random_graph(16, 4, 0), loss_probability=0.2, repair=repair, max_iterations=2000
        )
        schedule = admm(problem)
        cost_error = abs(problem.objective(schedule.p_kw, schedule.q_kvar) / optimum - 1)
        errors[repair] = max(cost_error / 2e-3, violation_pu(problem, schedule) / 1e-4)
        traffic = [x.traffic for x in admm.record.iterations]
        assert sum(x.lost_messages for x in traffic) / sum(x.messages for x in traffic) == pytest.approx(
            0.2, abs=0.03
        )
        assert sum(x.repair_bytes for x in traffic) > 0  # a gap is asked for even without beacons
    assert errors[True] <= 1 < errors[False]


def test_a_cut_off_ev_charges_steadily_and_the_others_plan_around_it():
    problem = random_problem(0)
    schedule = negotiation(problem, ring(8, 4), outages=(Outage(np.array([2]), NO_LINKS, 5),))(problem)
    assert_own_limits(problem, schedule)
    assert schedule.p_kw[2] == pytest.approx(steady(problem).p_kw[2])
    assert violation_pu(problem, schedule) <= 1e-4


def test_an_ev_that_returns_takes_part_again():
    problem = random_problem(0)
    schedule = negotiation(problem, outages=(Outage(np.array([2, 5]), NO_LINKS, 5, 40),))(problem)
    assert problem.objective(schedule.p_kw, schedule.q_kvar) == pytest.approx(
        reference_optimum(problem), rel=2e-3
    )


def test_after_a_split_only_the_largest_part_goes_on():
    problem, split = random_problem(0), Outage(NOBODY, np.array([(0, 1), (2, 3)]), 4)
    admm = negotiation(problem, ring(8, 2), outages=(split,), max_iterations=20)
    admm(problem)
    group = admm.record.memberships[-1]
    assert (group.iteration, group.parts, list(np.flatnonzero(~group.active))) == (4, 2, [1, 2])
