"""Every EV's own problem, with the state that warms each solve from the last."""

from dataclasses import replace

import numpy as np

from controllers.admm.screening import Rows, no_rows
from controllers.errors import SolveError
from controllers.local import kernel
from controllers.problem import Problem, Schedule


class LocalSolver:
    """Solves the N local problems side by side. No EV's result depends on another's data."""

    def __init__(self, problem: Problem) -> None:
        fleet, self._problem = problem.fleet, problem
        columns = (
            *(fleet.initial_kwh, fleet.target_kwh, fleet.min_kwh, fleet.max_kwh),
            *(fleet.p_min_kw, fleet.p_max_kw, fleet.inverter_kva),
            *(fleet.charge_efficiency, fleet.discharge_efficiency, fleet.reactive),
        )
        self._evs = np.column_stack(columns).astype(float)
        self._stays = np.column_stack([fleet.first_step, np.maximum(fleet.end_step, fleet.first_step)])
        self._steps = np.zeros((len(fleet), problem.steps, kernel.STEP_COLUMNS))
        # With no curvature at all, power would jump with the value of energy and have no root.
        self._kappa = max(problem.kappa, 1e-7 * problem.cost_per_kw)
        self._charge(0.0, 0.0)

    def _charge(self, per_kw: np.ndarray | float, per_kvar: np.ndarray | float) -> None:
        problem = self._problem
        self._steps[:, :, kernel.BUY] = problem.step_hours * problem.price + per_kw
        self._steps[:, :, kernel.SELL] = problem.step_hours * problem.feed_in_price + per_kw
        self._steps[:, :, kernel.TILT_Q] = per_kvar * problem.fleet.reactive[:, None]

    def against_rows(
        self, rows: Rows, offset: np.ndarray, row_weight: np.ndarray, ev_weight: np.ndarray, cap: float
    ) -> Schedule:
        """Minimise own cost + ½·Σ weight·max(0, Γp + Ξq + offset)². Overwrites `offset` (N, M) with λ."""
        problem = self._problem
        weights = (float(problem.step_hours), float(self._kappa), float(problem.reactive_weight), float(cap))
        solved = kernel.solve_fleet(
            self._evs,
            self._stays.astype(np.int64),
            self._steps,
            weights,
            problem.site.astype(np.int64),
            *rows.by_site,
            np.searchsorted(rows.step, np.arange(problem.steps + 1)),
            row_weight,
            ev_weight,
            offset,
        )
        if not solved.all():
            failed = np.flatnonzero(~solved)
            raise SolveError(
                f"The local problem of {len(failed)} EVs could not be solved, the first being number "
                f"{failed[0] + 1} of the fleet. Check its figures, or try the central controller."
            )
        return Schedule(self._steps[:, :, kernel.P].copy(), self._steps[:, :, kernel.Q].copy())

    def at_prices(self, per_kw: np.ndarray | float = 0.0, per_kvar: np.ndarray | float = 0.0) -> Schedule:
        """Each EV's optimum with no rows, when it pays these (N, T) charges on top of the tariff."""
        count = len(self._evs)
        self._charge(per_kw, per_kvar)
        try:
            return self.against_rows(
                no_rows(self._problem), np.empty((count, 0)), np.empty(0), np.ones(count), 1
            )
        finally:
            self._charge(0.0, 0.0)


def nearest_feasible(problem: Problem, p_kw: np.ndarray, q_kvar: np.ndarray) -> Schedule:
    """The schedule closest to (p, q) that keeps every EV's own limits."""
    free = np.zeros(problem.steps)
    distance = replace(problem, price=free, feed_in_price=free, kappa=0.5, reactive_weight=0.5)
    return LocalSolver(distance).at_prices(-p_kw, -q_kvar)


def centred_q(problem: Problem, rows: Rows, offset: np.ndarray, best: Schedule) -> Schedule:
    """Where reactive power is free, every q that breaks none of an EV's rows is optimal. Take the middle one.

    An interior-point solver, as in the paper, does much the same. Every step must have rows.
    """
    by_p, by_q = (x[problem.site] for x in rows.by_site)
    room = -offset - by_p * best.p_kw[:, rows.step]
    edge = np.divide(room, by_q, out=np.zeros_like(room), where=by_q != 0)
    starts = np.searchsorted(rows.step, np.arange(problem.steps))
    rim = np.sqrt(np.maximum(problem.fleet.inverter_kva[:, None] ** 2 - best.p_kw**2, 0))
    low = np.maximum(np.maximum.reduceat(np.where(by_q < 0, edge, -np.inf), starts, axis=1), -rim)
    high = np.minimum(np.minimum.reduceat(np.where(by_q > 0, edge, np.inf), starts, axis=1), rim)
    free = (low < high) & problem.available & problem.fleet.reactive[:, None]
    return Schedule(best.p_kw, np.where(free, (low + high) / 2, best.q_kvar))
