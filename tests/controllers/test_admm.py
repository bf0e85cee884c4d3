from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from controllers.admm.agent import censoring
from controllers.central import Central
from controllers.errors import ProblemError
from controllers.links.graph import Graph, fixed, from_pairs, random_graph, ring
from controllers.rules.open_loop import price_only
from tests.data import above
from tests.problems import (
    assert_own_limits,
    ev_model,
    negotiated,
    negotiation,
    random_problem,
    reference_optimum,
    violation_pu,
)


def view(admm):
    """Of the one group of agents."""
    return admm._link._carrier._groups[0].form


def papers_algorithm(problem, neighbours, c, gamma, epsilon, iterations):
    """Agent by agent, with slack variables, block matrices and v². Yields p, λ and who spoke."""
    count, steps, limits = len(problem.fleet), problem.steps, problem.voltage
    room = np.stack([limits.baseline_sq - limits.lower_sq, limits.upper_sq - limits.baseline_sq], axis=-1)
    w = room.transpose(1, 0, 2).ravel()
    sent, nu = np.zeros((2, count, len(w)))
    for k in range(1, iterations + 1):
        powers, lam = np.empty((count, steps)), np.empty_like(sent)
        for n, others in enumerate(neighbours):
            by_p, by_q = (
                np.kron(np.eye(steps), np.outer(x[:, problem.site[n]], [1, -1]).reshape(-1, 1))
                for x in (limits.r, limits.x)
            )
            p, q, cost, constraints = ev_model(problem, n)
            slack = cp.Variable(len(w), nonneg=True)
            inner = (by_p @ p + by_q @ q + slack - w / count - nu[n]) / c + sum(
                sent[n] + sent[m] for m in others
            )
            program = cp.Problem(
                cp.Minimize(cost + c / (4 * len(others)) * cp.sum_squares(inner)), constraints
            )
            program.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
            powers[n], lam[n] = p.value, inner.value / (2 * len(others))
        spoke = np.linalg.norm(lam - sent, axis=1) >= gamma * epsilon**k
        sent[spoke] = lam[spoke]
        nu += c * np.array([sum(sent[n] - sent[m] for m in others) for n, others in enumerate(neighbours)])
        yield powers, lam, spoke


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_matches_the_papers_algorithm_iterate_for_iterate():
    problem = replace(
        random_problem(3, count=4, steps=6, points=2, room=0.2), kappa=5e-3, reactive_weight=5e-3
    )
    pairs, neighbours = [(0, 1), (1, 2), (2, 3), (1, 3)], [[1], [0, 2, 3], [1, 3], [1, 2]]
    seen = []
    paper = {"stop_early": False, "screening": False, "exact_messages": True, "max_iterations": 12}
    admm = negotiation(problem, from_pairs(4, pairs), step_size=0.01, threshold=(2.0, 0.9), **paper)
    admm.on_iteration = lambda x: seen.append(
        (view(admm).offer(False).real, view(admm).multiplier, np.isin(np.arange(4), x.speakers))
    )
    admm(problem)
    for ours, (p_kw, lam, spoke) in zip(
        seen, papers_algorithm(problem, neighbours, 0.01, 2.0, 0.9, 12), strict=True
    ):
        assert ours[0] == pytest.approx(p_kw, abs=2e-3)
        assert ours[1] / 2 == pytest.approx(lam, abs=2e-3)  # our rows are half the paper's
        assert list(ours[2]) == list(spoke)
    assert 0.2 < np.mean([x[2] for x in seen]) < 0.9, "censoring should matter here"


@pytest.mark.parametrize(
    "graph", [Graph(8), ring(8, 2), random_graph(8, 4, 0)], ids=["complete", "ring", "random"]
)
@pytest.mark.parametrize("seed", range(4))
def test_reaches_the_central_optimum_where_limits_bind(seed, graph):
    problem = random_problem(seed)
    assert violation_pu(problem, price_only(problem)) > 5e-3
    admm = negotiation(problem, graph)
    schedule = admm(problem)
    assert admm.record.converged == [True]
    assert_own_limits(problem, schedule)
    assert violation_pu(problem, schedule) <= 1e-4
    assert abs(above(problem.objective(schedule.p_kw, schedule.q_kvar), reference_optimum(problem))) < 2e-3


def test_a_single_ev_needs_no_messages():
    problem = random_problem(0, count=1, points=1)
    admm = negotiation(problem)
    schedule = admm(problem)
    assert problem.objective(schedule.p_kw, schedule.q_kvar) == pytest.approx(
        reference_optimum(problem), rel=2e-3
    )
    assert sum(x.traffic.bytes for x in admm.record.iterations) == 0


def test_an_update_ignores_everyone_but_neighbours():
    def second_iteration(disturbed):
        def disturb(now):  # they broadcast something else in the next iteration
            if now.iteration == 1:
                view(admm)._dual[disturbed] -= 0.02

        problem = random_problem(1, room=0.15)
        admm = negotiation(problem, ring(8, 2), screening=False, stop_early=False, max_iterations=3)
        admm.on_iteration = disturb
        admm(problem)
        return np.append(view(admm).offer(False)[0].view(float), view(admm).multiplier[0])

    assert np.array_equal(second_iteration([]), second_iteration([2, 3, 4, 5, 6]))
    assert not np.allclose(second_iteration([]), second_iteration([1]))


@pytest.mark.parametrize("rule", [censoring.OwnThreshold, censoring.SharedThreshold])
def test_no_innovation_is_censored_for_good(rule):
    censor, agents, small = rule(10, 10), np.arange(10), np.full(10, 1e-3)
    censor.hear(np.ones(10)[censor.speaking(1, agents, np.ones(10))])
    spoke = []
    for iteration in range(2, 100):
        spoke.append(censor.speaking(iteration, agents, small).any())
        censor.hear(np.empty(0))
    assert not spoke[0] and any(spoke)


def test_a_second_round_starts_from_the_first():
    admm = negotiation(problem := random_problem(2))
    admm(problem)
    first = len(admm.record.iterations)
    admm(problem)
    assert len(admm.record.iterations) - first < first / 3


@pytest.mark.parametrize("solve", [lambda x: Central()(x), negotiated], ids=["central", "cc-admm"])
def test_limits_out_of_reach_give_way_but_evs_still_charge(solve):
    problem = random_problem(0)
    sagging = problem.voltage.baseline_sq.copy()
    sagging[:, 6] = 0.7**2
    existing = np.minimum(sagging - problem.voltage.lower_sq, 0)
    problem = replace(problem, voltage=replace(problem.voltage, baseline_sq=sagging, existing_sq=existing))
    schedule = solve(problem)
    assert_own_limits(problem, schedule)
    # The most that helps: every inverter at its limit, along (r, x) as far as discharge_kw allows.
    fleet, r = problem.fleet, problem.voltage.r[0, problem.site]
    p_kw = np.minimum(fleet.inverter_kva / np.hypot(1, 0.3), fleet.discharge_kw)
    utmost = r @ (p_kw + 0.3 * np.sqrt(fleet.inverter_kva**2 - p_kw**2))
    assert violation_pu(problem, schedule) == pytest.approx((0.95**2 - 0.7**2 - utmost) / 2, abs=2e-3)


def test_a_disconnected_graph_is_refused():
    with pytest.raises(ProblemError, match="disconnected: it has 2 parts"):
        fixed(from_pairs(4, [(0, 1), (2, 3)]))
