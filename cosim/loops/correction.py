"""Sequential linearisation in a trust region: schedule, replay, and linearise again about the replay."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controllers.problem.accuracy import GAP, OF_SLACK, ROOM_PU
from controllers.problem.statement import Problem
from controllers.problem.working_set import NEAR_PU
from controllers.rules.open_loop import FALLBACKS
from controllers.schedule import Schedule
from cosim.loops.controller import Controller
from cosim.loops.linearisation import Linearisation
from cosim.loops.merit import Merit, merit, rank
from cosim.loops.regulators import on_baseline_taps
from cosim.loops.trust_region import TrustRegion
from cosim.progress import Progress
from validation.case import Case
from validation.replay import Expected, Replay, replayed
from validation.summary import Outcome, Round

_OF_ERROR = 0.1  # of one round's model error: the least that the next one's is expected to be


Solve = Callable[[Schedule, Expected], Replay]


@dataclass(frozen=True)
class Corrected:
    """The best replay, and the record of the rounds."""

    replay: Replay
    history: list[Round]
    rounds: int
    agreed: bool = True  # False if the agents were stopped before they had agreed on the schedule
    # A round's problem, working set and multipliers.
    linear: tuple[Problem, np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class _Round:
    """One solve and its replay."""

    problem: Problem
    expected: Expected
    replay: Replay
    centre: Replay | None  # of the trust region in which it was solved

    @cached_property
    def real(self) -> Merit:
        return merit(self.replay)

    @cached_property
    def predicted(self) -> Merit:
        return merit(self.expected, self.replay.schedule)

    @cached_property
    def accepted(self) -> bool:
        """While the centre does harm, so is a worse replay on other taps, of which the model is silent."""
        if self.centre is None or self.real < (before := merit(self.centre)):
            return True
        return bool(
            before.harm and not self.real.failures and not self.replay.same_controls(self.centre.flow).all()
        )

    @property
    def accurate(self) -> bool:
        """Whether it was solved closely enough for its prediction to be believed."""
        return (
            self.problem.gap == GAP or OF_SLACK * self.expected.worst_excess_pu > self.problem.model_error_pu
        )

    def is_final(self, controller: Controller, region: TrustRegion) -> bool:
        """Of the best round: it holds and leaves no room, or its violations were foreseen and harm nobody."""
        replay, real = self.replay, self.real
        if not replay.holds:
            return (
                self.accurate and not (real.failures or real.harm) and abs(self.predicted.gain_over(real)) < 1
            )
        if (
            self.problem.losses
        ):  # their model is never exact, so only a round that promises nothing ends the search
            return False
        pairs_pu = zip(self.expected.judged_pu, replay.judged_pu, strict=True)
        room = any((model - found)[model > -ROOM_PU].max(initial=0) > ROOM_PU for model, found in pairs_pu)
        held_back = self.centre and region.pull(replay, self.centre) > real.noise
        if not (room or held_back or self.problem.gap > GAP):
            return True
        if (
            problem := replay.case.problem
        ).slack_pu is not None:  # a rolling plan, of which no floor is known
            return False
        cheapest = controller.ignoring_network(problem)
        floor = problem.objective(cheapest.p_kw, cheapest.q_kvar)
        return real.cost - floor <= GAP / 2 * abs(floor)


def _half_chosen(
    controller: Controller, model: Linearisation, solve: Solve, schedule: Schedule, error_pu: float
) -> Schedule:
    """Half the EVs choose their on-steps.

    The rest then make up for those choices, on a model that has seen a replay.
    """
    replay = solve(schedule, expected := model.expected(schedule))
    model.move_to(replay, expected, replay, error_pu)
    problem = replace(model.problem, model_error_pu=error_pu, curvature=np.zeros(model.problem.steps))
    controller.keep(controller.runnable(problem, schedule, 1 / 2))
    return controller.schedule(problem)


def rounds(
    model: Linearisation,
    controller: Controller,
    solve: Solve,
    max_rounds: int,
    progress: Progress,
    best: Replay | None = None,
) -> Generator[tuple[Replay, bool], None, None]:
    """Yields each replay, and whether it is the best so far. In the end `controller` keeps the best.

    With a minimum current, the first round solves the convex problem and each EV then chooses its on-steps,
    which later rounds hold. If those are what stands in the way of keeping the limits, the search begins
    again from there.
    """
    controller.try_with(lambda x: solve(x, model.expected(x)))
    discrete = controller.ours and controller.heeds_network and bool(model.problem.fleet.min_kw.any())
    region, error_pu, centre = TrustRegion(model.problem.steps), NEAR_PU * (best is None), best
    try:
        for number in range(1, max_rounds + 1):
            last = number == max_rounds or not controller.heeds_network
            problem = replace(
                region.applied_to(model.problem), model_error_pu=_OF_ERROR * error_pu * (not last)
            )
            with progress.stage("controller", f"round {number}"):
                expected = model.expected(schedule := controller.schedule(problem))
                harm_foreseen = controller.heeds_network and expected.worst_harm_pu > problem.model_error_pu
                if harm_foreseen and model.free_taps():  # taps on which harm remains are not worth keeping
                    problem = replace(problem, region=model.problem.region)
                    expected = model.expected(schedule := controller.schedule(problem))
                if discrete and problem.curvature is None:
                    convex_holds = not harm_foreseen
                    if centre is best:
                        controller.aside()
                    centre, schedule = (
                        None,
                        _half_chosen(controller, model, solve, schedule, problem.model_error_pu),
                    )
                if discrete:
                    expected = model.expected(schedule := controller.runnable(model.problem, schedule))
            with progress.stage("replay", f"round {number}"):
                replay = solve(schedule, expected)
                now = _Round(problem, expected, replay, centre)
                is_best = best is None or now.real < merit(best)
                if now.accepted:
                    if centre is best and not is_best:
                        controller.aside()
                    controller.keep(schedule)
                centre = replay if now.accepted or centre is None else centre
                best = replay if is_best or best is None else best
                yield replay, is_best
                if last or (is_best and now.is_final(controller, region)):
                    return
                if now.centre and not (before := merit(now.centre)).failures:
                    promised = now.predicted.gain_over(before)
                    if now.accurate and promised < 1 and not (discrete and best.worst_harm_pu):
                        return
                    misled = model.misled(replay, expected, now.centre, now.accepted)
                    region.resize(now.real.gain_over(before) / max(promised, 1), misled, replay, now.centre)
                region.scale_to(model.problem, *controller.multipliers)
                if discrete and now.centre and now.accurate and now.predicted.harm and best.worst_harm_pu:
                    if convex_holds:
                        region = TrustRegion(problem.steps)
                    elif now.predicted.gain_over(merit(now.centre)) < 1:
                        return
                error_pu = model.error_pu(replay, expected, centre)
                model.move_to(replay, expected, centre, problem.model_error_pu)
    finally:
        if centre is not best:
            controller.aside(back=True)


def correct_until_it_holds(
    case: Case, controller: Controller, max_rounds: int, progress: Progress, solve: Solve | None = None
) -> Corrected:
    """One plan for the whole case: the best of all that are tried, which `controller` keeps."""
    solve = solve or (lambda schedule, _: replayed(case, schedule))
    model, history = Linearisation(case), list[tuple[str, Outcome]]()
    searching = controller.ours and controller.heeds_network and max_rounds > 1
    for replay, is_best in rounds(model, controller, solve, max_rounds, progress):
        history.append((model.change, replay.outcome))
        if is_best:
            best, chosen, agreed = replay, len(history), controller.agreed
            linear = model.problem, *controller.multipliers

    def is_better(schedule: Schedule, change: str) -> bool:
        nonlocal best, chosen, agreed
        with progress.stage("replay", change):
            replay = solve(schedule, model.expected(schedule))
        if better := rank(replay) < rank(best):
            history.append((change, replay.outcome))
            best, chosen, agreed = replay, len(history), controller.agreed
        return better

    if searching and len(case.sensors) and best.worst_harm_pu and best.moves_controls:
        controller.aside()  # tap changes are discrete, so sensitivities cannot reverse them: start again
        held, left = Linearisation(on_baseline_taps(case)), max(max_rounds - len(history), max_rounds // 3, 1)
        for replay, is_best in rounds(held, controller, lambda x, _: replayed(held.case, x), left, progress):
            history.append((f"with taps held as without EVs; {held.change}", replay.outcome))
            if is_best:
                schedule = replay.schedule
        if not is_better(schedule, "the best of those, with the regulators acting"):
            controller.aside(back=True)
    for name in FALLBACKS if searching else ():
        if not best.holds and is_better(controller.propose(name, case.problem), f"{name} charging"):
            controller.keep(best.schedule)
    record = [
        Round(round=i, change=change, chosen=i == chosen, **outcome.model_dump())
        for i, (change, outcome) in enumerate(history, 1)
    ]
    return Corrected(best, record, len(record), agreed, linear)
