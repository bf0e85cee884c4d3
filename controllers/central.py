"""The whole problem in one cvxpy solve: the reference that the decentralised controllers are judged by."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from controllers.admm.operator.easing import Proof
from controllers.errors import SolveError
from controllers.local.solver import nearest_feasible
from controllers.problem.constraints import (
    IMMOVABLE_PU,
    KEYS_PER_STEP,
    Evaluation,
    existing_pu,
    rows_for,
    total_pu,
    unpacked,
)
from controllers.problem.statement import Problem
from controllers.rules.open_loop import price_only
from controllers.schedule import Schedule, as_kva, from_kva

_NEAR_PU = 2e-3  # rows this close to their bound are taken along, to save a solve
_ROWS_PER_STEP = 12
_SHARING_PU = 0.002
_PENALTY_TIMES_COST = 300  # far above what a limit that can be kept is worth, so only the others give way
_HARM_TIMES_PENALTY = 30
_MAX_SOLVES = 40
_SOLVER_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {"max_threads": 1},
    "scs": {"eps_abs": 1e-5, "eps_rel": 1e-5, "max_iters": 50_000},
}


class Central:
    """Adds rows until no limit of the linear model is broken. Keeps its rows for the next round."""

    def __init__(self, solver: str = "clarabel", tolerance_pu: float = 1e-4) -> None:
        self._solver, self._accuracy_pu = solver, tolerance_pu / 4
        self._keys, self._start = np.empty(0, np.int64), 0
        self._last: Schedule | None = None
        self.proof: Proof | None = None  # of harm that the last problem could not avoid

    def turn_to(self, start: int) -> None:
        """The next problem begins at this step, and may have other EVs."""
        keys = self._keys - (start - self._start) * KEYS_PER_STEP
        self._keys, self._last, self._start = keys[keys >= 0], None, start

    def __call__(self, problem: Problem) -> Schedule:
        plugged_kva = problem.at_sites(problem.available * problem.fleet.inverter_kva[:, None])
        evaluation = Evaluation(problem.limits, problem.at_sites(as_kva(self._last or price_only(problem))))
        self._keys = self._keys[unpacked(self._keys)[1] < len(problem.limits) - bool(problem.region)]
        anchor, fixed = self._last, [x.reach(plugged_kva) <= IMMOVABLE_PU for x in problem.limits]

        def worst_keys(excesses: list[np.ndarray], above_pu: float, **options: float) -> np.ndarray:
            movable = [np.where(y, -np.inf, x) for x, y in zip(excesses, fixed, strict=True)]
            return evaluation.worst_keys(movable, plugged_kva, above_pu, _ROWS_PER_STEP, **options)

        for solves in range(_MAX_SOLVES):
            near = worst_keys(evaluation.excess, -_NEAR_PU, alike=0.995)
            harmed = worst_keys(evaluation.harm(), self._accuracy_pu, alike=0.995)
            self._keys = keys = np.union1d(self._keys, np.append(near, harmed))
            self._last, self.proof = _solve(problem, keys, anchor, self._solver, self._accuracy_pu)
            before, evaluation = evaluation, Evaluation(problem.limits, problem.at_sites(as_kva(self._last)))
            allowed_pu = self._accuracy_pu + (self.proof.harm_pu if self.proof else 0)
            if not np.isin(worst_keys(evaluation.harm(), allowed_pu), keys).all():
                continue
            giving_way = evaluation.beyond(keys).max(initial=0) > 4 * self._accuracy_pu
            if (
                giving_way
                and solves
                and math.isclose(total_pu(evaluation.excess), total_pu(before.excess), rel_tol=0.015)
            ):
                break  # limits are out of reach, and more rows only trade one violation for another
            if np.isin(worst_keys(evaluation.excess, self._accuracy_pu), keys).all():
                break
        assert self._last
        return self._last


def _solve(
    problem: Problem, keys: np.ndarray, anchor: Schedule | None, solver: str, accuracy_pu: float
) -> tuple[Schedule, Proof | None]:
    """Under these rows: the least worst harm, then the most mending, then the least cost."""
    kva, proof = np.zeros(problem.available.shape, complex), None
    if not problem.available.any():
        return from_kva(kva), proof
    model, held = _Model(problem, keys, anchor), []
    model.solve(solver, model.cost)
    if len(keys) and model.harm_pu.value.max() > accuracy_pu:
        worst_pu = model.cp.Variable(nonneg=True)
        under = model.harm_pu <= worst_pu
        model.solve(solver, worst_pu * model.typical_scale, [under])
        if worst_pu.value > accuracy_pu:
            proof = Proof(keys, under.dual_value.clip(0), float(worst_pu.value))
        held = [model.harm_pu <= float(worst_pu.value) + accuracy_pu / 2]
        model.solve(solver, model.cost, held)
    if model.burns_energy():
        # The relaxation charges and discharges at once. Hold each step to its net direction.
        model.solve(solver, model.cost, [model.one_way(model.stored_kwh.value >= 0)])
    kva[problem.available] = model.p.value + 1j * model.q.value
    # Solvers keep constraints only to their tolerance; the batteries must keep them exactly.
    return from_kva(nearest_feasible(problem, kva)), proof


def _penalty(problem: Problem) -> float:
    """The cost of one p.u. of violation in one row."""
    own_pu_per_kw = np.hypot(problem.voltage.r, problem.voltage.x).max(axis=0, initial=0) / 2
    return (
        _PENALTY_TIMES_COST * problem.cost_per_kw / max(float(np.median(own_pu_per_kw[problem.site])), 1e-7)
    )


class _Model:
    """One variable for each plugged-in step of each EV."""

    def __init__(self, problem: Problem, keys: np.ndarray, anchor: Schedule | None) -> None:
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
        cost = self._own_cost() + (self._couple(keys) if len(keys) else 0)
        if anchor and problem.tether is not None:
            root, held = np.sqrt(problem.tether[self.step] / 2), as_kva(anchor)[problem.available]
            cost += sum(
                cp.sum_squares(cp.multiply(root, x - y))
                for x, y in ((self.p, held.real), (self.q, held.imag))
            )
        self.cost = cost / problem.cost_per_kw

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

    def _couple(self, keys: np.ndarray) -> Any:
        """by_p·P + by_q·Q ≤ bound + slack on the sites' sums. Returns the slack's penalty."""
        problem, cp = self.problem, self.cp
        sites, step = problem.voltage.r.shape[1], unpacked(keys)[0]
        by_site, bound = rows_for(problem.limits, keys, sites)
        watched = np.flatnonzero(np.isin(self.step, step))
        cells, cell = np.unique((self.step * sites + problem.site[self.ev])[watched], return_inverse=True)
        gather = sparse.csr_array((np.ones(len(cell)), (cell, watched)), shape=(len(cells), len(self.ev)))
        site_p, site_q = cp.Variable(len(cells)), cp.Variable(len(cells))
        # Rows in kW rather than p.u. keep the solver's tolerances meaningful.
        scale = 1 / np.maximum(abs(by_site).max(axis=1), 1e-9)
        columns = (step[:, None] * sites + np.arange(sites)).ravel()
        layout = (columns, sites * np.arange(len(keys) + 1))
        by_p, by_q = (
            sparse.csr_array(((scale[:, None] * x).ravel(), *layout), (len(keys), problem.steps * sites))[
                :, cells
            ]
            for x in (by_site.real, by_site.imag)
        )
        unmended, harm = (cp.Variable(len(keys), nonneg=True) for _ in range(2))
        self.constraints += [site_p == gather @ self.p, site_q == gather @ self.q]
        self.constraints.append(by_p @ site_p + by_q @ site_q <= scale * bound + unmended + harm)
        self.constraints.append(unmended <= scale * (existing := existing_pu(problem.limits, keys)))
        unmended_pu, self.harm_pu = (cp.multiply(1 / scale, x) for x in (unmended, harm))
        self.typical_scale = float(np.median(scale))
        # The square shares out what cannot be mended, so that no one step or point takes it all.
        shared = cp.sum(unmended_pu) + cp.sum_squares(unmended_pu) / _SHARING_PU
        ahead = _HARM_TIMES_PENALTY if existing.any() else 1  # a needlessly steep penalty costs accuracy
        return _penalty(problem) * (shared + ahead * cp.sum(self.harm_pu))

    def burns_energy(self) -> bool:
        return bool((self._stored(self.p.value) - self.stored_kwh.value)[self.lossy].max(initial=0) > 1e-4)

    def one_way(self, charging: np.ndarray) -> Any:
        return self.stored_kwh == self.cp.multiply(self._gain(charging), self.p)

    def solve(self, solver: str, cost: Any, further: Sequence[Any] = ()) -> None:
        cp = self.cp
        program = cp.Problem(cp.Minimize(cost), [*self.constraints, *further])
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
