from dataclasses import replace

import numpy as np
import pytest

from controllers.admm.loop import Admm, Settings
from controllers.admm.screening import Survey
from controllers.links import wire
from controllers.links.graph import Graph, along_feeder, random_graph, ring
from controllers.links.outages import Outage
from controllers.simple import steady
from tests.problems import assert_own_limits, random_problem, reference_optimum

NOBODY, NO_LINKS = np.empty(0, int), np.empty((0, 2), int)


def test_a_message_by_hand():
    change, clear, message = np.zeros(40), np.zeros(40, bool), np.empty(48, np.uint8)
    change[[2, 30]], clear[3] = (7.0, -3.2), True
    length = wire.encode(change, clear, 258, 5, message)
    # Sender, sequence, length and scale 1; then +7 after a gap of 2, clear, a skip of 16, −3 after 10.
    assert list(message[:length]) == [2, 1, 5, 0, 4, 0, 0, 128, 0x27, 0x08, 0xF0, 0xAD]
    known = np.full(40, 10.0)
    wire.decode(message[:length], np.ones(40), known, 0.0)
    assert {j: x for j, x in enumerate(known) if x != 10} == {2: 17, 3: 0, 30: 7}


def test_what_rounding_leaves_out_is_sent_later():
    value, known = np.random.default_rng(0).lognormal(0, 3, (1, 200)), np.zeros((1, 200))
    for _ in range(12):
        wire.send_compact(value, known, np.ones(200), np.ones(1, bool), np.zeros(1, np.int64), 0.0)
    assert known == pytest.approx(value, abs=1e-8)


def test_graphs_have_the_asked_shape():
    assert set(ring(150, 70).degree) == {70}
    assert ring(5, 70).is_complete
    sparse = random_graph(500, 6, 1)
    assert sparse.parts().max() == 0 and 5.8 < sparse.degree.mean() <= 6
    chain = along_feeder(np.array([0, 2, 4, 6]), np.column_stack([np.arange(6), np.arange(1, 7)]))
    assert chain.linked(0, 1) and chain.linked(0, 2) and not chain.linked(0, 3)


def test_messages_count_each_neighbour():
    admm = Admm(ring(8, 4), Settings(censored=False, max_iterations=3, stop_early=False))
    admm(random_problem(0))
    assert [(x.traffic.speaking.sum(), x.traffic.messages) for x in admm.record.iterations] == [(8, 32)] * 3


def test_lost_messages_unbalance_the_plain_algorithm_and_beacons_mend_it():
    problem, errors = random_problem(1, count=16), {}
    optimum = reference_optimum(problem)
    for repair in (False, True):
        admm = Admm(
            random_graph(16, 4, 0), Settings(loss_probability=0.2, repair=repair, max_iterations=2000)
        )
        schedule = admm(problem)
        cost_error = abs(problem.objective(schedule.p_kw, schedule.q_kvar) / optimum - 1)
        errors[repair] = max(cost_error / 2e-3, Survey(problem, schedule).violation_pu / 1e-4)
        traffic = [x.traffic for x in admm.record.iterations]
        assert sum(x.lost for x in traffic) / sum(x.messages for x in traffic) == pytest.approx(0.2, abs=0.03)
        assert (sum(x.repair_bytes for x in traffic) > 0) == repair
    assert errors[True] <= 1 < errors[False]


def test_a_cut_off_ev_charges_steadily_and_the_others_plan_around_it():
    problem = random_problem(0)
    schedule = Admm(ring(8, 4), Settings(outages=(Outage(np.array([2]), NO_LINKS, 5),)))(problem)
    assert_own_limits(problem, schedule)
    assert schedule.p_kw[2] == pytest.approx(steady(problem).p_kw[2])
    assert Survey(problem, schedule).violation_pu <= 1e-4


def test_an_ev_that_returns_takes_part_again():
    problem = random_problem(0)
    schedule = Admm(Graph(8), Settings(outages=(Outage(np.array([2, 5]), NO_LINKS, 5, 40),)))(problem)
    assert problem.objective(schedule.p_kw, schedule.q_kvar) == pytest.approx(
        reference_optimum(problem), rel=2e-3
    )


def test_after_a_split_only_the_largest_part_goes_on():
    settings = Settings(outages=(Outage(NOBODY, np.array([(0, 1), (2, 3)]), 4),))
    admm = Admm(ring(8, 2), replace(settings, max_iterations=20))
    admm(random_problem(0))
    group = admm.record.memberships[-1]
    assert (group.iteration, group.parts, list(np.flatnonzero(~group.active))) == (4, 2, [1, 2])
