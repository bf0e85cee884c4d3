"""All of ADMM that is not peer to peer: the working set, the penalty parameter, and when to stop.

The operator holds the grid model and the public tariff. It solves nothing for any agent.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controllers.admm.messages.downlink import Poll, Rows, with_tail
from controllers.admm.operator import penalty_parameter
from controllers.admm.operator.channel import Channel
from controllers.admm.operator.rows import WorkingSet
from controllers.problem.accuracy import OF_SLACK
from controllers.problem.constraints import Evaluation, every_voltage_key, widths_pu
from controllers.problem.coupling import Coupling
from controllers.problem.limits import Limits
from controllers.problem.penalty import Penalty
from controllers.problem.working_set import NEAR_PU, Screening

# Iterations between polls, and between changes of ρ. They grow with the round, so that ρ settles (He et al.,
# 2000).
_INTERVAL, _INTERVAL_GROWTH = 10, 0.15
_MARGIN = 0.01  # of a constraint's reach: about how far plans circle a bound that binds
_OF_TURNOVER = 0.03  # the least cost that a gap is a share of, since costs and earnings can cancel


@dataclass(frozen=True)
class NetworkSide:
    """All that the operator is given for a round: the part of a problem that has no EV in it."""

    limits: tuple[Limits, ...]
    penalty: Penalty
    tariff: np.ndarray  # (T,) per kW
    curvature: np.ndarray  # (T,) the proximal weight, or empty
    radius: np.ndarray  # (T,) of the trust region, or empty
    accuracy_pu: np.ndarray  # (G, T) by which a constraint may exceed its slack
    site_charges: np.ndarray  # (S, T) for the losses, or empty
    gap: float  # the duality gap that ends the round, as a share of the cost


class Operator:
    """Leads one fleet through all rounds: `begin`, `review` after each iteration, and `end`."""

    def __init__(self, channel: Channel, tolerance_pu: float, step_size: float | None) -> None:
        self._channel, self._registry, rules = channel, channel.registry, channel.rules
        self._tolerance_pu, self._given_c = tolerance_pu, step_size
        self.working_set = WorkingSet(rules.exact)
        self._rho = penalty_parameter.Rho(rules.turn_share)
        self.multipliers, self._boost, self._margin_pu = np.empty((3, 0))
        self._tariffs = np.zeros(rules.horizon_steps)  # as far as they have been seen

    def begin(self, side: NetworkSide) -> None:
        """Start a round, from the last round's working set and multipliers."""
        registry, working_set, self._side = self._registry, self.working_set, side
        if len(side.curvature):
            registry.revert()
        self._tariffs[registry.window], self._now = side.tariff, Evaluation(side.limits, registry.site_kva)
        self._screening = Screening(side.limits, registry.plugged_kva, self._tolerance_pu / 2)
        old = working_set.shifted_keys(registry)
        if self._channel.rules.all_rows:
            keys = every_voltage_key(side.limits[0], *self._now.excess[0].shape)
        else:
            unmet = self._screening.beyond_slack(self._now, 0 * self._now.slack_pu)
            keys = np.union1d(self._screening.carried(self._now, old, self.multipliers), self._joining(unmet))
        message = working_set.begin(side.limits, registry, keys if len(registry.active) else keys[:0])
        _, was, now = np.intersect1d(old, working_set.keys, return_indices=True)
        multipliers, boost = np.zeros(len(working_set.keys)), np.ones(len(working_set.keys))
        multipliers[now], boost[now] = self.multipliers[was], self._boost[was]
        self.multipliers, self._boost = multipliers, boost
        self._due, self._prove_from, self._adapt_at = self._interval(0), 0, _INTERVAL
        self._afforded = 1.0
        self._rho.begin(registry, working_set.coupling, multipliers)
        weights: dict[str, Any] = {"linear": side.penalty.linear, "quadratic": side.penalty.quadratic}
        if side.site_charges.size:
            weights["site_charges"] = side.site_charges.astype(np.complex64).ravel().view(np.float32)
        self._send(
            replace(message, opens=True, tether=side.curvature, radius=side.radius, **weights), whole=True
        )

    def review(self, iteration: int, may_stop: bool) -> bool:
        """Whether the round is over.

        If not, add constraints and adapt the penalty parameter when that is due.
        """
        channel, rows = self._channel, self.working_set.coupling
        due = iteration >= self._due or not len(rows)
        if (channel.rules.all_rows and not may_stop) or not (due or channel.dual):
            return False
        self.multipliers, regret = channel.multipliers(), None if len(rows) else 0.0
        slack_pu = self._slack_pu()
        allowed_pu = (1 + OF_SLACK) * slack_pu + self._side.accuracy_pu
        if channel.dual and not due:  # overhearing is free, so it ends a round as soon as can be
            if (channel.dual.excess - self._margin_pu > allowed_pu[rows.group, rows.step]).any():
                return False
        elif len(rows) and not channel.dual:
            regret = channel.regret(self.multipliers, self._allowed_gap() / 4)
        self._now = Evaluation(self._side.limits, self._registry.site_kva, self._now)
        unmet = self._screening.beyond_slack(self._now, (1 + OF_SLACK) * slack_pu)
        feasible = all((x <= self._side.accuracy_pu[g]).all() for g, x in unmet.items())
        if may_stop and (
            not len(self._registry.active) or (feasible and self._gap_closed(iteration, regret))
        ):
            return True
        joining = len(self._registry.active) and not channel.rules.all_rows
        new = self.working_set.add(self._joining(unmet)) if joining else Rows()
        adapted = due and len(rows) > 0 and self._adapt(iteration, rows)
        if due:
            self._due = iteration + self._interval(iteration)
        if adapted or len(new.step):
            self._send(new, whole=adapted)
        return False

    def end(self, unfinished: bool, mean: bool) -> None:
        """Close the round. If no review ended it, the plans and multipliers have yet to be collected."""
        if unfinished:
            self.multipliers = self._channel.multipliers()
            if not self._channel.dual:
                self._channel.ask(Poll(mean=mean))
        self._channel.pause()

    @property
    def within_limits(self) -> bool:
        """Whether the last plans that it saw exceed no limit by more than the multipliers account for."""
        now = Evaluation(self._side.limits, self._registry.site_kva, self._now)
        allowed_pu = (1 + OF_SLACK) * self._slack_pu() + self._side.accuracy_pu
        return bool((now.slack_pu <= allowed_pu)[self._side.penalty.linear > 0].all())

    def _interval(self, iteration: int) -> int:
        """Between reviews. Overheard plans make one free, so it comes once all have had their turn."""
        if self._channel.dual:
            return round(1 / self._channel.rules.turn_share)
        return max(_INTERVAL, int(_INTERVAL_GROWTH * iteration))

    def _slack_pu(self) -> np.ndarray:
        rows = self.working_set.coupling
        return self._side.penalty.slack(rows.group, rows.step, self.multipliers, rows.steps)

    def _joining(self, unmet: dict[int, np.ndarray]) -> np.ndarray:
        """Polls are rare, so one that finds a constraint broken takes the near ones along."""
        unmet = {g: x - self._side.accuracy_pu[g] / 2 for g, x in unmet.items()}
        polled = not self._channel.dual and any((x > 0).any() for x in unmet.values())
        return self._screening.worst(self._now, unmet, -NEAR_PU * polled)

    def _allowed_gap(self) -> float:
        """A share of the members' energy cost, past steps included, or of a part of their charges."""
        registry, site_kva = self._registry, self._registry.site_kva
        past = slice(registry.window.start)
        energy = registry.kept[registry.roster.members, past].real.sum(axis=0) @ self._tariffs[past]
        energy += self._side.tariff @ site_kva.real.sum(axis=0)
        congestion = abs((self.working_set.coupling.charges(self.multipliers) * site_kva.conj()).real.sum())
        turnover = (
            registry.curvature * registry.typical_kva * (abs(site_kva.real).sum() + registry.typical_kva)
        )
        return self._side.gap * max(abs(float(energy)), float(congestion) / 4, _OF_TURNOVER * turnover)

    def _gap_closed(self, iteration: int, regret: float | None) -> bool:
        """The duality gap is the EVs' regrets, plus what the multipliers charge for room that is not used."""
        rows = self.working_set.coupling
        unused_pu = (1 - OF_SLACK) * self._slack_pu()[rows.group, rows.step] - self._now.of(
            self.working_set.keys
        )
        allowed = self._allowed_gap() - float(self.multipliers @ unused_pu)
        if regret is None and allowed > 0 and iteration >= self._prove_from:
            self._prove_from = iteration + self._interval(iteration)
            if self._channel.sampled_regret(self.multipliers, iteration) < allowed / 2:
                regret = self._channel.regret(self.multipliers, allowed / 2)
        return regret is not None and regret <= allowed

    def _adapt(self, iteration: int, rows: Coupling) -> bool:
        """Whether the penalty parameter has changed.

        In the consensus form, that of a broken constraint doubles.
        """
        if self._channel.dual:
            if iteration < self._adapt_at:
                return False
            self._adapt_at = iteration + max(_INTERVAL, int(_INTERVAL_GROWTH * iteration))
            self._rho.adapt(self._registry, rows, self.multipliers)
            return True
        slack_pu = self._side.penalty.slack(rows.group, rows.step, self.multipliers, rows.steps)
        allowed_pu = ((1 + OF_SLACK) * slack_pu + self._side.accuracy_pu)[rows.group, rows.step]
        broken = self._now.of(self.working_set.keys[: len(rows)]) > allowed_pu
        self._boost = np.minimum(self._boost * (1 + broken), penalty_parameter.MAX_BOOST)
        return True

    def _margins_pu(self, whole: bool) -> np.ndarray:
        """(M,) by which bounds are drawn in, so that plans that circle them keep the limit.

        It costs half the gap.
        """
        reach_pu = self.working_set.coupling.summed(1, self._registry.plugged_kva)
        wanted_pu = np.minimum(_MARGIN * reach_pu, widths_pu(self._side.limits, self.working_set.keys) / 4)
        worth, budget = float(self.multipliers @ wanted_pu), self._allowed_gap() / 2
        if whole:  # it only shrinks in a round, or margins and multipliers would chase each other
            self._afforded = min(self._afforded, 1 if worth <= budget else budget / worth)
        return wanted_pu * (not self._channel.rules.all_rows) * self._afforded

    def _send(self, message: Rows, whole: bool) -> None:
        """Complete a message with the figures of its new constraints, or with those of the `whole` set."""
        channel, registry, rows = self._channel, self._registry, self.working_set.coupling
        self.multipliers = with_tail(self.multipliers, np.empty(0), len(rows))
        self._boost = np.append(self._boost, np.ones(len(rows) - len(self._boost)))
        new = slice(0 if message.opens else len(rows) - len(message.step), None)
        sent, excess = slice(None) if whole else new, self._now.of(self.working_set.keys)
        active = 1.0 * ((self.multipliers > 0) | (excess > 0))
        self._margin_pu = with_tail(
            np.empty(0) if whole else self._margin_pu, self._margins_pu(whole)[sent], len(rows)
        )
        excess = excess + self._margin_pu
        figures = {"prices": self.multipliers} if message.opens else {}
        if channel.dual:
            figures["excess"] = excess[sent]
            figures |= {"step_size": self._rho.per_kva(registry)} if whole else {}
            figures |= {"plugged_kva": registry.plugged_kva.ravel()} if len(rows) and not new.start else {}
        else:
            c = penalty_parameter.consensus_step_size(registry, rows, channel.graph, active) / self._boost
            level = abs(rows.charges(self.multipliers)).max(axis=0) / (
                registry.curvature * registry.typical_kva
            )
            c = c / np.maximum(1, level)[rows.step]
            # The paper's constraints are twice ours, being in squared voltage, so its c is four times ours.
            c = np.full(len(rows), self._given_c / 4) if self._given_c else c.clip(1e-30)
            bound = rows.load(registry.site_kva - registry.fixed_kva) - excess
            figures |= {"excess": excess[new], "step_size": c[sent], "bound": bound[sent]}
        kind = np.float64 if channel.rules.exact else np.float32
        rounded: dict[str, Any] = {name: x.astype(kind) for name, x in figures.items()}
        channel.tell(replace(message, **rounded), rows)
