"""Feeder, linear model, controller, nonlinear replay, verdict."""

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import pandas as pd
from threadpoolctl import threadpool_limits

from cosim.case import build_case, build_forecast
from cosim.control import checked, named_controller
from cosim.errors import public_errors
from cosim.inputs.notes import Notes
from cosim.inputs.schedules import read_schedule
from cosim.inputs.time.horizon import make_horizon
from cosim.loops.controller import Callback, Controller
from cosim.loops.correction import correct_until_it_holds
from cosim.loops.rolling import plan_on, roll
from cosim.outputs.gather import Finished, gather
from cosim.outputs.hindsight import operated
from cosim.progress import Progress
from cosim.result import Result
from cosim.scenario.file import load_scenario, validated
from cosim.scenario.model import ForecastSettings, OperationSettings, Scenario
from validation.case import Case

Source = Scenario | str | os.PathLike[str]
_Maker = Callable[[Case, pd.DataFrame, Notes], Controller]


def run(scenario: Source, controller: str | Callback | None = None) -> Result:
    """Schedule the fleet, replay the schedule in OpenDSS, and correct it until it holds.

    `controller` is a name, or a callable from `Problem` to `Schedule`. The default is the scenario's.
    """
    return run_with(Progress(), scenario, controller)


def replay(scenario: Source, schedule: str | os.PathLike[str]) -> Result:
    """Judge a schedule that was made elsewhere: a table of ev_id, step, p_kw and q_kvar."""
    return replay_with(Progress(), scenario, schedule)


def run_with(
    progress: Progress,
    source: Source,
    controller: str | Callback | None = None,
    recorded_as: Scenario | None = None,
) -> Result:
    """`run`, reporting to `progress`. Where the inputs are copies, `recorded_as` names the originals."""
    scenario = _loaded(source)
    if callable(controller):
        name = f"custom: {getattr(controller, '__name__', type(controller).__name__)}"
        return _judged(scenario, name, lambda *_: checked(controller), progress)
    if controller is not None:
        tables = scenario.model_dump()
        tables["controller"]["name"] = controller
        scenario = validated(Scenario, tables, "The choice of controller")
    name = scenario.controller.name
    return _judged(
        scenario,
        name,
        partial(named_controller, scenario, progress),
        progress,
        recorded_as,
    )


def replay_with(progress: Progress, source: Source, path: str | os.PathLike[str]) -> Result:
    """`replay`, reporting to `progress`."""

    def from_file(case: Case, fleet: pd.DataFrame, notes: Notes) -> Controller:
        return Controller(lambda problem: read_schedule(os.fspath(path), case.ev_ids, problem, notes), False)

    settled = {"operation": OperationSettings(), "forecast": ForecastSettings()}  # the schedule is made
    return _judged(_loaded(source).model_copy(update=settled), "replay", from_file, progress)


def _loaded(source: Source) -> Scenario:
    return source if isinstance(source, Scenario) else load_scenario(source)


def _judged(
    scenario: Scenario,
    name: str,
    make: _Maker,
    progress: Progress,
    recorded_as: Scenario | None = None,
) -> Result:
    horizon, notes = make_horizon(scenario.horizon), Notes()
    # Threaded BLAS sums in an order that depends on the thread count, and censoring would magnify that.
    with threadpool_limits(1, user_api="blas"), public_errors():
        case, fleet = build_case(scenario, horizon, notes, progress)
        forecast = None if scenario.foresight else build_forecast(scenario, case, horizon, notes, progress)
        max_rounds, log = scenario.replay.max_rounds, None
        with closing(make(case, fleet, notes)) as controller:
            if forecast is None:
                corrected = correct_until_it_holds(case, controller, max_rounds, progress)
            elif scenario.operation.mode == "plan":
                corrected = plan_on(forecast, case, controller, max_rounds, progress)
            else:
                corrected, log = roll(forecast, case, controller, max_rounds, progress)
            controller.finish()
        run = Finished(scenario, recorded_as or scenario, name, horizon, fleet, corrected, controller.record)
        if forecast:
            run = replace(run, forecast=forecast, operation=operated(run, forecast, log, notes, progress))
        return gather(run, notes, progress)
