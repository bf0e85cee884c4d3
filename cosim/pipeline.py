"""Feeder, linear model, controller, nonlinear replay, verdict."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cosim.case import BaseCase, build_base, build_forecast, remodelled, with_fleet
from cosim.control import UsersController, named_controller
from cosim.errors import public_errors
from cosim.inputs.fleet.table import read_fleet
from cosim.inputs.notes import Notes
from cosim.inputs.schedules import read_schedule
from cosim.inputs.time.horizon import make_horizon
from cosim.loops.controller import Callback, Controller
from cosim.operation import Cases, operate
from cosim.outputs.forecast_cost import operated
from cosim.outputs.results import Finished, result_of
from cosim.plugins import Plugins
from cosim.progress import Progress
from cosim.result import Result
from cosim.scenario.file import load_scenario, validated
from cosim.scenario.model import ControllerSettings, ForecastSettings, OperationSettings, Scenario
from cosim.street import RealBase
from validation.case import Case

Source = Scenario | str | os.PathLike[str]
_Maker = Callable[[Case, pd.DataFrame, Notes], Controller]
_NO_PLUGINS = Plugins()


def run(
    scenario: Source, controller: str | Callback | None = None, plugins: Iterable[str | os.PathLike[str]] = ()
) -> Result:
    """Schedule the fleet, replay the schedule in OpenDSS, and correct it until it holds.

    `controller` is a name, or a callable from `Problem` to `Schedule`. The default is the scenario's.
    `plugins` are Python files, whose functions and classes the scenario may then name as `module:name`.
    """
    return run_with(Progress(), scenario, controller, plugins=Plugins.read(plugins))


def replay(scenario: Source, schedule: str | os.PathLike[str]) -> Result:
    """Judge a schedule that was made elsewhere: a table of ev_id, step, p_kw and q_kvar."""
    return replay_with(Progress(), scenario, schedule)


def run_with(
    progress: Progress,
    source: Source,
    controller: str | Callback | None = None,
    recorded_as: Scenario | None = None,
    plugins: Plugins = _NO_PLUGINS,
) -> Result:
    """`run`, reporting to `progress`. Where the inputs are copies, `recorded_as` names the originals."""
    scenario = _loaded(source)
    if callable(controller):
        name = f"custom: {getattr(controller, '__name__', type(controller).__name__)}"
        own = scenario.controller.model_copy(
            update={"name": "cc-admm"} if scenario.controller.name == "droop" else {}
        )
        scenario = scenario.model_copy(update={"controller": own})
        return _judged(scenario, name, lambda *_: UsersController(controller), progress, plugins)
    if controller is not None:
        tables = scenario.model_dump()
        tables["controller"]["name"] = controller
        scenario = validated(Scenario, tables, "The choice of controller")
    name = scenario.controller.name
    return _judged(
        scenario,
        name,
        partial(named_controller, scenario, plugins, progress),
        progress,
        plugins,
        recorded_as,
    )


def replay_with(progress: Progress, source: Source, path: str | os.PathLike[str]) -> Result:
    """`replay`, reporting to `progress`."""

    def from_file(case: Case, fleet: pd.DataFrame, notes: Notes) -> Controller:
        return Controller(lambda problem: read_schedule(os.fspath(path), case.ev_ids, problem, notes), False)

    # The schedule is made.
    settled = {
        "operation": OperationSettings(),
        "forecast": ForecastSettings(),
        "controller": ControllerSettings(),
    }
    return _judged(_loaded(source).model_copy(update=settled), "replay", from_file, progress)


@dataclass(frozen=True)
class LinearModel:
    """v² = baseline_pu² − r·P − x·Q, for P in kW and Q in kvar drawn at the fleet's sites."""

    r: pd.DataFrame  # points by sites
    x: pd.DataFrame
    baseline_pu: pd.DataFrame  # points by the start of each step


def linear_model(scenario: Source) -> LinearModel:
    """The uncorrected LinDistFlow model of a scenario.

    Its sites are in the order that they have among its points.
    """
    loaded, notes, progress = _loaded(scenario), Notes(), Progress()
    with public_errors():
        base = build_base(loaded, make_horizon(loaded.horizon), notes, progress)
        case = with_fleet(
            base, read_fleet(loaded.fleet, base.grid.feeder, base.horizon, notes), notes, progress
        )
    points = pd.Index(case.grid.points.names, name="point")
    sites = pd.Index([x.strip().lower() for x in case.grid.sites.names], name="site")
    order = np.argsort(points.get_indexer(sites) % (len(points) + 1), kind="stable")
    r, x = (
        pd.DataFrame(y, points, sites).iloc[:, order]
        for y in (case.problem.voltage.r, case.problem.voltage.x)
    )
    return LinearModel(r, x, pd.DataFrame(case.baseline_pu, points, pd.Index(case.times, name="time")))


def _loaded(source: Source) -> Scenario:
    return source if isinstance(source, Scenario) else load_scenario(source)


def _judged(
    scenario: Scenario,
    name: str,
    make: _Maker,
    progress: Progress,
    plugins: Plugins = _NO_PLUGINS,
    recorded_as: Scenario | None = None,
) -> Result:
    horizon, notes = make_horizon(scenario.horizon), Notes()
    # Threaded BLAS sums in an order that depends on the thread count, and censoring would magnify that.
    with threadpool_limits(1, user_api="blas"), public_errors():
        base = build_base(scenario, horizon, notes, progress)
        cases, fleet = build_cases(base, RealBase.of(base, progress), scenario, notes, progress)
        controller = make(cases.in_file, fleet, notes)
        corrected, log = operate(scenario, cases, controller, progress)
        run = Finished(
            scenario,
            recorded_as or scenario,
            name,
            horizon,
            fleet,
            cases.in_file,
            corrected,
            controller.record,
        )
        if isinstance(controller, UsersController):
            run = replace(run, reported_traffic=controller.traffic)
        if forecast := cases.forecast:
            run = replace(
                run, forecast=forecast, operation=operated(run, forecast, log, plugins, notes, progress)
            )
        return result_of(run, notes, progress)


def build_cases(
    base: BaseCase, real: RealBase, scenario: Scenario, notes: Notes, progress: Progress
) -> tuple[Cases, pd.DataFrame]:
    """For the fleet of a scenario that is otherwise the base's.

    `droop` plans nothing, so it needs no forecast.
    """
    with progress.stage("inputs"):
        fleet = read_fleet(scenario.fleet, base.grid.feeder, base.horizon, notes)
    case = with_fleet(base, fleet, notes, progress)
    plans_blind = not scenario.foresight and scenario.controller.name != "droop"
    forecast = build_forecast(scenario, case, base.horizon, notes, progress) if plans_blind else None
    remodel = partial(remodelled, scenario, base, fleet)
    return Cases(case, real.case(case, fleet, progress), real.moved, forecast, remodel), fleet
