"""A run without foresight, seen afterwards: how wrong its forecast was, and what that cost."""

from contextlib import closing

import numpy as np

from cosim.case import Forecast, with_rated_in_reach
from cosim.control import named_controller
from cosim.inputs.notes import Notes
from cosim.inputs.series.forecasts import in_words
from cosim.loops.correction import correct_until_it_holds
from cosim.loops.rolling import Log
from cosim.outputs.results import Finished
from cosim.plugins import Plugins
from cosim.progress import Progress
from cosim.scenario.model import ForecastSettings, OperationSettings
from validation.summary import Operated
from validation.verdict import some, spans


def operated(
    run: Finished, forecast: Forecast, log: Log | None, plugins: Plugins, notes: Notes, progress: Progress
) -> Operated:
    """The summary's `operation`. A plan has no log."""
    case, scenario = run.replay.case, run.scenario
    failed = log.failed if log else {}
    if failed:
        notes.warnings.append(
            f"No new plan could be made in {len(failed)} steps, so the last plan stood: "
            f"{some(spans(case.times, np.array(list(failed))))}. The first reason: "
            f"{next(iter(failed.values()))}"
        )
    if log and log.moved:
        found = some([f"{old} is on {new}" for old, new in log.moved.items()])
        notes.warnings.append(
            f"The readings put {len(log.moved)} customers on another phase than the file: {found}."
        )
    with progress.stage("foresight"):
        objective = _with_foresight(run, plugins)
    believed_pu = run.in_file.grid.points.per_unit(forecast.as_used(log is not None).node_v)
    return Operated(
        mode=scenario.operation.mode,
        forecast=in_words(scenario),
        forecast_error_pu=float(abs(believed_pu - run.in_file.baseline_pu).max(initial=0)),
        foresight_controller=scenario.controller.name,
        foresight_objective=objective,
        negotiations=len(log.planned) if log else 1,
        kept_plan=[case.times[x] for x in failed],
    )


def _with_foresight(run: Finished, plugins: Plugins) -> float | None:
    """One plan that knows everything, by the scenario's controller on sound links. It is not counted."""
    sound = {
        "transport": "memory",
        "failures": None,
        "loss_probability": 0.0,
        "record": False,
        "graph": "complete",
    }
    scenario = run.scenario.model_copy(
        update={
            "controller": run.scenario.controller.model_copy(update=sound),
            "operation": OperationSettings(),
            "forecast": ForecastSettings(),
        }
    )
    case = with_rated_in_reach(run.replay.case)
    with closing(named_controller(scenario, plugins, Progress(), case, run.fleet, Notes())) as controller:
        replay = correct_until_it_holds(case, controller, scenario.replay.max_rounds, Progress()).replay
    return replay.outcome.objective if not replay.worst_harm_pu and replay.flow.converged.all() else None
