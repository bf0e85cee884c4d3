"""The decentralised controller: it runs operator and agents in lockstep, and makes things fail on cue."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from controllers.admm.messages.downlink import Poll, Roster, Welcome
from controllers.admm.operator.channel import Channel
from controllers.admm.operator.operator import NetworkSide, Operator
from controllers.admm.record import UNMEASURED, Instrument, Iteration, Record
from controllers.errors import LinkError, MessageError, ProblemError, SolveError
from controllers.links.graph import Topology
from controllers.links.link import Carrier, Link
from controllers.links.outages import Outage, membership, turning_points
from controllers.problem.statement import Problem
from controllers.rules.open_loop import FALLBACKS
from controllers.schedule import Schedule, from_kva

TURN_SHARE = 0.4  # for `cc-admm`. A smaller one saves few transmissions, and takes many more iterations.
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
    record: bool = True  # False: the record holds the traffic alone
    turn_share: float = 1.0
    terms_digest: int = 0

    @property
    def needs_multipliers(self) -> bool:
        """Whether agents must exchange λ even where all hear all: for the paper's own settings, or loss."""
        as_in_paper = self.threshold or self.step_size or self.exact_messages or not self.screening
        return bool(as_in_paper or self.loss_probability)

    def rules(self, horizon_steps: int) -> Welcome:
        """What the agents are told of them."""
        gamma, epsilon = self.threshold or (0.0, 0.0)
        return Welcome(
            horizon_steps=horizon_steps,
            censored=self.censored,
            gamma=gamma,
            epsilon=epsilon,
            exact=self.exact_messages,
            all_rows=not self.screening,
            loss_probability=self.loss_probability,
            beacons=self.repair,
            seed=self.seed % 2**31,
            turn_share=self.turn_share,
            terms_digest=self.terms_digest,
        )


class Admm:
    """Call it once for each round, `keep` the round that is to run, and `finish`."""

    def __init__(
        self,
        carrier: Carrier,
        names: Sequence[str],
        horizon_steps: int,
        topology: Topology,
        settings: Settings,
        instrument: Instrument | None = None,
    ) -> None:
        self._link, self._settings, self._instrument = Link(carrier), settings, instrument or Instrument()
        rules = settings.rules(horizon_steps)
        self._channel = Channel(self._link, rules, names)
        self.operator = Operator(self._channel, settings.tolerance_pu, settings.step_size)
        self._turning_points = turning_points(settings.outages)
        self._start, self._members, self._topology = 0, np.arange(len(names)), topology
        self._enrolled = self._rolling = False
        self._withheld_kwh = np.empty(0)
        self.record = Record()
        self.on_iteration: Callable[[Iteration], None] = lambda _: None

    def __call__(self, problem: Problem) -> Schedule:
        with _understood():
            schedule = self._negotiate(problem)
        if self._rolling and not (self.agreed or self.operator.within_limits):
            raise SolveError("the agents had not agreed by controller.max_iterations")
        return schedule

    def turn_to(self, members: np.ndarray, start: int, withheld_kwh: np.ndarray) -> None:
        """Negotiate next for these agents, from this step on. A round that ends in breach then fails."""
        self._members, self._start, self._enrolled, self._rolling = members, start, False, True
        self._withheld_kwh = withheld_kwh if withheld_kwh.any() else np.empty(0)

    @property
    def agreed(self) -> bool:
        """Whether the last round ended by the duality gap, or after a fixed count with feasible plans."""
        return self.record.converged[-1] or (not self._settings.stop_early and self.operator.within_limits)

    def _negotiate(self, problem: Problem) -> Schedule:
        settings, record, operator = self._settings, self.record, self.operator
        self._refuse_too_many_rows(problem)
        for iteration in range(1, settings.max_iterations + 1):
            overall = len(record.iterations) + 1
            regrouped = not self._enrolled or overall in self._turning_points
            if regrouped:
                self._regroup(problem, overall, iteration > 1)
            if regrouped or iteration == 1:
                tariff = problem.step_hours * problem.price
                # A fleet that regroups in mid-round has left the plans that these are about.
                curvature, radius = (
                    np.empty(0) if x is None or iteration > 1 else x
                    for x in (problem.curvature, problem.radius)
                )
                accuracy_pu = problem.accuracy_pu(settings.tolerance_pu)
                charges = problem.losses.charges if problem.losses else np.empty(0)
                operator.begin(
                    NetworkSide(
                        problem.limits,
                        problem.penalty,
                        tariff,
                        curvature,
                        radius,
                        accuracy_pu,
                        charges,
                        problem.gap,
                    )
                )
                first = iteration
            self._channel.listen()
            measured = (
                self._instrument.measure(problem, self._channel.registry) if settings.record else UNMEASURED
            )
            rows = len(operator.working_set.keys)
            waiting = not self._rolling and overall < max(self._turning_points, default=0)
            converged = operator.review(iteration - first + 1, settings.stop_early and not waiting)
            line = (
                len(record.converged) + 1,
                iteration,
                self._start,
                len(self._members),
                *measured,
                rows,
                *self._link.tally(),
            )
            record.iterations.append(Iteration(*line))
            self.on_iteration(record.iterations[-1])
            if converged:
                break
        record.converged.append(converged)
        operator.end(not converged, mean=settings.stop_early)
        record.add_to_last(self._link.tally()[0])
        return from_kva(self._channel.registry.present)

    def _regroup(self, problem: Problem, overall: int, in_mid_round: bool) -> None:
        if in_mid_round:
            self.operator.end(unfinished=True, mean=False)
        outages = [x.among(self._members) for x in self._settings.outages]
        group = membership(self._topology(self._members), outages, overall)
        graph, registry = group.graph, self._channel.registry
        self.record.note(group, [registry.names[x] for x in self._members.tolist()])
        named = self._members[~registry.named[self._members]]
        links = np.empty((0, 2), int) if graph.is_complete else graph.links()
        roster = Roster(
            start=self._start,
            end=self._start + problem.steps,
            sites=problem.voltage.r.shape[1],
            members=self._members,
            site=problem.site,
            active=group.active,
            named=named,
            names=np.frombuffer("".join(f"{registry.names[x]}\0" for x in named).encode(), np.uint8),
            shared=graph.count < 2 or (graph.is_complete and not self._settings.needs_multipliers),
            complete=graph.is_complete,
            withheld_kwh=self._withheld_kwh,
            links=links[links[:, 0] < links[:, 1]].ravel(),
        )
        self._channel.enrol(roster)
        self._enrolled = True

    def _refuse_too_many_rows(self, problem: Problem) -> None:
        entries = 2 * problem.voltage.baseline_sq.size * len(problem.fleet)
        if not self._settings.screening and (entries > _MAX_ENTRIES or problem.thermal):
            raise ProblemError(
                f'controller.rows = "all" takes voltage limits only, and at most {_MAX_ENTRIES:,} '
                "multipliers "
                f'(EVs × rows); this run has {entries:,}. Use "screened".'
            )

    def keep(self) -> None:
        """The last round's schedule is the one to run."""
        self._channel.keep()

    def aside(self, back: bool) -> None:
        """Put that schedule aside, or take it back."""
        self._channel.aside(back)

    @property
    def registered(self) -> Schedule:
        """The plans with which the EVs registered, before they knew of any limit."""
        registry = self._channel.registry
        return from_kva(registry.registered[self._members, registry.window])

    @property
    def kept(self) -> Schedule:
        """The plans that will run, as things stand."""
        registry = self._channel.registry
        return from_kva(registry.kept[self._members, registry.window])

    def propose(self, fallback: str | None, share: float = 1.0) -> Schedule:
        """Have each EV take up its plan under that rule, or with none the nearest that its charger can run.

        It runs only if it is then kept.
        """
        with _understood():
            self._channel.ask(Poll(rule=[*FALLBACKS, None].index(fallback) + 1, share=share))
        self.record.add_to_last(self._link.tally()[0])
        return from_kva(self._channel.registry.present)

    def finish(self) -> None:
        """Give the word to stop, and collect the final schedules."""
        if self.record.iterations:
            with _understood():
                self._channel.stop()
            self.record.add_to_last(self._link.tally()[0])

    def close(self) -> None:
        """Let the agents go, whatever has happened."""
        self._link.close()


@contextmanager
def _understood() -> Iterator[None]:
    try:
        yield
    except MessageError as error:
        raise LinkError(f"The negotiation broke off: {error}.") from error
