"""Operation without foresight: one plan on the forecast, or a new one whenever the present calls for it."""

import math
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from controllers.errors import LinkError
from controllers.problem.accuracy import ROOM_PU
from controllers.schedule import Schedule, as_kva, from_kva
from cosim.case import Forecast, Remodel
from cosim.loops.belief import Belief
from cosim.loops.controller import Controller
from cosim.loops.correction import Corrected, correct_until_it_holds, rounds
from cosim.loops.linearisation import Linearisation
from cosim.loops.window import Window, Windows, plant_of
from cosim.progress import Progress
from validation.case import Case
from validation.replay import Expected, Replay

_ROOM_PU = 2 * ROOM_PU  # a step that was planned up to a limit is planned again if it has this much more room


@dataclass
class Log:
    """What happened, by step."""

    planned: list[int] = field(default_factory=list)
    failed: dict[int, str] = field(default_factory=dict)  # with the reason
    rounds: int = 0
    moved: dict[str, str] = field(default_factory=dict)  # connections that the readings put on another phase


def in_order_of_arrival(case: Case) -> np.ndarray:
    """(N,): the EVs as a rolling controller numbers them, so that no number tells of those to come."""
    return np.argsort(case.problem.fleet.first_step, kind="stable")


class Street(Protocol):
    """The real feeder and its chargers, of which a controller learns only this."""

    def run(self, step: int, kva: np.ndarray, read: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Let a step happen with these (N,) set-points.

        Returns what was drawn, and if `read` the (K,) voltages.
        """


def plan_on(
    forecast: Forecast, truth: Case, controller: Controller, max_rounds: int, progress: Progress
) -> Corrected:
    """Make and correct one schedule on the forecast."""
    count, steps = truth.problem.available.shape
    window = Windows(truth, forecast).window(0, steps, False, np.arange(count), np.empty((count, 0)))
    with plant_of(truth, forecast) as plant:
        return correct_until_it_holds(
            window.case, controller, max_rounds, progress, partial(plant.replay, window)
        )


def roll(
    forecast: Forecast,
    case: Case,
    remodel: Remodel,
    street: Street,
    controller: Controller,
    max_rounds: int,
    progress: Progress,
) -> tuple[Schedule, Log]:
    """At each step: look, plan again if that matters, and apply the step. Returns what the EVs drew."""
    problem, order = case.problem, in_order_of_arrival(case)
    first, last = problem.fleet.first_step[order], problem.fleet.end_step[order]
    ahead = max(1, math.floor(min(forecast.lookahead_hours / problem.step_hours, problem.steps) + 1e-9))
    ahead, joins = ahead if controller.looks_ahead else problem.steps, first
    if forecast.arrivals_known:  # as soon as a plan can hold the whole stay, if it ever can
        joins = np.where(last - first <= ahead, last - ahead, first - ahead + 1)
    plans, drawn = np.zeros((2, *problem.available.shape), complex)
    planned_to, withheld_kwh = np.zeros(len(order), int), np.zeros(len(order))
    with closing(Belief(case, forecast, remodel)) as belief:
        planner = _Planner(controller, belief, max_rounds, progress)
        for step in range(problem.steps):
            progress.within = f"step {step + 1} of {problem.steps}"
            end = min(step + ahead, problem.steps)
            numbers = np.flatnonzero((joins <= step) & (step < last) & (first < last))
            if len(evs := order[numbers]):
                before_kwh = withheld_kwh[evs]
                if step:
                    withheld_kwh = (problem.soc_kwh(plans.real) - problem.soc_kwh(drawn.real))[:, step - 1]
                past = plans[evs, :step].real, withheld_kwh[evs], belief.offset_pu
                window = belief.windows.window(step, end, True, evs, *past)
                stale = (planned_to[numbers] < np.minimum(last[numbers], end)).any()
                stale |= not np.allclose(before_kwh, withheld_kwh[evs], rtol=0, atol=1e-9)
                standing = from_kva(plans[evs, step:end])
                plans[evs, step:end] = as_kva(planner.plan(window, numbers, standing, stale))
                planned_to[numbers] = end
            drawn[:, step], read_pu = street.run(step, plans[:, step], not forecast.sees_present)
            if belief.learn(step, problem.at_sites(drawn[:, step : step + 1])[:, 0], read_pu):
                planned_to[:] = 0
    progress.within, planner.log.moved = "", belief.moved
    return from_kva(drawn), planner.log


class _Planner:
    """Carries the model, and what the standing plan is known to do, from one window to the next."""

    def __init__(self, controller: Controller, belief: Belief, max_rounds: int, progress: Progress) -> None:
        self._controller, self._belief = controller, belief
        self._max_rounds, self._progress = max_rounds, progress
        self._model: tuple[int, Linearisation] | None = None  # each with the step at which it starts
        self._known: tuple[int, Replay] | None = None
        self.log = Log()

    def plan(self, window: Window, numbers: np.ndarray, standing: Schedule, stale: bool) -> Schedule:
        """`stale` says that the standing plan does not cover every EV, or does not fit an EV's charge."""
        controller, solve = self._controller, partial(self._belief.plant.replay, window)
        if not controller.heeds_network and not stale:
            return standing
        with self._progress.stage("replay"):
            expected = self._carried(window, standing)
            best = now = solve(standing, expected)
        if stale or not controller.ours or self._matters(window, now):
            model = Linearisation(
                window.case, self._model and (window.start - self._model[0], self._model[1])
            )
            model.begin_at(now)
            self._model = window.start, model
            controller.turn_to(numbers, window.start, window.withheld_kwh)
            if made := self._negotiated(window, model, None if stale or not controller.ours else now):
                best = made
            else:
                standing = controller.standing(window.case.problem, standing)
                best = solve(standing, model.expected(standing))
        self._known = window.start, best
        return best.schedule

    def _negotiated(self, window: Window, model: Linearisation, best: Replay | None) -> Replay | None:
        solve, log = partial(self._belief.plant.replay, window), self.log
        try:
            for replay, better in rounds(
                model, self._controller, solve, self._max_rounds, self._progress, best
            ):
                best, log.rounds = replay if better else best, log.rounds + 1
        except Exception as error:  # whatever it is, the cars are plugged in and have a plan
            if isinstance(error, LinkError | MemoryError) or not (log.planned or self._controller.negotiates):
                raise
            log.failed[window.start] = str(error) or type(error).__name__
        else:
            log.planned.append(window.start)
        return best

    def _carried(self, window: Window, standing: Schedule) -> Expected:
        """The window's baseline, and what the standing plan was last found to add to it."""
        case = window.case
        squared = case.problem.voltage.squared(*case.site_power(standing))
        loading = (
            case.standard.loading(case.baseline) if case.standard.thermal else np.empty((0, len(squared.T)))
        )
        if self._known:
            shift, known = window.start - self._known[0], self._known[1]
            added = np.nan_to_num(known.v_pu**2 - known.case.baseline_pu**2)[:, shift:]
            points, steps = (slice(x) for x in added.shape)
            squared[points, steps] = case.baseline_pu[points, steps] ** 2 + added
            if case.standard.thermal:
                loading[:, steps] += np.nan_to_num(
                    known.loading - case.standard.loading(known.case.baseline)
                )[:, shift:]
        own = case.problem.unbalance
        unbalance = abs(own.baseline + own.effect(*case.site_power(standing))) if own else np.empty(0)
        return Expected(case, np.sqrt(squared.clip(0)), loading, unbalance)

    def _matters(self, window: Window, now: Replay) -> bool:
        """Whether the present step breaks a limit that it was planned to keep, or has room worth using."""
        assert self._known
        step, known, standard = window.start - self._known[0], self._known[1], window.case.standard
        if not window.case.problem.available[:, 0].any():
            return False
        if not now.flow.converged[0] or any(x.step == 0 for x in now.trips):
            return True
        for before, after in zip(
            [*known.harm_pu, *known.judged_pu], [*now.harm_pu, *now.judged_pu], strict=True
        ):
            if (
                after[:, 0] > np.where(before[:, step] > 0, before[:, step] + _ROOM_PU, standard.tolerance_pu)
            ).any():
                return True
        pairs = zip(known.judged_pu, now.judged_pu, strict=True)
        nearest = [(x[:, step].max(initial=-1), y[:, 0].max(initial=-1)) for x, y in pairs]
        return any(before > -_ROOM_PU and after < before - _ROOM_PU for before, after in nearest)
