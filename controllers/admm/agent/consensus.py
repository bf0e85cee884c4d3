"""The consensus form, as in the paper. A broadcast is a change in λ, and silence means that λ̂ stands."""

import numpy as np
from scipy import sparse

from controllers.admm.agent.batch import Batch
from controllers.admm.agent.censoring import Censor
from controllers.admm.agent.repair import Repair
from controllers.admm.agent.steps import Exchange
from controllers.admm.messages import multipliers
from controllers.admm.messages.downlink import Rows, with_tail
from controllers.links.wire import Kind, frames_of
from controllers.local.solver import Hinge, NetworkTerms, centred_q, nearest_feasible
from controllers.problem.coupling import Coupling

_RECENCY = 6  # in the running mean, the k-th plan since the last poll weighs about k⁵


class Consensus:
    """A `Form` in which each agent has its own λ, and hears its neighbours alone."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._count = batch, batch.medium.graph.count
        self._degree = batch.medium.graph.degree[batch.places, None].astype(float)
        self._plan, self._mean, self._averaged = batch.last_sent.copy(), batch.last_sent.copy(), 0

    def take(self, rows: Rows, coupling: Coupling) -> None:
        """A new row's ν is the agent's own load on it less the mean, so that all begin at the same price.

        With all rows watched from the start, ν is 0, as in the paper.
        """
        batch = self._batch
        if rows.opens:
            self._announced, self._heard, self._dual = np.empty((3, len(batch.places), 0))  # λ̂ₙ, Σₘλ̂ₘ, ν
            self._c, self._bound = np.empty((2, 0))
            self._penalty, self._slack = rows.penalty, np.zeros((len(batch.places), 0))
            self._sequence = np.zeros(len(batch.places), np.int64)
            self._repair = Repair(batch) if batch.rules.loss_probability else None
        self._rows, old, count = coupling, len(self._c), len(coupling)
        self._c, self._bound = (
            with_tail(self._c, rows.step_size, count),
            with_tail(self._bound, rows.bound, count),
        )
        if self._repair:
            self._repair.turn_to(self._c)
        if count > old:
            price = np.tile(with_tail(np.empty(0), rows.prices, count - old), (len(batch.places), 1))
            mean_load = (with_tail(np.empty(0), rows.excess, count - old) + self._bound[old:]) / self._count
            dual = coupling.only(np.arange(old, count)).own_load(batch.site, batch.last_sent) - mean_load
            self._dual = np.hstack([self._dual, dual * (price.any() or not batch.rules.all_rows)])
            self._announced = np.hstack([self._announced, price])
            self._heard = np.hstack([self._heard, self._degree * price])
            self._slack = np.hstack([self._slack, np.zeros(price.shape)])
        self.multiplier = self._announced  # λ
        groups, self._group = np.unique(coupling.group * coupling.steps + coupling.step, return_inverse=True)
        self._linear = self._penalty.linear[groups // coupling.steps]
        self._quadratic = self._count * self._penalty.quadratic[groups // coupling.steps]
        self._weights = sparse.csr_array(
            (1 / (2 * self._c), (np.arange(count), self._group)), (count, len(groups))
        )

    def in_turn(self, iteration: int) -> np.ndarray:
        """All, always."""
        return np.arange(len(self._plan))

    def terms(self, agents: np.ndarray) -> NetworkTerms:
        """a = −w/N − ν + c·Σₘ(λ̂ₙ + λ̂ₘ), less the agent's share of each slack."""
        offset = self._c * (self._degree * self._announced + self._heard) - self._dual
        offset -= self._bound / self._count + self._slack
        self._hinge = Hinge(self._rows, 1 / (2 * self._c), 1 / self._degree[:, 0], offset)
        return NetworkTerms(hinge=self._hinge)

    def best(self, agents: np.ndarray, terms: NetworkTerms) -> np.ndarray:
        """(p, q) minimise own cost + ‖max(0, Γp + Ξq + a)‖² / (4cd)."""
        batch = self._batch
        self._plan = batch.solver.against(terms, agents)
        if batch.rules.all_rows and batch.charging.reactive_weight == 0 and batch.solver.residual is None:
            self._plan = centred_q(batch.charging, batch.site, self._hinge, self._plan)
        self._averaged += 1
        self._mean += (self._plan - self._mean) * (_RECENCY / (self._averaged + _RECENCY - 1))
        return self._plan

    def innovation(self, agents: np.ndarray, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """λ − λ̂ with λ = max(0, Γp + Ξq + a) / (2cd).

        Its size is the paper's, or that in which ADMM contracts.
        """
        excess = self._rows.own_load(self._batch.site, best) + self._hinge.offset + self._slack
        self._slack = self._share_of_slack(excess)
        residual = self._batch.solver.residual
        residual = np.maximum(excess - self._slack, 0) if residual is None else residual
        self.multiplier = residual * self._hinge.row_weight / self._degree
        change = self.multiplier - self._announced
        return change, np.sqrt((change**2 * (1 if self._batch.rules.gamma else self._c)).sum(axis=1))

    def _share_of_slack(self, excess: np.ndarray) -> np.ndarray:
        """(n, M) σ ≥ 0, at which a group's λ add up to the penalty's slope at N·σ.

        Newton's method ends exactly.
        """
        slack = np.zeros(excess.shape)
        while True:
            active = excess > slack
            surplus = (excess * active) @ self._weights - self._linear * self._degree
            if not (surplus > 0).any():
                return slack
            root = (surplus / (active @ self._weights + self._quadratic * self._degree))[:, self._group]
            if (root <= slack).all():
                return slack
            slack = np.maximum(slack, root)

    def exchange(self, speakers: np.ndarray, innovation: np.ndarray, censor: Censor) -> Exchange:
        """λ̂ moves by what the message decodes to, for speaker and listeners alike."""
        batch, exact, count = self._batch, self._batch.rules.exact, len(self._c)
        unit = multipliers.unit(self._c, exact)
        self._sequence[speakers] += 1
        said = multipliers.encode(batch.numbers[speakers], self._sequence[speakers], innovation / unit, exact)
        self._announced[speakers] += multipliers.decode(frames_of(said), count, exact) * unit
        if self._repair:
            yield from self._repair.exchange(said, self._sequence, self._heard, self._dual)
            return
        on_air = (yield said)[0].of(Kind.MULTIPLIERS)
        changes = multipliers.decode(on_air, count, exact) * unit
        self._heard += batch.medium.graph.heard_sum(batch.places, batch.medium.places(on_air.sender), changes)

    def update(self) -> None:
        """ν += c·Σₘ(λ̂ₙ − λ̂ₘ)."""
        self._dual += self._c * (self._degree * self._announced - self._heard)

    def offer(self, mean: bool) -> np.ndarray:
        """Plans circle the optimum, and their mean nears it. Asking for the mean starts a new one."""
        if not mean:
            return self._plan
        charging, self._averaged = self._batch.charging, 0
        lossy = charging.fleet.charge_efficiency * charging.fleet.discharge_efficiency < 1
        # A mean loses less energy than the plans did, so it may overfill the battery.
        return (
            np.where(lossy[:, None], nearest_feasible(charging, self._mean), self._mean)
            if lossy.any()
            else self._mean
        )

    def prices(self, agents: np.ndarray) -> np.ndarray:
        """The mean of λ̂ around each."""
        return ((self._announced + self._heard) / (1 + self._degree))[agents]
