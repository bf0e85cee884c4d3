"""A group of EVs on their side of the wall. It is given their own problems, and then only messages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from controllers.admm.agent import censoring
from controllers.admm.agent.batch import Batch
from controllers.admm.agent.consensus import Consensus
from controllers.admm.agent.sharing import Sharing
from controllers.admm.agent.steps import Exchange, Form, iterate
from controllers.admm.messages import PROTOCOL, downlink, plans
from controllers.admm.messages.downlink import Aside, Keep, Pause, Poll, Roster, Rows, Stop, Welcome
from controllers.errors import MessageError
from controllers.links.wire import Kind, frames_of
from controllers.local import solver
from controllers.local.rounding import runnable
from controllers.problem.coupling import Coupling
from controllers.problem.evs import Charging, around, charged, part_of, within
from controllers.rules.open_loop import FALLBACKS, steady
from controllers.schedule import as_kva

# Of the price over the inverter's range: about the default wear, for EVs that have none.
_LEAST_CURVATURE = 5e-4


@dataclass(frozen=True)
class Parts:
    """What a researcher may exchange in an agent."""

    local_solver: Callable[[Charging, np.ndarray], solver.LocalSolver] = solver.LocalSolver
    censor: Callable[[int, int], censoring.Censor] | None = None  # in place of ours, where there is censoring


class Agents:
    """Any subset of the fleet. Each EV acts as it would in any other group, or alone."""

    def __init__(self, charging: Charging, names: Sequence[str], parts: Parts | None = None) -> None:
        self._parts = parts or Parts()
        self._charging, self._by_name = charging, {name: i for i, name in enumerate(names)}
        self._number = np.full(len(names), -1)
        self._last_sent, self._kept = np.zeros((2, len(names), charging.steps), complex)
        self._planned_to = np.zeros(len(names), int)  # the step up to which each has a plan
        self._withheld_kwh = np.zeros(len(names))
        self._negotiating = np.zeros(len(names), bool)
        self._rows, self._window, self._batched = Coupling.empty(0, 0), slice(0, 0), np.empty(0, int)
        self._turn, self._iteration, self._iterating = 0, 0, False
        self._exchange: Exchange | None = None
        self._last: downlink.Downlink | None = None
        self._aside = self._kept.copy()
        self.batch: Batch | None = None

    def turn(self, downlink_bytes: bytes, overheard: bytes) -> bytes:
        """Finish the last exchange, do as the operator says, and otherwise go on iterating."""
        self._turn += 1
        if self._exchange:
            try:
                return self._exchange.send((frames_of(overheard), self._turn - 1))
            except StopIteration:
                self._exchange = None
        messages = downlink.decode(frames_of(downlink_bytes))
        answers = b"".join(map(self._obey, messages))
        if not self._iterating or any(isinstance(x, Poll) for x in messages):
            return answers
        self._iteration += 1
        self._exchange = iterate(self.form, self._censor, self._iteration)
        return next(self._exchange)

    def _obey(self, message: downlink.Downlink) -> bytes:
        needed = Welcome if isinstance(message, Roster | Stop) else Roster
        if not isinstance(message, Welcome) and not (self._last if needed is Welcome else self.batch):
            raise MessageError(f"a {message.kind.name} message came before any {needed.kind.name}")
        self._last = message
        match message:
            case Welcome():
                self._welcome(message)
            case Roster():
                return self._register(message)
            case Rows():
                self._take(message)
            case Poll():
                return self._answer(message)
            case Pause():
                self._iterating = False
            case Keep():
                self._note_sent()
                self._kept[:, self._window] = self._last_sent[:, self._window]
            case Aside():
                self._kept[:] = self._aside[:] = self._aside if message.back else self._kept
            case Stop():
                named = self._in_order(np.flatnonzero(self._number >= 0))
                schedules = plans.Reports(self._number[named], np.empty((len(named), 0)), self._kept[named])
                return plans.encode(Kind.SCHEDULE, schedules)
        return b""

    def _welcome(self, rules: Welcome) -> None:
        if rules.horizon_steps != self._charging.steps:
            raise MessageError(
                f"the operator's horizon has {rules.horizon_steps} steps, and the agents' has "
                f"{self._charging.steps}"
            )
        if rules.terms_digest not in (0, self._charging.terms_digest):
            raise MessageError(
                "its tariff, step length or costs are not the run's. Give both the same scenario"
            )
        self._rules = rules

    def _in_order(self, evs: np.ndarray) -> np.ndarray:
        return evs[np.argsort(self._number[evs])]

    def _note_sent(self) -> None:
        if self.batch:
            self._last_sent[self._batched, self._window] = self.batch.last_sent

    def _register(self, roster: Roster) -> bytes:
        """Take our places. An EV whose plan is new, or no longer fits, registers the one that does."""
        self._note_sent()
        self._iterating, window = False, slice(roster.start, roster.end)
        if window != self._window:
            self._last_sent[:, window] = self._kept[:, window]
        for number, name in roster.naming():
            if name in self._by_name:
                self._number[self._by_name[name]] = number
        evs = self._in_order(np.flatnonzero(np.isin(self._number, roster.members)))
        place = np.searchsorted(roster.members, self._number[evs])
        active, past_kw = roster.active[place] > 0, self._kept[evs, : roster.start].real
        withheld_kwh = roster.withheld_kwh[place] if len(roster.withheld_kwh) else np.zeros(len(evs))
        own = within(part_of(self._charging, evs), roster.start, roster.end, past_kw, withheld_kwh)
        fleet, plan = self._charging.fleet.subset(evs), self._last_sent[evs, window]
        joining = (active != self._negotiating[evs]) | (self._planned_to[evs] == 0)
        outgrown = self._planned_to[evs] < np.minimum(fleet.end_step, roster.end)
        outgrown = (outgrown | (withheld_kwh != self._withheld_kwh[evs])) & ~joining
        self._withheld_kwh[evs] = withheld_kwh
        registering = joining | outgrown
        plan[joining & active] = solver.best_reply(
            part_of(own, joining & active), np.zeros_like(plan[joining & active])
        )
        plan[outgrown & active] = solver.nearest_feasible(
            part_of(own, outgrown & active), plan[outgrown & active]
        )
        plan[registering & ~active] = as_kva(steady(part_of(own, registering & ~active)))
        plan = plans.rounded(plan)
        change = (plan - self._last_sent[evs, window])[registering]
        self._last_sent[evs, window], self._kept[evs[registering], window] = plan, plan[registering]
        self._negotiating[evs], self._planned_to[evs], self._window = active, roster.end, window
        self._roster, self._medium, self._batched = roster, roster.medium(self._rules), evs[active]
        self._own = part_of(own, active)
        self._form_batch(self._own)
        slope = own.cost_per_kw / np.maximum(fleet.inverter_kva, 1e-9)
        # Between the curvature of wear and the price spread over the inverter's range.
        curvature = np.sqrt(np.maximum(own.kappa, _LEAST_CURVATURE * slope) * slope)
        figures = (
            np.full(len(evs), PROTOCOL),
            fleet.first_step,
            fleet.end_step,
            fleet.inverter_kva,
            fleet.reactive,
            curvature,
        )
        return plans.encode(
            Kind.REGISTRATION,
            plans.Reports(self._number[evs[registering]], np.column_stack(figures)[registering], change),
        )

    def _form_batch(self, own: Charging) -> None:
        roster, evs = self._roster, self._batched
        all_sites, places = roster.site[roster.active > 0], self._medium.places(self._number[evs])
        local, plan = self._parts.local_solver(own, all_sites[places]), self._last_sent[evs, self._window]
        self.batch = Batch(self._rules, self._medium, all_sites, places, own, plan, local)
        self.form: Form = Sharing(self.batch) if roster.shared else Consensus(self.batch)

    def _take(self, rows: Rows) -> None:
        roster, own = self._roster, self._own
        if rows.opens:
            self._note_sent()
            if len(rows.tether):
                if len(rows.tether) != own.steps or len(rows.radius) not in (0, own.steps):
                    raise MessageError("a ROWS message from the operator is malformed")
                self._last_sent[:, self._window] = self._kept[:, self._window]
                own = around(own, self._kept[self._batched, self._window], rows.tether, rows.radius)
            if len(rows.site_charges):
                if len(rows.site_charges) != 2 * roster.sites * own.steps:
                    raise MessageError("a ROWS message from the operator is malformed")
                charges = rows.site_charges.astype(float).view(complex).reshape(roster.sites, own.steps)
                own = charged(
                    own, charges[roster.site[np.searchsorted(roster.members, self._number[self._batched])]]
                )
            self._form_batch(own)
            self._iterating, self._iteration = True, 0
            rule = censoring.rule_for(self._rules, roster.shared, self._parts.censor)
            self._censor = rule(len(own.fleet), self._medium.graph.count)
        self._rows = rows.applied_to(self._rows, roster.sites, own.steps)
        self.form.take(rows, self._rows)

    def _answer(self, poll: Poll) -> bytes:
        """A sample answers with its figures alone. Otherwise an EV with nothing to add stays silent."""
        batch = self.batch
        assert batch
        if len(poll.prices) not in (0, len(self._rows)) or not 0 <= poll.rule <= len(FALLBACKS) + 1:
            raise MessageError("a POLL message from the operator is malformed")
        if len(poll.sample):
            asked = np.flatnonzero(np.isin(batch.numbers, poll.sample))
            kind, figures = (
                (Kind.ANSWER, self._regret(poll, asked))
                if len(poll.prices)
                else (Kind.PRICES, self.form.prices(asked))
            )
            return plans.encode(kind, plans.Reports(batch.numbers[asked], figures, np.empty((len(asked), 0))))
        if poll.rule > len(FALLBACKS):
            offer = runnable(self._own, batch.last_sent, poll.share)
        elif poll.rule:
            offer = as_kva(list(FALLBACKS.values())[poll.rule - 1](self._own))
        else:
            offer = self.form.offer(poll.mean)
        change = plans.rounded(offer) - batch.last_sent
        batch.last_sent[:] += change
        regret = (
            self._regret(poll, np.arange(len(change))) if len(poll.prices) else np.zeros((len(change), 1))
        )
        speaking = change.any(axis=1) | (regret[:, 0] > poll.allowance)
        return plans.encode(
            Kind.ANSWER, plans.Reports(batch.numbers[speaking], regret[speaking], change[speaking])
        )

    def _regret(self, poll: Poll, asked: np.ndarray) -> np.ndarray:
        assert self.batch
        charges = self._rows.charges(poll.prices)[self.batch.site[asked]]
        return solver.regret(part_of(self.batch.charging, asked), charges, self.batch.last_sent[asked])[
            :, None
        ]
