"""Schedule, replay, and put the replay's error back into the model, until the schedule holds."""

from dataclasses import replace

import numpy as np

from controllers.limits import PU_PER_LOADING, Tangents, VoltageLimits, total_violation
from controllers.problem import Problem
from controllers.simple import price_only
from cosim.loops.controller import Controller
from cosim.progress import Progress
from feeders.linear.regulators import tap_response
from feeders.linear.sensitivity import at_operating_point
from validation.replay import Case, Replay, largest
from validation.summary import Round

_FREE_ROUNDS = 3  # after these, bounds only tighten, so that regulators cannot make the loop cycle
_PUSH_FROM_ROUND = 6  # and from here they tighten by more than the error
_STALLED = 0.5  # of the last round's surprise
_NEAR_PU, _TANGENTS_PER_STEP = 5e-3, 60
_WASTED_PU, _WORTHWHILE = 1e-3, 5e-4  # room that the model denied, and the share of the objective it may cost
_TAP_SHARE = 0.8  # inside its dead band a regulator does nothing, so it responds less than in full
_PATIENCE = 2  # rounds without a better schedule, where the limits are out of reach


def correct_until_it_holds(
    case: Case, controller: Controller, max_rounds: int, progress: Progress
) -> tuple[Replay, list[Round]]:
    """The best replay, and the record of every round."""
    problem, change, history = case.problem, "none: the open loop", []
    best, last, best_round, last_surprise_pu = None, None, 0, np.inf
    for number in range(1, max_rounds + 1):
        with progress.stage("controller", f"round {number}"):
            schedule = controller.schedule(problem)
        if last and all(map(np.array_equal, vars(schedule).values(), vars(last.schedule).values())):
            break  # the controller has no answer to the correction
        with progress.stage("replay", f"round {number}"):
            replay = case.replay(schedule)
            history.append(Round(round=number, change=change, chosen=False, **replay.outcome.model_dump()))
            if best is None or _rank(replay) < _rank(best):
                best, best_round = replay, number
                controller.keep()
            surprise_pu, foreseen_pu = _surprise_pu(problem, replay)
            if number == max_rounds or _finished(problem, replay, best, number, surprise_pu):
                break
            moving = _controls_moved(replay, last or replay)
            # Where the feeder is sound without EVs, a limit may only seem out of reach until the taps settle.
            hopeless = foreseen_pu > 10 * case.standard.tolerance_pu and not (
                moving and case.without_evs.holds
            )
            if hopeless and number - best_round >= _PATIENCE:
                break
            stalled = surprise_pu > _STALLED * last_surprise_pu and not moving
            problem, change = _corrected(problem, replay, number, stalled)
        last, last_surprise_pu = replay, surprise_pu
    assert best is not None
    return best, [x.model_copy(update={"chosen": x.round == best_round}) for x in history]


def _rank(replay: Replay) -> tuple[int, float, float]:
    """Lower is better: converging, then the least violation, then the least cost."""
    total = 0.0 if replay.holds else sum(map(total_violation, replay.excess_pu))
    return replay.outcome.diverged_steps, total, replay.outcome.objective


def _excess_pairs(problem: Problem, replay: Replay) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each kind of limit, its excess as the corrected model has it and as the replay does."""
    power = replay.case.site_power(replay.schedule)
    measured = [replay.excess_pu[0], *(x[replay.case.rated] for x in replay.excess_pu[1:])]
    return [
        (limits.excess(limits.effect(*power))[0], real)
        for limits, real in zip(problem.limits, measured, strict=True)
    ]


def _surprise_pu(problem: Problem, replay: Replay) -> tuple[float, float]:
    """The worst violation that the model did not foresee, and the worst that it did."""
    pairs = _excess_pairs(problem, replay)
    surprise = max(largest(real - 1.1 * np.maximum(model, 0)) or 0.0 for model, real in pairs)
    return surprise, max(float(model.max(initial=0)) for model, _ in pairs)


def _finished(problem: Problem, replay: Replay, best: Replay, number: int, surprise_pu: float) -> bool:
    """Whether another round has nothing to offer: no violation to mend, and no room worth using."""
    tolerance_pu, pairs = replay.case.standard.tolerance_pu, _excess_pairs(problem, replay)
    if not replay.holds:
        # What the model foresaw and still chose is out of reach, unless the model overstated it.
        overstated = max(
            largest((model - 1.1 * np.maximum(real, 0))[model > tolerance_pu]) or 0 for model, real in pairs
        )
        foreseen = max(float(model.max(initial=0)) for model, _ in pairs)
        settled = surprise_pu <= tolerance_pu and (overstated <= _WASTED_PU or number > _FREE_ROUNDS)
        return bool(replay.flow.converged.all()) and settled and foreseen > tolerance_pu
    if number > _FREE_ROUNDS or replay is not best:
        return True
    wasted = max(largest((model - real)[model > -_WASTED_PU]) or 0 for model, real in pairs)
    cheapest = price_only(problem)
    floor = problem.objective(cheapest.p_kw, cheapest.q_kvar)
    return wasted <= _WASTED_PU or replay.outcome.objective - floor <= _WORTHWHILE * abs(floor)


def _controls_moved(replay: Replay, last: Replay) -> bool:
    """Whether any tap or capacitor stands differently in two replays."""
    now, before = replay.flow.controls, last.flow.controls
    return now.capacitor_states != before.capacitor_states or not np.array_equal(now.taps_pu, before.taps_pu)


def _corrected(problem: Problem, replay: Replay, number: int, stalled: bool) -> tuple[Problem, str]:
    """The next round's problem, and what was changed."""
    case, voltage, converged = replay.case, problem.voltage, replay.flow.converged
    standard, power = case.standard, case.site_power(replay.schedule)
    relinearise = converged.all() and number <= _FREE_ROUNDS + 1 and (stalled or voltage.tangents is not None)
    if regulated := converged.all() and number <= _FREE_ROUNDS and _with_regulators(replay):
        voltage = replace(voltage, r=regulated[0], x=regulated[1])
    if relinearise:
        voltage = replace(voltage, tangents=_tangents(replay))
    tighten_only = number > _FREE_ROUNDS and not relinearise
    push = 0.5 * (number >= _PUSH_FROM_ROUND)
    model_sq = voltage.squared(*power)
    error_sq = replay.v_pu**2 - model_sq
    lower = standard.v_min_pu**2 - error_sq + push * np.maximum(standard.v_min_pu**2 - replay.v_pu**2, 0)
    upper = standard.v_max_pu**2 - error_sq - push * np.maximum(replay.v_pu**2 - standard.v_max_pu**2, 0)
    lower = np.where(tighten_only, np.maximum(lower, voltage.lower_sq), lower)
    upper = np.where(tighten_only, np.minimum(upper, voltage.upper_sq), upper)
    safe_lower, safe_upper = _backed_off(voltage, model_sq)
    voltage = replace(
        voltage,
        lower_sq=np.where(converged, lower, safe_lower),
        upper_sq=np.where(converged, upper, safe_upper),
    )
    if thermal := problem.thermal:
        ceiling = (
            thermal.upper
            + thermal.excess(thermal.effect(*power))[0] / PU_PER_LOADING
            - (replay.loading[case.rated] - 1)
        )
        ceiling = np.where(tighten_only, np.minimum(ceiling, thermal.upper), ceiling)
        thermal = replace(thermal, upper=np.where(converged, ceiling, thermal.upper))
    change = (
        "bounds tightened by the replay's error" if tighten_only else "bounds shifted by the replay's error"
    )
    change = "linearised about the last replay" if relinearise else change
    change += "; regulators' response added" if regulated else ""
    change += "" if converged.all() else "; swing halved where it diverged"
    return replace(problem, voltage=voltage, thermal=thermal), change


def _with_regulators(replay: Replay) -> tuple[np.ndarray, np.ndarray] | None:
    """r and x with most of the response of the regulators that the schedule moved, if it moved any.

    With taps held, absorbing reactive power seems to cure a high voltage, when really it raises the tap.
    """
    case = replay.case
    moved = (replay.flow.controls.taps_pu != case.baseline.controls.taps_pu).any(axis=1)
    response = tap_response(case.grid, case.baseline, moved)
    if response is None:
        return None
    held = case.problem.voltage
    return held.r + _TAP_SHARE * response[0], held.x + _TAP_SHARE * response[1]


def _backed_off(voltage: VoltageLimits, model_sq: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that allow half the swing, at the points that swing most. A diverged step tells no more."""
    swing = model_sq - voltage.baseline_sq
    large, halfway = abs(swing) >= abs(swing).max(axis=0) / 2, voltage.baseline_sq + swing / 2
    lower = np.where(large & (swing < 0), np.maximum(halfway, voltage.lower_sq), voltage.lower_sq)
    return lower, np.where(large & (swing > 0), np.minimum(halfway, voltage.upper_sq), voltage.upper_sq)


def _tangents(replay: Replay) -> Tangents:
    """The Jacobian's sensitivities, for the points of each step that are nearest to a limit."""
    excess = replay.excess_pu[0]
    rank = np.argsort(np.argsort(-excess, axis=0, kind="stable"), axis=0)
    point, step = np.nonzero(
        (excess > -_NEAR_PU) & (rank < _TANGENTS_PER_STEP) & replay.case.problem.available.any(axis=0)
    )
    power = replay.case.site_power(replay.schedule)
    return Tangents(point, step, *at_operating_point(replay.case.grid, replay.flow, *power, point, step))
