"""Speed, as ratios within one run."""

import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import cvxpy as cp
import numba
import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.common import table, timed
from controllers.admm.record import Iteration
from controllers.local.solver import Hinge, LocalSolver, NetworkTerms
from controllers.problem.constraints import Evaluation, every_voltage_key, named, sensitivities
from controllers.problem.coupling import Coupling
from controllers.problem.statement import Problem
from cosim import run_study
from tests import data
from tests.circuits import case_of
from tests.problems import negotiation


def local_solver() -> str:
    """The paper's local problem in its first iteration: 48 steps and 576 rows. One thread each."""
    problem = case_of("paper-1").problem
    limits, count = problem.voltage, len(problem.fleet)
    keys = every_voltage_key(limits, *limits.baseline_sq.shape)
    step, by_site = named(keys).step, sensitivities(problem.limits, keys, limits.r.shape[1])
    idle = Evaluation(problem.limits, np.zeros((limits.r.shape[1], problem.steps), complex)).of(keys)
    weight, offset = np.full(len(keys), 1 / (2 * 25 * (count - 1))), np.tile(idle / count, (count, 1))
    rows = Coupling(step, sparse.csr_array(by_site), problem.steps, named(keys).group)

    def ours() -> np.ndarray:
        terms = NetworkTerms(hinge=Hinge(rows, weight, np.ones(count), offset))
        return LocalSolver(problem, problem.site).against(terms).real

    with patch.object(numba.config, "NUMBA_NUM_THREADS", 1):
        p_kw, our_seconds = ours(), np.median([timed(ours)[0] for _ in range(20)]) / count
    their_seconds = []
    for n in range(0, count, 15):
        ev = problem.fleet.subset(np.array([n]))
        p, q, a = cp.Variable(48), cp.Variable(48), cp.Parameter(len(keys))
        soc, site = ev.initial_kwh + problem.step_hours * cp.cumsum(p), problem.site[n]
        load = cp.multiply(by_site[:, site].real, p[step]) + cp.multiply(by_site[:, site].imag, q[step])
        cost = problem.step_hours * problem.price @ p + problem.kappa * cp.sum_squares(p)
        own = [
            p <= ev.charge_kw,
            p >= -ev.discharge_kw,
            cp.norm(cp.vstack([p, q]), axis=0) <= ev.inverter_kva,
        ]
        own += [soc >= ev.min_kwh, soc <= ev.max_kwh, soc[-1] >= ev.target_kwh]
        program = cp.Problem(cp.Minimize(cost + weight[0] / 2 * cp.sum_squares(cp.pos(load + a))), own)
        a.value = offset[n]
        their_seconds += [timed(partial(program.solve, solver="CLARABEL"))[0] for _ in range(4)][1:]
        assert abs(p.value - p_kw[n]).max() < 0.05, "the two solve different problems"
    theirs = np.median(their_seconds)
    row = (f"{1e3 * our_seconds:.3f}", f"{1e3 * theirs:.1f}", f"{theirs / our_seconds:.0f}")
    return table("ours, from cold (ms) | parametrised cvxpy and Clarabel (ms) | ratio", [row])


def _plain_optimum(problem: Problem) -> float:
    """All rows in one solve. Power is summed by site, and unplugged steps are fixed, as anyone would do."""
    fleet, limits, plugged, count = problem.fleet, problem.voltage, problem.available, len(problem.fleet)
    p, q = cp.Variable(plugged.shape), cp.Variable(plugged.shape)
    site_p, site_q = (cp.Variable((limits.r.shape[1], problem.steps)) for _ in range(2))
    at_site = sparse.csr_array((np.ones(count), (problem.site, np.arange(count))))
    soc = fleet.initial_kwh[:, None] + problem.step_hours * cp.cumsum(p, axis=1)
    squared = limits.baseline_sq - limits.r @ site_p - limits.x @ site_q
    kva = np.broadcast_to(fleet.inverter_kva[:, None], plugged.shape)[plugged]
    constraints = [
        *(
            p <= fleet.charge_kw[:, None],
            p >= -fleet.discharge_kw[:, None],
            p[~plugged] == 0,
            q[~plugged] == 0,
        ),
        cp.SOC(kva, cp.vstack([p[plugged], q[plugged]]), axis=0),
        *(soc >= fleet.min_kwh[:, None], soc <= fleet.max_kwh[:, None], soc[:, -1] >= fleet.target_kwh),
        *(
            site_p == at_site @ p,
            site_q == at_site @ q,
            squared >= limits.lower_sq,
            squared <= limits.upper_sq,
        ),
    ]
    cost = problem.step_hours * cp.sum(p @ problem.price) + problem.kappa * cp.sum_squares(p)
    program = cp.Problem(cp.Minimize(cost + problem.reactive_weight * cp.sum_squares(q)), constraints)
    return program.solve(solver="CLARABEL", canon_backend="SCIPY")


def _negotiate(problem: Problem, optimum: float) -> int:
    """The iterations until 0.1% and 5e-4 p.u. are reached."""

    def stop_when_close(now: Iteration) -> None:
        if abs(data.above(now.objective, optimum)) <= 1e-3 and now.violation_pu <= 5e-4:
            raise StopIteration

    admm = negotiation(problem)
    admm.on_iteration = stop_when_close
    with threadpool_limits(1, user_api="blas"), suppress(StopIteration):
        admm(problem)
        raise AssertionError("cc-admm stopped short of the accuracy")
    return len(admm.record.iterations)


def central() -> str:
    """The first round's linear problem: `cc-admm` against one plain solve."""
    rows = []
    for name in ("two-node-weak", "lv-test-case"):
        problem = case_of(data.case_file(name)).problem
        theirs, optimum = timed(partial(_plain_optimum, problem))
        _negotiate(problem, optimum)  # loads the compiled code
        ours, iterations = timed(partial(_negotiate, problem, optimum))
        rows.append((name, iterations, f"{ours:.1f}", f"{theirs:.0f}", f"{theirs / ours:.0f}"))
    return table("case | iterations | `cc-admm` (s) | cvxpy and Clarabel (s) | ratio", rows)


def study() -> str:
    """Sixteen runs of two-node-weak, each on one thread."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(
            'base = "two-node-weak"\ncontroller.graph = '
            f'"random:6"\n[axes]\ncontroller.seed = {list(range(16))}'
        )
        one, two = (timed(partial(run_study, str(path), Path(folder, str(jobs)), jobs))[0] for jobs in (1, 2))
    return table("1 job (s) | 2 jobs (s) | ratio", [(f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}")])
