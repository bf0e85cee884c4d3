"""All of ADMM that is not peer to peer: which limits to watch, and when to stop.

The operator holds the grid model and the public tariff. It solves nothing for any agent.
"""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from controllers.admm.agent.censoring import share_in_turn
from controllers.admm.messages.downlink import Poll, Rows, with_tail
from controllers.admm.operator import penalty_parameter as tuning
from controllers.admm.operator.channel import Channel
from controllers.admm.operator.easing import Easing, Stall, broken_sums
from controllers.admm.operator.working_set import WorkingSet
from controllers.problem.constraints import Evaluation, every_voltage_key, total_pu, worst_pu
from controllers.problem.limits import Limits

# Where plans are overheard a review costs nothing. Elsewhere it is a poll, so it is rare and adds more rows.
_REVIEW_EVERY, _ADAPT_EVERY, _ROWS_PER_REVIEW = 5, 15, 4
_FIRST_POLL, _POLL_GROWTH, _ROWS_PER_POLL = 12, 0.2, 8
_NEAR_PU = 0.01  # a poll adds rows this close to their bound too, and a new round keeps them
_GAP = 1.3e-3  # of the energy cost: the proven distance from the optimum at which to stop
_MARGIN_COST, _MAX_MARGIN_PU = 7e-4, 1.5e-3  # bounds are drawn in by what this share of the cost buys
_MARGIN_OF_REACH, _MARGIN_FLOOR = 0.015, 0.2
# That distance and share grow with iterations × rows beyond these two's product, and steeply in a long round.
_PATIENT, _MANY_ROWS = 300, 1000
_LONG = 900
_OF_MODEL_ERROR = 0.25  # the violation that is accepted grows too, up to this share of the model's error
_HOPELESS = 2.0  # times that patience: where limits have given way, it then grows without bound
_YIELDING_LAXITY = 30.0  # and they are this much larger where limits give way, since cost then comes last
_DEAREST = 10.0  # times that: the most that is carried into a new round
_WORTH_MENDING = 5.0  # times the dearest tariff, once not all can be mended
_FIRST_THRESHOLD = 0.1  # of a typical inverter's rating


class Ending(Enum):
    """Why a round of iterations ended."""

    CONVERGED = "converged"
    OUT_OF_REACH = "limits out of reach"
    LIMIT = "iteration limit"


@dataclass(frozen=True)
class Brief:
    """All that the operator is given for a round: the part of a problem that has no EV in it."""

    limits: tuple[Limits, ...]
    tariff: np.ndarray  # (T,) per kW
    tether: np.ndarray | None
    model_error_pu: float
    slack_pu: np.ndarray | None


class Operator:
    """Leads one fleet through all rounds: `begin`, `review` after each iteration, and `end`."""

    def __init__(self, channel: Channel, tolerance_pu: float, step_size: float | None) -> None:
        self._channel, self._registry, self._accuracy_pu, self._given_c = (
            channel,
            channel.registry,
            tolerance_pu / 2,
            step_size,
        )
        self.watch, self._springs = (
            WorkingSet(channel.rules.exact),
            tuning.Springs(channel.rules.horizon_steps, share_in_turn(channel.rules)),
        )
        self._prices, self._boost = np.empty((2, 0))
        self._tariffs = np.zeros(channel.rules.horizon_steps)  # as far as they have been seen
        self._slack: list[np.ndarray] | None = None
        self.easing: Easing | None = None

    def begin(self, brief: Brief) -> None:
        """Start a round, from the last round's rows and prices."""
        limits, self._brief = brief.limits, brief
        registry, watch = self._registry, self.watch
        self._tariff, self._evaluation = brief.tariff, Evaluation(limits, registry.site_kva)
        self._tariffs[registry.window], past = brief.tariff, slice(registry.window.start)
        self._spent = float(
            registry.kept[registry.roster.members, past].real.sum(axis=0) @ self._tariffs[past]
        )
        old, self._proven_before = watch.carried_keys(registry), bool(self.easing and self.easing.proof)
        self.easing = self._easing = Easing(
            self._evaluation, registry.plugged_kva, self._slack if watch.same_window(registry) else None
        )
        if self._channel.rules.all_rows:
            keys = every_voltage_key(*self._evaluation.excess[0].shape)
        else:
            alive = (old >= 0) & self._easing.movable(old.clip(0))
            alive[alive] = (self._prices[alive] > 0) | (self._evaluation.beyond(old[alive]) > -_NEAR_PU)
            keys = np.union1d(old[alive], self._worst_keys(self._easing.excess(self._evaluation)))
        message = watch.begin(limits, registry, keys if len(registry.active) else keys[:0])
        _, was, now = np.intersect1d(old, watch.keys, return_indices=True)
        prices, boost = np.zeros(len(watch.keys)), np.ones(len(watch.keys))
        prices[now], boost[now] = self._prices[was], self._boost[was]
        self._prices, self._boost, self._last_excess = (
            self._cut(prices, _DEAREST) if self._easing.yielding else prices,
            boost,
            np.empty(0),
        )
        self._laxity = _YIELDING_LAXITY if self._easing.yielding else 1.0
        if self._easing.yielding:
            self._springs.soften()
        self._rough_pu = max(_OF_MODEL_ERROR * brief.model_error_pu, self._accuracy_pu)
        self._tether = np.empty(0) if brief.tether is None else brief.tether
        self._open(message, 0)

    def _open(self, message: Rows, iteration: int) -> None:
        """Set the agents going from the present plans and prices."""
        registry, rows = self._registry, self.watch.coupling
        self._prices = with_tail(self._prices, np.empty(0), len(rows))
        self._stall = Stall(self._accuracy_pu, self._prices, iteration)
        self._due, self._adapted_at, self._prove_from = iteration + self._gap_after(0), iteration, 0.0
        if self._channel.dual_update:
            self._springs.mark(registry, rows, self._prices)
        threshold, tether = _FIRST_THRESHOLD * registry.typical_kva, self._tether.astype(np.float32)
        self._send(replace(message, opens=True, threshold=threshold, tether=tether), whole=True)

    def review(self, iteration: int, may_stop: bool) -> Ending | None:
        """When a review is due: stop, or else ease what cannot be kept, add rows and adapt step sizes."""
        channel, easing, watching = self._channel, self._easing, len(self.watch.keys) > 0
        if (watching and iteration < self._due) or (channel.rules.all_rows and not may_stop):
            return None
        self._due, self._prices = iteration + self._gap_after(iteration), channel.prices()
        overdue, crowd = iteration / _PATIENT, len(self.watch.keys) / _MANY_ROWS
        self._laxity = max(
            overdue * crowd, (iteration / _LONG) ** 3, _YIELDING_LAXITY if easing.yielding else 1
        )
        overdue *= max(crowd, 1)
        regret = None if watching else 0.0
        if watching and not channel.dual_update:
            regret = channel.regret(self._prices, 0.1 * _GAP * self._money())
        self._look()
        if easing.yielding:
            dearness = self._dearness(self._prices * easing.mending(self.watch.keys))
            easing.follow(self._evaluation, _MAX_MARGIN_PU, dearness, iteration)
        eased = easing.excess(self._evaluation)
        hopeless = easing.yielding and overdue > _HOPELESS
        enough_pu = max(
            self._accuracy_pu, self._rough_pu * (overdue - 1 if hopeless else min(overdue, 1)) ** 3
        )
        slack_pu = 0.0 if self._brief.slack_pu is None else self._brief.slack_pu / 2
        if worst_pu([x - slack_pu for x in eased]) <= enough_pu or not len(self._registry.active):
            # Where limits have given way their prices have no bound, so there is nothing to prove.
            if may_stop and (easing.yielding or self._near_optimal(iteration, regret)):
                return (
                    Ending.CONVERGED
                    if worst_pu(self._evaluation.excess) <= enough_pu
                    else Ending.OUT_OF_REACH
                )
        elif watching:
            stalled = self._stall.stalled(iteration, total_pu(eased), self._prices)
            untested = not easing.yielding or (self._proven_before and not easing.proof)
            due = stalled or (untested and self._stall.suspect(iteration, self._dearness(self._prices).max()))
            if due and self._gives_way(iteration, stalled):
                self._open(self.watch.add(self._worst_keys(easing.excess(self._evaluation))), iteration)
                return None
        adapted = watching and self._adapt(iteration)
        new = (
            self.watch.add(self._worst_keys(eased))
            if len(self._registry.active) and not channel.rules.all_rows
            else Rows()
        )
        if adapted or easing.yielding or len(new.step):
            self._send(new, whole=adapted or easing.yielding)
        return None

    def end(self, unfinished: bool, mean: bool) -> None:
        """Close the round. If no review ended it, the plans and prices have yet to be collected."""
        if unfinished:
            self._prices = self._channel.prices()
            if not self._channel.dual_update:
                self._channel.ask(Poll(mean=mean))
        self._look()
        self._slack = self._easing.slack(self._evaluation)
        self._channel.pause()

    @property
    def keeps_limits(self) -> bool:
        """Whether the last plans that it saw keep them, as far as the model can tell."""
        return worst_pu(self._easing.excess(self._evaluation)) <= self._rough_pu

    @property
    def _haste(self) -> int:
        """With many rows a review costs more than the iterations between, so it is rarer and does more."""
        return 1 if len(self.watch.keys) < 2 * _MANY_ROWS else 3

    def _gap_after(self, iteration: int) -> int:
        return (
            _REVIEW_EVERY * self._haste
            if self._channel.dual_update
            else max(_FIRST_POLL, int(_POLL_GROWTH * iteration))
        )

    def _look(self) -> None:
        self._evaluation = Evaluation(self._evaluation.limits, self._registry.site_kva, self._evaluation)

    def _worst_keys(self, eased: list[np.ndarray]) -> np.ndarray:
        above_pu, count = self._accuracy_pu / 2, _ROWS_PER_REVIEW * self._haste
        if not self._channel.dual_update and worst_pu(eased) > above_pu:
            above_pu, count = -_NEAR_PU, _ROWS_PER_POLL
        return self._evaluation.worst_keys(eased, self._registry.plugged_kva, above_pu, count)

    def _excess(self) -> np.ndarray:
        return self._evaluation.beyond(self.watch.keys) - self._easing.room(self.watch.keys)

    def _money(self) -> float:
        """The members' energy cost, past steps included, or a little of the turnover if it cancels out."""
        registry, p_kw = self._registry, self._registry.site_kva.real
        per_kw = max(0.003 * float(abs(self._tariff).max()), 0.01 * registry.stiffness * registry.typical_kva)
        return max(
            abs(self._spent + float(self._tariff @ p_kw.sum(axis=0))),
            per_kw * (abs(p_kw).sum() + registry.typical_kva),
        )

    def _near_optimal(self, iteration: int, regret: float | None) -> bool:
        """By weak duality, the optimum is no further than all regrets plus the price of unused room."""
        allowed = _GAP * self._laxity * self._money() + float(self._prices @ self._excess())
        hopeful = regret is None and allowed > 0.1 * _GAP * self._money() and iteration >= self._prove_from
        if hopeful and self._channel.likely_regret(self._prices, iteration) < 0.6 * allowed:
            regret, self._prove_from = self._channel.regret(self._prices, 0.6 * allowed), 1.1 * iteration
        return regret is not None and regret <= allowed

    def _gives_way(self, iteration: int, stalled: bool) -> bool:
        """Farkas: if a weighted sum of rows is broken when all EVs do their utmost, some row must be."""
        keys, easing, rows = self.watch.keys, self._easing, self.watch.coupling
        growth = self._stall.growth(self._prices) * (self._excess() > 0)
        weights = np.array([growth, self._prices]).astype(np.float32)
        lowered = self._channel.utmost(weights)
        self._look()
        proven = [
            found
            for own, by_site in zip(weights.astype(float), lowered, strict=True)
            for found in broken_sums(rows, own, self._excess(), by_site, 0.1 * self._accuracy_pu)
        ]
        for own, deficit in proven:
            easing.allow_harm(self._evaluation, keys, own, deficit)
        self._proven_before = False
        if not (self._stall.tested(iteration, len(proven) > 0, self._prices) if stalled else len(proven)):
            return False
        first = not easing.yielding
        dearness = self._dearness(self._prices)
        easing.follow(self._evaluation, _MAX_MARGIN_PU, dearness, iteration)
        if first:  # prices grew without bound while the limits could not be kept
            self._prices = self._cut(self._prices, 1)
            self._springs.relax(self._registry.window, dearness.max(axis=0).clip(1))
        return True

    def _cut(self, prices: np.ndarray, most: float) -> np.ndarray:
        """These prices, each lowered until its row's EVs have at most this dearness."""
        rows, dearness = self.watch.coupling, self._dearness(prices)
        mean = tuning.summed(rows, 1, dearness) / tuning.summed(rows, 1, np.ones(dearness.shape)).clip(1e-30)
        return prices / (mean / most).clip(1)

    def _dearness(self, prices: np.ndarray) -> np.ndarray:
        """(S, T): what these prices charge an EV, over the most that mending may charge it."""
        registry = self._registry
        per_kw = max(float(abs(self._tariff).max()), registry.stiffness * registry.typical_kva)
        return abs(self.watch.coupling.charges(prices)) / (_WORTH_MENDING * per_kw)

    def _adapt(self, iteration: int) -> bool:
        if not self._channel.dual_update:
            excess = self._excess()
            stuck = (
                np.minimum(excess, with_tail(self._last_excess, np.empty(0), len(excess))) > self._accuracy_pu
            )
            self._boost, self._last_excess = tuning.boosted(self._boost, stuck), excess
        elif iteration >= self._adapted_at + _ADAPT_EVERY:
            self._springs.adapt(self._registry, self.watch.coupling, self._prices)
        else:
            return False
        self._adapted_at = iteration
        return True

    def _margin_pu(self) -> np.ndarray:
        """(M,): how far each bound is drawn in, so that plans that circle it keep the limit."""
        prices, most = (
            self._prices,
            _MARGIN_OF_REACH * tuning.summed(self.watch.coupling, 1, self._registry.plugged_kva),
        )
        most = np.minimum(most, 0.0 if self._channel.rules.all_rows else _MAX_MARGIN_PU)
        if not prices.any():
            return most
        share = (prices + _MARGIN_FLOOR * prices.sum() / np.count_nonzero(prices)) ** -0.5
        return np.minimum(most, _MARGIN_COST * self._laxity * self._money() * share / (prices @ share))

    def _send(self, message: Rows, whole: bool) -> None:
        """Complete a message with the figures of its new rows, or with those of the `whole` set."""
        channel, registry, rows = self._channel, self._registry, self.watch.coupling
        self._prices = with_tail(self._prices, np.empty(0), len(rows))
        self._boost = np.append(self._boost, np.ones(len(rows) - len(self._boost)))
        new = slice(0 if message.opens else len(rows) - len(message.step), None)
        sent, excess = slice(None) if whole else new, self._excess()
        pressing, excess = 1.0 * ((self._prices > 0) | (excess > 0)), excess + self._margin_pu()
        figures = {"prices": self._prices} if message.opens else {}
        if channel.dual_update:
            figures["excess"] = excess[sent]
            figures |= {"step_size": self._springs.step_size(registry)} if whole else {}
            figures |= {"plugged_kva": registry.plugged_kva.ravel()} if len(rows) and not new.start else {}
        else:
            c = tuning.neighbour_step_size(registry, rows, channel.graph, pressing) / self._boost
            # The paper's rows are twice ours, being in squared voltage, so its c is four times ours.
            c = np.full(len(rows), self._given_c / 4) if self._given_c else c.clip(1e-30)
            bound = rows.load(registry.site_kva - registry.fixed_kva) - excess
            figures |= {"excess": excess[new], "step_size": c[sent], "bound": bound[sent]}
        kind = np.float64 if channel.rules.exact else np.float32
        rounded: dict[str, Any] = {name: x.astype(kind) for name, x in figures.items()}
        channel.tell(replace(message, **rounded), rows)
