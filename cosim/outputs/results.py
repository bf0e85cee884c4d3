"""A finished run, as its summary, tables and documents."""

import platform
from dataclasses import dataclass, replace
from functools import partial
from importlib import metadata

import numpy as np
import pandas as pd

from controllers.admm.record import Record
from controllers.rules.open_loop import uncontrolled
from cosim.case import Forecast
from cosim.control import communication, iteration_table
from cosim.inputs.notes import Notes
from cosim.inputs.time.horizon import Horizon
from cosim.loops.correction import Corrected
from cosim.outputs import checks
from cosim.outputs.input_copies import kept_inputs
from cosim.progress import Progress
from cosim.result import Result
from cosim.scenario.file import as_toml
from cosim.scenario.model import Scenario
from feeders.opendss.series import replay_script
from validation import verdict
from validation.case import Case
from validation.forced import forced_harm
from validation.replay import Replay, largest, replayed, without_evs
from validation.report import evidence
from validation.report.figure_data import evidence_of
from validation.summary import FeederFacts, Operated, Summary

_PACKAGES = (
    "opendss-cosim",
    "opendssdirect.py",
    "dss-python",
    "numpy",
    "scipy",
    "numba",
    "cvxpy",
    "clarabel",
    "scs",
    "pandas",
    "pandapower",
)


@dataclass(frozen=True)
class Finished:
    """All that the loop leaves behind."""

    scenario: Scenario
    recorded: Scenario  # the same, with the paths that the user knows
    controller: str
    horizon: Horizon
    fleet: pd.DataFrame
    in_file: Case  # which the controller saw
    corrected: Corrected
    record: Record
    operation: Operated | None = None
    forecast: Forecast | None = None

    @property
    def replay(self) -> Replay:
        """Of the final schedule, on the truth."""
        return self.corrected.replay


def result_of(run: Finished, notes: Notes, progress: Progress) -> Result:
    """Judge the final replay. The report is drawn only if the result is saved."""
    replay, case = run.replay, run.replay.case
    with progress.stage("verdict"):
        unmanaged = replay if run.controller == "uncontrolled" else replayed(case, uncontrolled(case.problem))
        violations = verdict.violations(replay)
        inputs = kept_inputs(run.scenario, run.recorded, run.horizon, notes)
        summary = _summary(run, unmanaged, violations, notes)
    summary = summary.model_copy(
        update={"seconds": progress.seconds | {"total": round(sum(progress.seconds.values()), 3)}}
    )
    iterations = iteration_table(run.record)
    stays = {name: run.horizon.spelt(run.fleet[name].to_numpy()) for name in ("arrival", "departure")}
    return Result(
        summary=summary,
        schedule=_schedule_table(replay),
        voltages=_voltage_table(replay),
        iterations=iterations,
        fleet=run.fleet.assign(**stays),
        violations=violations,
        _documents=partial(_documents, run, unmanaged, inputs),
    )


def _summary(run: Finished, unmanaged: Replay, violations: pd.DataFrame, notes: Notes) -> Summary:
    replay, case, feeder = run.replay, run.replay.case, run.replay.case.grid.feeder
    voltage, thermal = (
        verdict.voltage_record(replay, violations, run.corrected.rounds),
        verdict.thermal_record(replay),
    )
    history, model, hours = run.corrected.history, run.corrected.linear, case.problem.step_hours
    harmed = replay.worst_harm_pu > 0
    forced = forced_harm(replay, *model) if model and harmed else None
    if harmed and not forced and run.controller in ("cc-admm", "admm", "central") and run.scenario.foresight:
        notes.warnings.append(
            "The harm is the least that was found. It is not proven that no schedule does less."
        )
    self_check, doubts = checks.self_check(case)
    as_filed = replay if case is run.in_file else without_evs(run.in_file)
    cross_check, more_doubts = checks.cross_check(run.scenario.feeder.source, as_filed, notes)
    reasons = doubts + more_doubts + verdict.reasons(replay, voltage, thermal, forced)
    protection = verdict.protection(replay)
    if anyway := [f"{x.device} at {x.time} ({x.action})" for x in protection if not x.caused_by_evs]:
        notes.warnings.append(f"These operate, as they do without EVs: {verdict.some(anyway)}.")
    if not thermal.enforced and (thermal.max_loading or 0) > case.standard.loading_limit:
        notes.warnings.append(f"Thermal limits are not enforced, and {verdict.overload(thermal)}")
    return Summary(
        verdict="fail" if reasons else "pass",
        reasons=reasons,
        controller=run.controller,
        ev_count=len(case.ev_ids),
        objective=replay.outcome.objective,
        energy_cost=replay.outcome.energy_cost,
        voltage=voltage,
        thermal=thermal,
        communication=communication(run.record, case.ev_ids, run.corrected.agreed, notes),
        uncontrolled=unmanaged.outcome,
        history=history,
        losses_kwh=largest(hours * replay.flow.losses_kw.sum(keepdims=True)),
        baseline_losses_kwh=hours * float(case.baseline.losses_kw.sum()),
        max_unbalance_percent=largest(replay.unbalance_percent),
        cross_check=cross_check,
        self_check=self_check,
        existing=run.scenario.limits.existing,
        loss_cost=replay.outcome.loss_cost,
        protection=protection,
        forced_harm=forced,
        operation=run.operation,
        shortfall_kwh=verdict.shortfall_kwh(replay).sum(),
        feeder=FeederFacts(name=feeder.name, nodes=len(feeder.nodes.names), loads=len(feeder.loads)),
        charging_log=notes.log or None,
        notes=notes.read,
        warnings=notes.warnings,
        seconds={},
        versions={"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES},
    )


def _long(name: str, labels: list[str] | tuple[str, ...], steps: int, **columns: np.ndarray) -> pd.DataFrame:
    """One row for each label and step."""
    index = {name: np.repeat(np.array(labels, object), steps), "step": np.tile(np.arange(steps), len(labels))}
    return pd.DataFrame(index | {key: values.ravel() for key, values in columns.items()})


def _schedule_table(replay: Replay) -> pd.DataFrame:
    case, p_kw = replay.case, replay.schedule.p_kw
    figures = {"p_kw": p_kw, "q_kvar": replay.schedule.q_kvar, "soc_kwh": case.problem.soc_kwh(p_kw)}
    time = np.tile(np.array(case.times, object), len(p_kw))
    return _long(
        "ev_id", case.ev_ids, len(case.times), time=time, **{k: x.round(9) + 0.0 for k, x in figures.items()}
    )


def _voltage_table(replay: Replay) -> pd.DataFrame:
    case = replay.case
    figures = {
        "baseline_pu": case.baseline_pu,
        "linear_pu": replay.linear_pu,
        "nonlinear_pu": replay.v_pu,
    }
    return _long(
        "point", case.grid.points.names, len(case.times), **{k: x.round(10) for k, x in figures.items()}
    )


def _documents(run: Finished, unmanaged: Replay, inputs: dict[str, bytes]) -> dict[str, bytes]:
    replay, case = run.replay, run.replay.case
    held = case.baseline.controls if case.controls_held else None
    script = replay_script(case.grid, case.site_kva(replay.schedule), held)
    rolling = run.scenario.operation.mode == "rolling"
    believed = replace(without_evs(run.in_file), flow=run.forecast.as_used(rolling)) if run.forecast else None
    speakers = [x.speakers for x in run.record.iterations]
    drawn = evidence_of(replay, unmanaged, believed, speakers, as_toml(run.recorded))
    return (
        inputs
        | case.grid.feeder.data_files
        | {"replay.dss": script.encode(), evidence.FILE: drawn.as_bytes()}
    )
