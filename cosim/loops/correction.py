"""Schedule, replay, and linearise again about the replay, until model and replay agree."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from controllers.admm.operator.easing import Proof
from controllers.problem.statement import Problem
from controllers.schedule import Schedule
from cosim.loops.controller import Controller
from cosim.loops.linearisation import Linearisation
from cosim.progress import Progress
from validation.case import Case
from validation.replay import Expected, Replay, replayed
from validation.summary import Round

_WASTED_PU, _WORTHWHILE = 1e-3, 5e-4  # room that the model denied, and the share of the objective it may cost
_ALIKE = 0.03  # the share by which a replay that does not hold may differ from what was foreseen
_LARGE_GAIN = 0.7
_PATIENCE = 3  # rounds without progress


Solve = Callable[[Schedule, Expected], Replay]


@dataclass(frozen=True)
class Corrected:
    """The best replay, the record of the rounds, and the proof of any harm that could not be avoided."""

    replay: Replay
    history: list[Round]
    rounds: int
    agreed: bool = True  # False if the agents were stopped before they had agreed on the schedule
    proof: tuple[Proof, Problem] | None = None


def rounds(
    model: Linearisation,
    controller: Controller,
    solve: Solve,
    max_rounds: int,
    progress: Progress,
    best: Replay | None = None,
) -> Iterator[tuple[Replay, bool]]:
    """Sequential linearisation. Yields each replay, and whether it is the best so far."""
    gained = 0  # the last round that was the best so far, or after which the model began afresh
    for number in range(1, (max_rounds if controller.heeds_network else 1) + 1):
        with progress.stage("controller", f"round {number}"):
            last = number == max_rounds  # no later round would mend what this one leaves
            schedule = controller.schedule(
                replace(model.problem, model_error_pu=0) if last else model.problem
            )
        with progress.stage("replay", f"round {number}"):
            expected = model.expected(schedule)
            replay = model.judged(solved := solve(schedule, expected))
            # Harm that the model foresaw is no error to correct, so only a large gain is worth more rounds.
            harm_pu = replay.worst_harm_pu
            settled = best and 2 * expected.worst_harm_pu > harm_pu > _LARGE_GAIN * best.worst_harm_pu > 0
            if best is None or rank(replay) < rank(best):
                best, gained = replay, number
                controller.keep()
            yield solved, gained == number
            if last or not controller.heeds_network:
                return
            tired = number - gained >= (1 if best.holds else _PATIENCE)
            done = settled or tired or _agree(expected, replay, controller)
            stuck = done or (gained < number and expected.total_violation_pu)
            # No harm comes before mending, and no slope tells how to take back a tap that mending has moved.
            if stuck and best.worst_harm_pu and best.moves_controls and model.mends:
                model.stop_mending()
                best, gained = model.judged(best), number
            elif done:
                return
            else:
                model.move_to(replay, expected)


def correct_until_it_holds(
    case: Case, controller: Controller, max_rounds: int, progress: Progress, solve: Solve | None = None
) -> Corrected:
    """One plan for the whole case. The best replay is kept, and ignoring the network competes too."""
    model, history, solve = Linearisation(case), [], solve or (lambda schedule, _: replayed(case, schedule))
    for replay, better in rounds(model, controller, solve, max_rounds, progress):
        history.append((model.change, replay.outcome))
        if better:
            best, chosen, agreed = replay, len(history), controller.agreed
    if controller.ours and controller.heeds_network and max_rounds > 1 and any(rank(best)[:2]):
        with progress.stage("replay", "of price-only"):
            replay = solve(schedule := controller.ignoring_network(case.problem), model.expected(schedule))
        if rank(replay)[:2] < rank(best)[:2]:
            history.append(("the network ignored, which does less harm", replay.outcome))
            best, chosen, agreed = replay, len(history), True
            controller.fall_back()
    record = [
        Round(round=i, change=change, chosen=i == chosen, **outcome.model_dump())
        for i, (change, outcome) in enumerate(history, 1)
    ]
    return Corrected(
        best, record, len(record), agreed, (controller.proof, model.problem) if controller.proof else None
    )


def rank(replay: Replay) -> tuple[int, float, float, float]:
    """Lower is better: no collapse or trip, then the least harm, the least violation, the least cost."""
    failures = replay.outcome.diverged_steps + len(replay.trips)
    return failures, replay.worst_harm_pu, replay.total_violation_pu, replay.outcome.objective


def _agree(expected: Expected, replay: Replay, controller: Controller) -> bool:
    """Whether the replay is as the model foresaw, or holds and leaves no room that is worth using."""
    if not replay.holds:
        pairs = ((x.worst_harm_pu, x.total_violation_pu) for x in (replay, expected))
        alike = (math.isclose(real, model, rel_tol=_ALIKE) for real, model in zip(*pairs, strict=True))
        explained = not replay.worst_harm_pu or controller.proof is not None or not controller.ours
        return not rank(replay)[0] and all(alike) and explained
    pairs_pu = zip(expected.judged_pu, replay.judged_pu, strict=True)
    if all((model - real)[model > -_WASTED_PU].max(initial=0) <= _WASTED_PU for model, real in pairs_pu):
        return True
    if replay.case.problem.slack_pu is not None:  # a rolling plan, of which no such floor is known
        return False
    cheapest = controller.ignoring_network(problem := replay.case.problem)
    floor = problem.objective(cheapest.p_kw, cheapest.q_kvar)
    return replay.outcome.objective - floor <= _WORTHWHILE * abs(floor)
