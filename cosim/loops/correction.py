"""Schedule, replay, and linearise again about the replay, until model and replay agree."""

import math
from dataclasses import dataclass

from controllers.admm.easing import Proof
from controllers.problem import Problem
from cosim.loops.controller import Controller
from cosim.loops.linearisation import Linearisation
from cosim.progress import Progress
from validation.case import Case
from validation.replay import Expected, Replay, replayed
from validation.summary import Round

_WASTED_PU, _WORTHWHILE = 1e-3, 5e-4  # room that the model denied, and the share of the objective it may cost
_ALIKE = 0.03  # the share by which a replay that does not hold may differ from what was foreseen
_PATIENCE = 4  # rounds without progress


@dataclass(frozen=True)
class Corrected:
    """The best replay, the record of every round, and the proof of any harm that could not be avoided."""

    replay: Replay
    history: list[Round]
    proof: tuple[Proof, Problem] | None = None


def correct_until_it_holds(
    case: Case, controller: Controller, max_rounds: int, progress: Progress
) -> Corrected:
    """Sequential linearisation. The best replay is kept, and the one that ignores the network competes too."""
    model, history, best, chosen = Linearisation(case), [], None, 0
    for number in range(1, max_rounds + 1):
        with progress.stage("controller", f"round {number}"):
            schedule = controller.schedule(model.problem)
        with progress.stage("replay", f"round {number}"):
            replay = replayed(case, schedule)
            history.append(
                Round(round=number, change=model.change, chosen=False, **replay.outcome.model_dump())
            )
            if best is None or rank(replay) < rank(best):
                best, chosen = replay, number
                controller.keep()
            expected = model.expected(schedule)
            if number == max_rounds or _agree(expected, replay, controller):
                break
            if number - chosen >= (1 if best.holds else _PATIENCE):
                break
            model.move_to(replay, expected)
    assert best is not None
    if controller.ours and max_rounds > 1 and any(rank(best)[:2]):
        with progress.stage("replay", "of price-only"):
            replay = replayed(case, controller.ignoring_network(case.problem))
        if rank(replay)[:2] < rank(best)[:2]:
            best, chosen, change = replay, len(history) + 1, "the network ignored, which does less harm"
            history.append(Round(round=chosen, change=change, chosen=False, **replay.outcome.model_dump()))
            controller.fall_back()
    history = [x.model_copy(update={"chosen": x.round == chosen}) for x in history]
    return Corrected(best, history, controller.proof and (controller.proof, model.problem))


def rank(replay: Replay) -> tuple[int, float, float, float]:
    """Lower is better: no collapse or trip, then the least harm, then the least violation, then the least cost."""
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
    cheapest = controller.ignoring_network(problem := replay.case.problem)
    floor = problem.objective(cheapest.p_kw, cheapest.q_kvar)
    return replay.outcome.objective - floor <= _WORTHWHILE * abs(floor)
