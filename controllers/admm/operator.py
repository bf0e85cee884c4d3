"""All of ADMM that is not peer to peer: which rows to watch, their step sizes, and when to stop.

The supervisor needs only sums over the fleet. It solves nothing for any agent and hands out no prices.
"""

import math
from dataclasses import replace
from enum import Enum

import numpy as np

from controllers.admm.screening import Rows, Survey, carried_over, no_rows, rows_for
from controllers.local.solver import LocalSolver
from controllers.problem import Problem, Schedule

SCREEN_EVERY = 5
_REVIEW_EVERY = 20
_ROWS_PER_STEP, _ROWS_PER_STEP_OUT_OF_REACH = 4, 12
_STIFFNESS = 2.0
_BOOST, _MAX_BOOST = 1.5, 30.0  # for a row that stayed broken from one review to the next
_GAP = 1e-3  # of the objective: the proven distance from the optimum at which to stop
_MARGIN_COST, _MAX_MARGIN_PU = 4e-4, 5e-4  # bounds are drawn in by what this share of the objective buys
_PATIENCE, _PROGRESS = 80, 0.004  # out of reach, stop after this many iterations without this much progress


class Ending(Enum):
    """Why a round of iterations ended."""

    CONVERGED = "converged"
    OUT_OF_REACH = "limits out of reach"
    LIMIT = "iteration limit"


class Supervisor:
    """Watches over one group of agents, through all rounds."""

    def __init__(self, problem: Problem, mean_degree: float, mixing: float, tolerance_pu: float) -> None:
        self._scale = 2 * mean_degree * _STIFFNESS * mixing**0.3
        self._accuracy_pu = tolerance_pu / 2
        # These two stand for questions that each agent answers from its own data, at prices all know.
        self._cheapest = LocalSolver(problem)
        free = np.zeros(problem.steps)
        self._kindest = LocalSolver(
            replace(problem, price=free, feed_in_price=free, kappa=0, reactive_weight=0)
        )
        self.rows, self.margin_pu = no_rows(problem), 0.0
        self._boost, self._least_excess = np.empty(0), np.empty(0)
        self.begin(problem)

    def begin(self, problem: Problem) -> None:
        """Start a round, with the same rows under the problem's new bounds."""
        self._problem, self.rows = problem, rows_for(problem, self.rows.key)
        self._weight = row_weights(problem, self.rows)
        self._lower_bound, self._out_of_reach, self._worst_total = -math.inf, False, 0.0
        self._least_total, self._progress_total, self._progress_at = math.inf, math.inf, 0
        self.best: Schedule | None = None  # of least violation so far

    @property
    def step_size(self) -> np.ndarray:
        """(M,) c."""
        return 1 / (self._scale * self._weight * self._boost)

    def judge(self, iteration: int, plan: Schedule, survey: Survey, prices: np.ndarray) -> Ending | None:
        """Whether to stop, given the agents' plan and their mean λ̂."""
        self._excess = self.rows.excess(survey.p_kw, survey.q_kvar)
        self._least_excess = np.minimum(self._least_excess, self._excess)
        self._keep_if_best(plan, survey)
        self._worst_total = max(self._worst_total, survey.total_pu)
        # Progress is a share of what is left, or of what was mended where most cannot be.
        scale = min(self._least_total, (self._worst_total - self._least_total) / 2)
        if self._progress_total - self._least_total > max(_PROGRESS * scale, self._accuracy_pu):
            self._progress_total, self._progress_at = self._least_total, iteration
        if self._out_of_reach:
            spent = iteration >= min(self._progress_at + _PATIENCE, self._give_up_at)
            return Ending.OUT_OF_REACH if spent else None
        if survey.violation_pu > self._accuracy_pu and iteration % SCREEN_EVERY != 1:
            return None
        return self.accepts(plan, survey, prices)

    def accepts(self, plan: Schedule, survey: Survey, prices: np.ndarray) -> Ending | None:
        """An ending, if `plan` keeps every limit that it can and is proven to be near the optimum."""
        self._keep_if_best(plan, survey)
        if self._out_of_reach:
            return None
        mended = survey.violation_pu <= self._accuracy_pu
        if not mended and self.rows.excess(survey.p_kw, survey.q_kvar).max(initial=0) > self._accuracy_pu:
            return None
        if not mended and len(survey.worst_keys(self._accuracy_pu, 1)):
            return None
        if not self._near_optimal(plan, prices):
            return None
        self.best = plan  # whatever is still broken lies where no EV is plugged in or can reach
        return Ending.CONVERGED if mended else Ending.OUT_OF_REACH

    def _keep_if_best(self, plan: Schedule, survey: Survey) -> None:
        if survey.total_pu <= self._least_total:
            self._least_total, self.best = survey.total_pu, plan

    def screen(self, iteration: int, plan: Schedule, survey: Survey, prices: np.ndarray) -> None:
        """Add the worst unwatched rows, stiffen those that stay broken, and set the margin."""
        if iteration % _REVIEW_EVERY == 1:
            self._review(iteration, prices)
        per_step = _ROWS_PER_STEP_OUT_OF_REACH if self._out_of_reach else _ROWS_PER_STEP
        old, found = self.rows.key, survey.worst_keys(self._accuracy_pu / 2, per_step)
        if not np.isin(found, old).all():
            self.watch(np.append(old, found))
        affordable = _MARGIN_COST * self._money(plan) / max(float(prices.sum()), 1e-300)
        # Rows out of reach have prices without end, which must not deny the other rows their margin.
        self.margin_pu = _MAX_MARGIN_PU if self._out_of_reach else min(_MAX_MARGIN_PU, affordable)

    def watch(self, keys: np.ndarray) -> None:
        """Turn to the rows that `keys` name."""
        old, self.rows = self.rows.key, rows_for(self._problem, keys)
        self._weight = row_weights(self._problem, self.rows)
        self._boost = carried_over(self._boost, old, self.rows.key, 1.0)
        self._least_excess = carried_over(self._least_excess, old, self.rows.key, -math.inf)

    def _review(self, iteration: int, prices: np.ndarray) -> None:
        stuck = self._least_excess > self._accuracy_pu
        suspects = (stuck * self._excess, stuck * prices, prices) if stuck.any() else ()
        if not self._out_of_reach and any(map(self._unreachable, suspects)):
            self._out_of_reach, self._progress_at = True, iteration
            self._give_up_at = iteration + 10 * _PATIENCE
        self._boost = np.where(stuck, np.minimum(self._boost * _BOOST, _MAX_BOOST), self._boost)
        self._least_excess = np.full(len(stuck), math.inf)

    def _money(self, plan: Schedule) -> float:
        """The objective's size, or a little of the turnover where costs and earnings cancel."""
        problem = self._problem
        turnover = problem.cost_per_kw * float(abs(plan.p_kw).sum() + problem.fleet.inverter_kva.mean())
        return max(abs(problem.objective(plan.p_kw, plan.q_kvar)), 0.003 * turnover)

    def _answer(
        self, solver: LocalSolver, per_kw: np.ndarray, per_kvar: np.ndarray
    ) -> tuple[Schedule, np.ndarray]:
        """What the agents would do at these (S, T) charges, and the rows' excess if they did."""
        problem = self._problem
        plan = solver.at_prices(per_kw[problem.site], per_kvar[problem.site])
        return plan, self.rows.excess(problem.at_sites(plan.p_kw), problem.at_sites(plan.q_kvar))

    def _near_optimal(self, plan: Schedule, prices: np.ndarray) -> bool:
        """By weak duality, the Lagrangian's minimum at any λ ≥ 0 lies under the optimum."""
        problem = self._problem
        reply, excess = self._answer(self._cheapest, *self.rows.charges(prices, problem.steps))
        self._lower_bound = max(
            self._lower_bound, problem.objective(reply.p_kw, reply.q_kvar) + prices @ excess
        )
        return problem.objective(plan.p_kw, plan.q_kvar) - self._lower_bound <= _GAP * self._money(plan)

    def _unreachable(self, weights: np.ndarray) -> bool:
        """Farkas: if a weighted mean of rows is broken when all EVs do their utmost, some row must be."""
        per_kw, per_kvar = self.rows.charges(weights, self._problem.steps)
        size = max(float(np.hypot(per_kw, per_kvar).max()), 1e-300)
        _, excess = self._answer(self._kindest, per_kw / size, per_kvar / size)
        return bool(weights @ excess > self._accuracy_pu * weights.sum())


def row_weights(problem: Problem, rows: Rows) -> np.ndarray:
    """(M,): 1/(2cd), up to a constant. It makes a row's penalty about as curved as an EV's own cost.

    A row that few EVs can move gets more weight, and rows that point the same way share theirs.
    """
    plugged = problem.at_sites(1.0 * problem.available).T[rows.step]
    reach = rows.by_p**2 + rows.by_q**2
    total = np.maximum((plugged * reach).sum(axis=1), 1e-30)
    typical = np.sqrt(np.maximum((plugged * reach**2).sum(axis=1), 1e-60) / len(problem.fleet))
    direction = np.hstack([rows.by_p, rows.by_q]) * np.tile(np.sqrt(plugged / total[:, None]), 2)
    alike = [
        ((same @ same.T) ** 2).sum(axis=1)
        for same in np.split(direction, np.flatnonzero(np.diff(rows.step)) + 1)
    ]
    # Between the curvature of wear and the price spread over the inverter's range.
    slope = problem.cost_per_kw / float(np.median(problem.fleet.inverter_kva))
    return math.sqrt(max(problem.kappa, 5e-4 * slope) * slope) / (
        typical * np.maximum(np.concatenate(alike), 1)
    )
