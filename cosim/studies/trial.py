"""A run reduced to its verdict.

A worker loads each feeder and solves its baseline once, for all its trials.
"""

from dataclasses import dataclass, replace

from threadpoolctl import ThreadpoolController

from controllers.schedule import Schedule
from cosim.case import BaseCase, build_base
from cosim.control import named_controller
from cosim.errors import InputError, public_errors
from cosim.inputs.notes import Notes
from cosim.inputs.time.horizon import make_horizon
from cosim.loops.controller import Controller
from cosim.operation import operate
from cosim.outputs import checks
from cosim.pipeline import build_cases
from cosim.plugins import Plugins
from cosim.progress import Progress
from cosim.scenario.model import ControllerSettings, Scenario
from cosim.street import RealBase
from cosim.studies.job import Job, on_its_files
from feeders.opendss.kept import KeptCircuit
from validation import verdict
from validation.breaches import breaches
from validation.replay import without_evs

_BLAS = ThreadpoolController()


@dataclass(frozen=True)
class Trial:
    """What `cosim run` would find. The fields after the verdict are of its gravest breach."""

    verdict: str
    limited_by: str
    where: str
    time: str
    what: str
    harm_pu: float | None
    energy_cost: float
    shortfall_kwh: float


class Trials:
    """Of one scenario, with any fleet size, seed and controller."""

    def __init__(self, scenario: Scenario) -> None:
        with _BLAS.limit(limits=1, user_api="blas"):
            self._base: BaseCase = build_base(scenario, make_horizon(scenario.horizon), Notes(), Progress())
            self._real, self._checked = RealBase.of(self._base, Progress()), False
        self._kept = KeptCircuit()

    def close(self) -> None:
        """Free the circuit."""
        self._kept.close()

    def run(self, scenario: Scenario, plugins: Plugins, schedule: Schedule | None = None) -> Trial:
        """With the scenario's controller, or of a `schedule` that is made already."""
        notes, progress = Notes(), Progress()
        with _BLAS.limit(limits=1, user_api="blas"), public_errors():
            cases, fleet = build_cases(self._base, self._real, scenario, notes, progress)
            if not self._checked:  # the baseline is the same in every trial
                doubts = checks.self_check(cases.real)[1]
                doubts += checks.cross_check(scenario.feeder.source, without_evs(cases.in_file), notes)[1]
                if doubts:
                    raise InputError(doubts[0])
                self._checked = True
            if schedule:
                controller = Controller(lambda _: schedule, heeds_network=False)
            else:
                controller = named_controller(scenario, plugins, progress, cases.in_file, fleet, notes)
            # A search magnifies rounding, so it gets fresh circuits, exactly as in a run.
            if cases.real is cases.in_file and not controller.heeds_network:
                case = replace(cases.real, solve_horizon=self._kept.solve_horizon)
                cases = replace(cases, in_file=case, real=case)
            replay = operate(scenario, cases, controller, progress)[0].replay
        found = breaches(replay, 1)
        return Trial(
            "fail" if found else "pass",
            limited_by=found[0].kind if found else "",
            where=found[0].place if found else "",
            time=found[0].time if found else "",
            what=found[0].text if found else "",
            harm_pu=replay.outcome.harm_pu,
            energy_cost=replay.outcome.energy_cost,
            shortfall_kwh=float(verdict.shortfall_kwh(replay).sum()),
        )


_LAST: dict[str, Trials] = {}
"""This worker's, by the fingerprint of all but the fleet's size and seed, and the controller."""


def perform_trial(job: Job, schedule: Schedule | None = None) -> Trial | str:
    """Or why there is none."""
    fleet = job.scenario.fleet.model_copy(update={"count": None, "seed": 0})
    key = replace(
        job, scenario=job.scenario.model_copy(update={"fleet": fleet, "controller": ControllerSettings()})
    ).fingerprint

    def work(scenario: Scenario) -> Trial:
        if key not in _LAST:
            while _LAST:
                _LAST.popitem()[1].close()
            _LAST[key] = Trials(scenario)
        return _LAST[key].run(scenario, job.plugins, schedule)

    return on_its_files(job, work)
