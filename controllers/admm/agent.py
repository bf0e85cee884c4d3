"""The five steps of Communication-Censored ADMM, for all agents side by side.

Row n of every array belongs to agent n. Only the channel carries anything from one row to another.
"""

from functools import partial

import numpy as np

from controllers.admm.censoring import Censor
from controllers.admm.screening import Rows, carried_over, no_rows, penalty
from controllers.links.channel import Channel, Traffic
from controllers.local.solver import LocalSolver, centred_q, nearest_feasible
from controllers.problem import Problem, Schedule

_CAP_TIMES_PENALTY = 100  # λ stays bounded, but limits out of reach are shared out by least squares first
_RECENCY = 6  # in the running mean, the plan of iteration k weighs about k⁵


class Agents:
    """N agents that agree on the multipliers λ of M coupling rows."""

    def __init__(self, problem: Problem, channel: Channel, censor: Censor, all_rows: bool = False) -> None:
        self._problem, self._q_is_free = problem, all_rows and problem.reactive_weight == 0
        self.channel, self.censor = channel, censor
        self._solver = LocalSolver(problem)
        self._cap = _CAP_TIMES_PENALTY * penalty(problem)
        self.rows = no_rows(problem)
        self.plan = self._solver.at_prices()
        self._mean = np.array([self.plan.p_kw, self.plan.q_kvar])
        self.multiplier = np.empty((len(problem.fleet), 0))  # (N, M) λ
        self.dual = np.empty((len(problem.fleet), 0))  # (N, M) ν
        self.step_size = np.empty(0)  # (M,) c

    def watch(self, rows: Rows, step_size: np.ndarray, level: bool = True) -> None:
        """Turn to these rows. Those already watched keep their state, and the others start at λ = 0.

        With `level`, a new row's ν is the agent's own load on it less the mean, which the row's violation
        tells. All then begin by asking the same price. Otherwise ν starts at 0, as in the paper.
        """
        if not np.array_equal(rows.key, self.rows.key):
            load = rows.load(self._problem.site, self.plan)
            first_dual = load - load.mean(axis=0) if level else 0.0
            self.dual = carried_over(self.dual, self.rows.key, rows.key, first_dual)
            self.channel.watch(self.rows.key, rows.key, load)
        self.rows, self.step_size = rows, step_size

    def iterate(self, iteration: int, margin_pu: float = 0.0) -> Traffic:
        """One iteration, against bounds drawn in by `margin_pu`."""
        c, channel, degree = self.step_size, self.channel, self.channel.degree[:, None]
        # 1. a = −w/N − ν + c·Σₘ(λ̂ₙ + λ̂ₘ)
        offset = c * (degree * channel.announced + channel.heard) - self.dual
        offset -= (self.rows.bound - margin_pu) / len(degree)
        channel.expect(offset, c, self._cap)
        # 2. (p, q) minimise own cost + ‖max(0, Γp + Ξq + a)‖² / (4cd)
        # 3. λ = max(0, Γp + Ξq + a) / (2cd), which the solver writes over its copy of a
        self.multiplier = offset.copy()
        best = self._solver.against_rows(
            self.rows, self.multiplier, 1 / (2 * c), 1 / channel.degree, self._cap
        )
        if self._q_is_free:
            best = centred_q(self._problem, self.rows, offset, best)
        # 4. Broadcast λ, unless the neighbours' idea of it is close enough.
        speaking = self.censor.speaking(iteration, self.multiplier - channel.announced, c)
        traffic = channel.deliver(
            self.multiplier, partial(self.rows.load, self._problem.site, best), speaking, c
        )
        # 5. ν += c·Σₘ(λ̂ₙ − λ̂ₘ)
        self.dual += c * (degree * channel.announced - channel.heard) + channel.dual_repair
        if channel.silence_keeps_plan:
            np.copyto(best.p_kw, self.plan.p_kw, where=~speaking[:, None])
            np.copyto(best.q_kvar, self.plan.q_kvar, where=~speaking[:, None])
        self.plan = best
        self._mean += (
            (np.array([best.p_kw, best.q_kvar]) - self._mean) * _RECENCY / (iteration + _RECENCY - 1)
        )
        return traffic

    def mean_plan(self) -> Schedule:
        """Each agent's running mean over this round. Plans circle the optimum, and their mean nears it."""
        p_kw, q_kvar = self._mean.copy()
        fleet = self._problem.fleet
        if (
            fleet.charge_efficiency * fleet.discharge_efficiency < 1
        ).any():  # a mean loses less, so may overfill
            return nearest_feasible(self._problem, p_kw, q_kvar)
        return Schedule(p_kw, q_kvar)
