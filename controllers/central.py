"""The whole problem in one cvxpy solve: the reference that the decentralised controllers are judged by."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from controllers.admm.screening import Rows, Survey, no_rows, penalty, rows_for
from controllers.errors import SolveError
from controllers.local.solver import nearest_feasible
from controllers.problem import Problem, Schedule
from controllers.simple import price_only

_NEAR_PU = 2e-3  # rows this close to their bound are taken along, to save a solve
_ROWS_PER_STEP = 12
_SHARING_PU = 0.002
_MAX_SOLVES = 40
_SOLVER_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {"max_threads": 1},
    "scs": {"eps_abs": 1e-5, "eps_rel": 1e-5, "max_iters": 50_000},
}


class Central:
    """Adds rows until no limit of the linear model is broken. Keeps its rows for the next round."""

    def __init__(self, solver: str = "clarabel", tolerance_pu: float = 1e-4) -> None:
        self._solver, self._accuracy_pu = solver, tolerance_pu / 4
        self._rows: Rows | None = None
        self._last: Schedule | None = None

    def __call__(self, problem: Problem) -> Schedule:
        keys = (self._rows or no_rows(problem)).key
        survey = Survey(problem, self._last or price_only(problem))
        for solves in range(_MAX_SOLVES):
            rows = rows_for(
                problem, np.append(keys, survey.worst_keys(-_NEAR_PU, _ROWS_PER_STEP, alike=0.995))
            )
            schedule = solve_with_rows(problem, rows, self._solver)
            keys, before, survey = rows.key, survey, Survey(problem, schedule)
            giving_way = rows.excess(survey.p_kw, survey.q_kvar).max(initial=0) > 4 * self._accuracy_pu
            if giving_way and solves and math.isclose(survey.total_pu, before.total_pu, rel_tol=0.015):
                break  # limits are out of reach, and more rows only trade one violation for another
            if np.isin(survey.worst_keys(self._accuracy_pu, _ROWS_PER_STEP), keys).all():
                break
        self._rows, self._last = rows, schedule
        return schedule


def solve_with_rows(problem: Problem, rows: Rows, solver: str = "clarabel") -> Schedule:
    """The optimum under `rows`, which give way at a penalty where they cannot be kept."""
    p_kw, q_kvar = np.zeros((2, *problem.available.shape))
    if not problem.available.any():
        return Schedule(p_kw, q_kvar)
    model = _Model(problem, rows)
    model.solve(solver)
    if model.burns_energy():
        # The relaxation charges and discharges at once. Hold each step to its net direction.
        model.solve(solver, charging=model.stored_kwh.value >= 0)
    p_kw[problem.available], q_kvar[problem.available] = model.p.value, model.q.value
    # Solvers keep constraints only to their tolerance; the batteries must keep them exactly.
    return nearest_feasible(problem, p_kw, q_kvar)


class _Model:
    """One variable for each plugged-in step of each EV."""

    def __init__(self, problem: Problem, rows: Rows) -> None:
        import cvxpy as cp

        self.problem, self.cp = problem, cp
        self.ev, self.step = np.nonzero(problem.available)
        self.fleet = fleet = problem.fleet.subset(self.ev)
        self.p, self.q, self.soc = (cp.Variable(len(self.ev)) for _ in range(3))
        arriving = self.step == fleet.first_step
        previous = sparse.diags_array(1.0 * ~arriving[1:], offsets=-1, shape=(len(self.ev),) * 2)
        self.stored_kwh = self.soc - previous @ self.soc - arriving * fleet.initial_kwh
        self.lossy = fleet.charge_efficiency * fleet.discharge_efficiency < 1
        self.constraints = [*self._charger(), *self._battery()]
        self.cost = self._own_cost()
        if len(rows):
            self.cost += self._couple(rows)

    def _charger(self) -> list[Any]:
        """p_min ≤ p ≤ p_max and p² + q² ≤ s², with q = 0 where it is not on offer."""
        fleet, cp = self.fleet, self.cp
        limits = [self.p >= fleet.p_min_kw, self.p <= fleet.p_max_kw]
        limits.append(cp.SOC(fleet.inverter_kva, cp.vstack([self.p, self.q]), axis=0))
        return limits if fleet.reactive.all() else [*limits, self.q[~fleet.reactive] == 0]

    def _battery(self) -> list[Any]:
        """min ≤ soc ≤ max, ending at the target or above; each step stores min(η_c·p, p/η_d)·Δ."""
        fleet = self.fleet
        leaving = self.step == fleet.end_step - 1
        limits = [
            self.soc >= np.maximum(fleet.min_kwh, leaving * fleet.target_kwh),
            self.soc <= fleet.max_kwh,
        ]
        if not self.lossy.any():
            return [*limits, self.stored_kwh == self.problem.step_hours * self.p]
        # The convex hull of charging and discharging: under both lines, and over their chord.
        low, high = self._stored(fleet.p_min_kw), self._stored(fleet.p_max_kw)
        chord = (high - low) / np.maximum(fleet.p_max_kw - fleet.p_min_kw, 1e-12)
        limits.append(self.stored_kwh >= low + self.cp.multiply(chord, self.p - fleet.p_min_kw))
        return limits + [self.stored_kwh <= self.cp.multiply(self._gain(x), self.p) for x in (True, False)]

    def _gain(self, charging: np.ndarray | bool) -> np.ndarray:
        fleet = self.fleet
        return self.problem.step_hours * np.where(
            charging, fleet.charge_efficiency, 1 / fleet.discharge_efficiency
        )

    def _stored(self, p_kw: np.ndarray) -> np.ndarray:
        return self._gain(p_kw > 0) * p_kw

    def _own_cost(self) -> Any:
        """Δ·price·p + κp² + reactive_weight·q², and what feeding in earns less than the price."""
        problem, cp = self.problem, self.cp
        cost = problem.step_hours * problem.price[self.step] @ self.p
        cost += problem.kappa * cp.sum_squares(self.p) + problem.reactive_weight * cp.sum_squares(self.q)
        spread = problem.step_hours * (problem.price - problem.feed_in_price)[self.step]
        return cost + spread @ cp.neg(self.p) if spread.any() else cost

    def _couple(self, rows: Rows) -> Any:
        """by_p·P + by_q·Q ≤ bound + slack on the sites' sums. Returns the slack's penalty."""
        problem, cp = self.problem, self.cp
        sites = rows.by_p.shape[1]
        watched = np.flatnonzero(np.isin(self.step, rows.step))
        cells, cell = np.unique((self.step * sites + problem.site[self.ev])[watched], return_inverse=True)
        if not len(cells):
            return 0.0
        gather = sparse.csr_array((np.ones(len(cell)), (cell, watched)), shape=(len(cells), len(self.ev)))
        site_p, site_q = cp.Variable(len(cells)), cp.Variable(len(cells))
        # Rows in kW rather than p.u. keep the solver's tolerances meaningful.
        scale = 1 / np.maximum(np.hypot(rows.by_p, rows.by_q).max(axis=1), 1e-9)
        columns = (rows.step[:, None] * sites + np.arange(sites)).ravel()
        layout = (columns, sites * np.arange(len(rows) + 1))
        by_p, by_q = (
            sparse.csr_array(((scale[:, None] * x).ravel(), *layout), (len(rows), problem.steps * sites))[
                :, cells
            ]
            for x in (rows.by_p, rows.by_q)
        )
        slack = cp.Variable(len(rows), nonneg=True)
        self.constraints += [site_p == gather @ self.p, site_q == gather @ self.q]
        self.constraints.append(by_p @ site_p + by_q @ site_q <= scale * rows.bound + slack)
        # The square shares out what cannot be mended, so that no one step or point takes it all.
        broken_pu = cp.multiply(1 / scale, slack)
        return penalty(problem) * (cp.sum(broken_pu) + cp.sum_squares(broken_pu) / _SHARING_PU)

    def burns_energy(self) -> bool:
        return bool((self._stored(self.p.value) - self.stored_kwh.value)[self.lossy].max(initial=0) > 1e-4)

    def solve(self, solver: str, charging: np.ndarray | None = None) -> None:
        cp, constraints = self.cp, list(self.constraints)
        if charging is not None:
            constraints.append(self.stored_kwh == cp.multiply(self._gain(charging), self.p))
        program = cp.Problem(cp.Minimize(self.cost / self.problem.cost_per_kw), constraints)
        try:
            with warnings.catch_warnings():  # an inaccurate optimum is repaired, then judged by the replay
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                program.solve(solver=solver.upper(), **_SOLVER_OPTIONS[solver])
        except cp.SolverError as error:
            raise SolveError(
                f"{solver} failed on the central problem. Try another controller.solver."
            ) from error
        if program.status not in ("optimal", "optimal_inaccurate"):
            raise SolveError(
                f"{solver} found the central problem {program.status}. Try another controller.solver."
            )
