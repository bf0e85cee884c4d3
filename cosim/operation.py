"""From a case to the replay that is judged: plan on the file, run on the real feeder."""

from contextlib import closing
from dataclasses import dataclass, replace

from controllers.schedule import Schedule
from cosim.case import Forecast, Remodel, with_margin
from cosim.loops.controller import Controller
from cosim.loops.correction import Corrected, correct_until_it_holds
from cosim.loops.rolling import Log, plan_on, roll
from cosim.progress import Progress
from cosim.scenario.model import Scenario
from cosim.street import street_of
from validation.case import Case
from validation.replay import Replay, replayed
from validation.summary import Round


@dataclass(frozen=True)
class Cases:
    """One fleet on its feeder, as the file has it and as it is."""

    in_file: Case
    real: Case  # the same object, unless the scenario has a mismatch
    moved: dict[str, str]  # each wrong connection in the file, and the real one
    forecast: Forecast | None  # None with foresight
    remodel: Remodel


def operate(
    scenario: Scenario, cases: Cases, controller: Controller, progress: Progress
) -> tuple[Corrected, Log | None]:
    """The controller and its loops are given the file's case alone. A rolling run has a log."""
    case, forecast = with_margin(cases.in_file, scenario.limits.margin_pu), cases.forecast
    max_rounds, meters = scenario.replay.max_rounds, [cases.moved.get(x, x) for x in case.grid.points.names]

    def on_real(schedule: Schedule) -> Replay:
        with progress.stage("replay", "of what the EVs drew"):
            return replayed(cases.real, schedule)

    with closing(controller), street_of(cases.real, scenario, meters) as street:
        if scenario.controller.name == "droop":
            with progress.stage("controller"):
                drawn = street.follow(None)
            return _ending_in(on_real(drawn), "none: each charger follows its own voltage", 1), None
        if forecast and scenario.operation.mode == "rolling":
            drawn, log = roll(forecast, case, cases.remodel, street, controller, max_rounds, progress)
            controller.finish()
            change = f"what was applied, from new plans in {len(log.planned)} of {case.problem.steps} steps"
            return _ending_in(on_real(drawn), change, log.rounds), log
        planned = (
            plan_on(forecast, case, controller, max_rounds, progress)
            if forecast
            else correct_until_it_holds(case, controller, max_rounds, progress)
        )
        controller.finish()
        drawn = street.follow(planned.replay.schedule)
    if planned.replay.case is cases.real and drawn is planned.replay.schedule:
        return planned, None
    basis, truth = ("on the forecast", "the true load") if forecast else ("as planned", "the real feeder")
    change = f"round {next(x.round for x in planned.history if x.chosen)}'s schedule, on {truth}"
    earlier = [
        x.model_copy(update={"chosen": False, "change": f"{basis}: {x.change}"}) for x in planned.history
    ]
    return replace(_ending_in(on_real(drawn), change, planned.rounds, earlier), agreed=planned.agreed), None


def _ending_in(replay: Replay, change: str, rounds: int, earlier: list[Round] | None = None) -> Corrected:
    last = Round(round=len(earlier or ()) + 1, change=change, chosen=True, **replay.outcome.model_dump())
    return Corrected(replay, [*(earlier or ()), last], rounds)
