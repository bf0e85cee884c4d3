"""The decentralised controller: ADMM, censored or not, with its state kept from one round to the next."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from controllers.admm import censoring
from controllers.admm.agent import Agents
from controllers.admm.operator import SCREEN_EVERY, Ending, Supervisor
from controllers.admm.screening import Survey, every_voltage_key
from controllers.errors import ProblemError
from controllers.links import wire
from controllers.links.channel import Channel, PredictingChannel, Traffic
from controllers.links.graph import Graph
from controllers.links.lossy import LossyChannel
from controllers.links.outages import Membership, Outage, around, membership, turning_points
from controllers.problem import Problem, Schedule
from controllers.simple import steady

_MAX_ENTRIES = 60_000_000  # agents × rows, when every row is watched


@dataclass(frozen=True)
class Settings:
    """How to run. Whatever is None is automatic."""

    censored: bool = True
    step_size: float | None = None  # c, in the paper's units
    threshold: tuple[float, float] | None = None  # the paper's γ and ε
    max_iterations: int = 3000  # in each round
    stop_early: bool = True
    screening: bool = True  # False: the paper's 2·K·T voltage rows from the start
    exact_messages: bool = False
    tolerance_pu: float = 1e-4
    loss_probability: float = 0.0
    repair: bool = True
    outages: tuple[Outage, ...] = ()
    seed: int = 0


@dataclass(frozen=True)
class Iteration:
    """One line of the record."""

    round: int
    iteration: int  # from 1 in each round
    objective: float
    violation_pu: float  # of the linear model
    rows: int
    traffic: Traffic


@dataclass
class Record:
    """What happened in all rounds so far."""

    iterations: list[Iteration] = field(default_factory=list)
    endings: list[Ending] = field(default_factory=list)  # one for each round
    memberships: list[Membership] = field(default_factory=list)  # the first, and one for each change


class Admm:
    """Call it once for each round, with the same fleet and that round's bounds."""

    def __init__(
        self, graph: Graph, settings: Settings, on_iteration: Callable[[Iteration], None] | None = None
    ) -> None:
        parts = np.bincount(graph.parts())
        if len(parts) > 1:
            raise ProblemError(
                f"The communication graph is disconnected: it has {len(parts)} parts, the largest with "
                f"{parts.max()} of the {graph.count} EVs. Add links, or choose another controller.graph."
            )
        self._graph, self._settings, self._on_iteration = graph, settings, on_iteration
        self._rng = np.random.default_rng(settings.seed)
        self._turning_points = turning_points(settings.outages)
        self._survey: Survey | None = None
        self.record = Record()
        self.agents: Agents | None = None

    def __call__(self, problem: Problem) -> Schedule:
        settings, record = self._settings, self.record
        fallback, ending = steady(problem), None
        for iteration in range(1, settings.max_iterations + 1):
            overall, joining_bytes = len(record.iterations) + 1, 0
            regrouped = overall == 1 or overall in self._turning_points
            if regrouped:
                record.memberships.append(membership(self._graph, settings.outages, overall))
            active = record.memberships[-1].active
            if regrouped or iteration == 1:
                own, first = around(problem, active, fallback), iteration
                joining_bytes = self._regroup(own) if regrouped else 0
                self._begin(own)
            plan, violation_pu, traffic, ending = self._advance(own, iteration - first + 1, fallback)
            if joining_bytes:
                traffic = _with_resync(traffic, record.memberships[-1].graph, joining_bytes)
            self._note(problem, _merged(active, plan, fallback), violation_pu, traffic, iteration)
            if ending and settings.stop_early and overall >= max(self._turning_points, default=0):
                break
        record.endings.append(ending or Ending.LIMIT)
        if self.agents and settings.stop_early and ending is not Ending.CONVERGED:
            plan = self._supervisor.best or plan
        return _merged(active, plan, fallback)

    def _advance(
        self, own: Problem, iteration: int, fallback: Schedule
    ) -> tuple[Schedule, float, Traffic, Ending | None]:
        """One iteration of the agents, then the supervisor's turn."""
        if self.agents is None:  # nobody is left
            nothing = Schedule(fallback.p_kw[:0], fallback.q_kvar[:0])
            return (
                nothing,
                Survey(own, nothing).violation_pu,
                Traffic(np.zeros(0, bool), 0, 0),
                Ending.OUT_OF_REACH,
            )
        agents, supervisor = self.agents, self._supervisor
        traffic = agents.iterate(iteration, supervisor.margin_pu)
        self._survey = survey = Survey(own, agents.plan, self._survey)
        prices = agents.channel.announced.mean(axis=0)
        ending = supervisor.judge(iteration, agents.plan, survey, prices)
        if ending is None and self._settings.stop_early and iteration % SCREEN_EVERY == 0:
            mean = agents.mean_plan()
            of_mean = Survey(own, mean)
            if ending := supervisor.accepts(mean, of_mean, prices):
                return mean, of_mean.violation_pu, traffic, ending
        if self._settings.screening and iteration % SCREEN_EVERY == 1:
            supervisor.screen(iteration, agents.plan, survey, prices)
            self._hand_rows(agents)
        return agents.plan, survey.violation_pu, traffic, ending

    def _hand_rows(self, agents: Agents) -> None:
        rows, given = self._supervisor.rows, self._settings.step_size
        # The paper's rows are twice ours, being in squared voltage, so its c is four times ours.
        step_size = self._supervisor.step_size if given is None else np.full(len(rows), given / 4)
        agents.watch(rows, step_size, level=self._settings.screening)

    def _begin(self, own: Problem) -> None:
        if self.agents is None:
            return
        self._supervisor.begin(own)
        if not self._settings.screening:
            entries = 2 * own.voltage.baseline_sq.size * len(own.fleet)
            if entries > _MAX_ENTRIES or own.thermal:
                raise ProblemError(
                    'controller.rows = "all" takes voltage limits only, and at most '
                    f"{_MAX_ENTRIES:,} multipliers "
                    f'(EVs × rows); this run has {entries:,}. Use "screened".'
                )
            self._supervisor.watch(every_voltage_key(own))
        self._hand_rows(self.agents)

    def _regroup(self, own: Problem) -> int:
        """Form the group anew. Those who stay keep their state. Returns the bytes that each then resends."""
        graph, before = self.record.memberships[-1].graph, self.agents
        if not graph.count:
            self.agents = None
            return 0
        self.agents = agents = Agents(
            own, *self._channel_and_censor(graph), all_rows=not self._settings.screening
        )
        self._supervisor = Supervisor(
            own, float(agents.channel.degree.mean()), graph.mixing, self._settings.tolerance_pu
        )
        if before is None or not len(before.rows):
            return 0
        self._supervisor.watch(before.rows.key)
        self._hand_rows(agents)
        was, now = (x.active for x in self.record.memberships[-2:])
        agents.dual[was[now]] = before.dual[now[was]]
        agents.dual -= agents.dual.mean(axis=0)  # those who left took their share of the zero sum with them
        agents.channel.announced[was[now]] = before.channel.announced[now[was]]
        agents.channel.heard = graph.neighbour_sum(agents.channel.announced)
        return wire.dense_bytes(len(before.rows))

    def _channel_and_censor(self, graph: Graph) -> tuple[Channel, censoring.Censor]:
        settings = self._settings
        as_in_paper = settings.threshold or settings.exact_messages or not settings.screening
        everyone_hears_all = graph.is_complete and not (settings.loss_probability or settings.outages)
        censor: censoring.Censor = censoring.OwnPace()
        if graph.count > 1 and everyone_hears_all and not as_in_paper:
            channel: Channel = PredictingChannel(graph)
            censor = censoring.SharedPace()
        elif graph.count > 1 and settings.loss_probability:
            channel = LossyChannel(
                graph, settings.exact_messages, settings.loss_probability, settings.repair, self._rng
            )
        else:
            channel = Channel(graph, settings.exact_messages)
        if settings.threshold:
            censor = censoring.Geometric(*settings.threshold)
        return channel, censor if settings.censored else censoring.Uncensored()

    def _note(
        self, problem: Problem, plan: Schedule, violation_pu: float, traffic: Traffic, iteration: int
    ) -> None:
        record, speaking = self.record, np.zeros(self._graph.count, bool)
        speaking[record.memberships[-1].active] = traffic.speaking
        objective, rows = (
            problem.objective(plan.p_kw, plan.q_kvar),
            len(self.agents.rows) if self.agents else 0,
        )
        traffic = replace(traffic, speaking=speaking)
        record.iterations.append(
            Iteration(len(record.endings) + 1, iteration, objective, violation_pu, rows, traffic)
        )
        if self._on_iteration:
            self._on_iteration(record.iterations[-1])


def _with_resync(traffic: Traffic, graph: Graph, each_bytes: int) -> Traffic:
    """After a change of neighbours, every agent sends its whole λ̂ once."""
    extra = each_bytes * graph.count
    return replace(
        traffic,
        messages=traffic.messages + int(graph.degree.sum()),
        bytes=traffic.bytes + extra,
        repair_bytes=traffic.repair_bytes + extra,
    )


def _merged(active: np.ndarray, plan: Schedule, fallback: Schedule) -> Schedule:
    if active.all():
        return plan
    p_kw, q_kvar = fallback.p_kw.copy(), fallback.q_kvar.copy()
    p_kw[active], q_kvar[active] = plan.p_kw, plan.q_kvar
    return Schedule(p_kw, q_kvar)
