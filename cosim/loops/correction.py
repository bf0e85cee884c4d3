"""Schedule, replay, and linearise again about the replay, until model and replay agree."""

from dataclasses import dataclass

import numpy as np

from controllers.admm.easing import Proof
from controllers.limits import total_violation
from controllers.problem import Problem
from cosim.loops.controller import Controller
from cosim.loops.linearisation import Linearisation
from cosim.progress import Progress
from validation.case import Case
from validation.replay import Replay, largest, replayed
from validation.summary import Round

_WASTED_PU, _WORTHWHILE = 1e-3, 5e-4  # room that the model denied, and the share of the objective it may cost
_ALIKE = 0.03  # what is this close to the best so far is no progress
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
            if number == max_rounds or _agree(model, replay, controller):
                break
            if number - chosen >= (1 if best.holds else _PATIENCE):
                break
            model.move_to(replay)
    assert best is not None
    if controller.may_fall_back and max_rounds > 1 and any(rank(best)[:2]):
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
    tolerance_pu, harm_pu = replay.case.standard.tolerance_pu, max(largest(x) or 0 for x in replay.harm_pu)
    left = 0.0 if replay.holds else sum(map(total_violation, replay.judged_pu))
    failures = replay.outcome.diverged_steps + len(replay.trips)
    return failures, harm_pu * (harm_pu > tolerance_pu), left, replay.outcome.objective


def _agree(model: Linearisation, replay: Replay, controller: Controller) -> bool:
    """Whether the replay is no worse than the model foresaw, and leaves no room that is worth using."""
    case, tolerance_pu = replay.case, replay.case.standard.tolerance_pu
    if rank(replay)[0]:
        return False
    rows = (slice(None), case.rated)
    surprise_pu = wasted_pu = 0.0
    for own, expected, judged, harm in zip(
        rows, model.predicted(replay), replay.judged_pu, replay.harm_pu, strict=False
    ):
        error = judged[own] - expected
        foreseen_pu = max(float((harm[own] - error).max(initial=0)) - tolerance_pu, 0)
        surprise_pu = max(surprise_pu, float(harm[own].max(initial=0)) - (1 + _ALIKE) * foreseen_pu)
        if not replay.holds:  # a violation that was there without EVs
            surprise_pu = max(
                surprise_pu, float(np.minimum(judged[own], error - 0.1 * expected).max(initial=0)) / 3
            )
        wasted_pu = max(
            wasted_pu, float(-error[(expected > -_WASTED_PU) & (judged[own] < tolerance_pu)].min(initial=0))
        )
    if surprise_pu > tolerance_pu:
        return False
    if wasted_pu <= _WASTED_PU:
        return True
    cheapest = controller.ignoring_network(case.problem)
    floor = case.problem.objective(cheapest.p_kw, cheapest.q_kvar)
    return replay.holds and replay.outcome.objective - floor <= _WORTHWHILE * abs(floor)
