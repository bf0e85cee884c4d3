"""A finished run, as its summary, tables and documents."""

import platform
from dataclasses import dataclass, replace
from functools import partial
from importlib import metadata

import pandas as pd

from controllers.admm.record import Record
from controllers.rules.open_loop import uncontrolled
from cosim.case import Forecast
from cosim.control import communication, iteration_table
from cosim.inputs.notes import Notes
from cosim.inputs.time.horizon import Horizon
from cosim.loops.correction import Corrected
from cosim.outputs import checks, tables
from cosim.outputs.input_copies import kept_inputs
from cosim.progress import Progress
from cosim.result import Result
from cosim.scenario.file import as_toml
from cosim.scenario.model import Scenario
from feeders.opendss.series import replay_script
from validation import breaches, verdict
from validation.case import Case
from validation.forced import forced_harm
from validation.replay import Replay, largest, replayed, without_evs
from validation.report import evidence
from validation.report.figure_data import evidence_of
from validation.summary import Communication, FeederFacts, Operated, Summary, Unbalance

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
_PLACES_LISTED = 5  # of each kind of breach
_UNCONVERGED = (
    "The negotiation did not converge, so what follows is a fault of the schedule, and not of the feeder. "
    "Raise controller.max_iterations, or unset controller.step_size."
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
    reported_traffic: Communication | None = None  # by a user's controller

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
    iterations, bills = iteration_table(run.record), tables.bills(replay)
    stays = {name: run.horizon.spelt(run.fleet[name].to_numpy()) for name in ("arrival", "departure")}
    return Result(
        summary=summary,
        schedule=tables.schedule_table(replay),
        voltages=tables.voltage_table(replay),
        iterations=iterations,
        fleet=run.fleet.assign(**stays),
        violations=violations,
        _documents=partial(_documents, run, unmanaged, summary, bills, inputs),
        bills=bills,
        overloads=verdict.overloads(replay),
        shadow_prices=tables.shadow_prices(case, run.corrected.linear),
    )


def _summary(run: Finished, unmanaged: Replay, violations: pd.DataFrame, notes: Notes) -> Summary:
    replay, case, feeder = run.replay, run.replay.case, run.replay.case.grid.feeder
    voltage, thermal = (
        verdict.voltage_record(replay, violations, run.corrected.rounds),
        verdict.thermal_record(replay),
    )
    history, model, hours = run.corrected.history, run.corrected.linear, case.problem.step_hours
    harmed = replay.worst_harm_pu > 0
    forced = forced_harm(replay, *model) if model and harmed and run.corrected.agreed else None
    if (
        harmed
        and not forced
        and run.corrected.agreed
        and model
        and run.controller in ("cc-admm", "admm", "central")
        and run.scenario.foresight
    ):
        notes.warnings.append(
            "The harm is the least that was found. It is not proven that no schedule does less."
        )
    self_check, doubts = checks.self_check(case)
    as_filed = replay if case is run.in_file else without_evs(run.in_file)
    cross_check, more_doubts = checks.cross_check(run.scenario.feeder.source, as_filed, notes)
    reasons = doubts + more_doubts + verdict.reasons(replay, voltage, thermal, forced)
    if reasons and not run.corrected.agreed:
        reasons = [_UNCONVERGED, *(x for x in reasons if x != verdict.ONLY_EXISTING)]
    protection, unbalance = verdict.protection(replay), verdict.unbalance_record(replay)
    notes.warnings += _beyond_ordinary(replay, unbalance)
    broken = breaches.breaches(replay, _PLACES_LISTED)
    talk = communication(run.record, case.ev_ids, run.corrected.agreed, notes)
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
        communication=run.reported_traffic or talk,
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
        unbalance=unbalance,
        breaches=broken,
        nearest_limit=None if broken else breaches.nearest_limit(replay),
        exact_model=not (run.scenario.mismatch.of_the_feeder or run.scenario.mismatch.uncontrolled_share),
        converged=run.corrected.agreed if run.record.iterations else None,
        feeder=FeederFacts(name=feeder.name, nodes=len(feeder.nodes.names), loads=len(feeder.loads)),
        charging_log=notes.log or None,
        notes=notes.read,
        warnings=notes.warnings,
        seconds={},
        versions={"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES},
    )


def _beyond_ordinary(replay: Replay, unbalance: Unbalance | None) -> list[str]:
    """Warnings of what the verdict lets pass, but ordinary equipment and standards would not."""
    found, schedule = [], replay.schedule
    uses = {"discharge": -schedule.p_kw.min(initial=0), "reactive power": abs(schedule.q_kvar).max(initial=0)}
    if used := [name for name, size in uses.items() if size > breaches.OWN_SLACK]:
        found.append(
            f"The schedule relies on {' and '.join(used)}, but ordinary chargers can neither discharge "
            "nor set reactive power. For those, set fleet.discharge and fleet.reactive to false."
        )
    if (
        unbalance
        and not unbalance.limit_percent
        and (unbalance.max_percent or 0) > verdict.USUAL_UNBALANCE_PERCENT
    ):
        found.append(
            f"Voltage unbalance reaches {unbalance.max_percent:.2f}% at bus {unbalance.bus} at "
            f"{unbalance.time}, "
            f"where EN 50160 allows {verdict.USUAL_UNBALANCE_PERCENT}%. Set limits.unbalance_percent to "
            "hold it."
        )
    return found


def _documents(
    run: Finished, unmanaged: Replay, summary: Summary, bills: pd.DataFrame, inputs: dict[str, bytes]
) -> dict[str, bytes]:
    replay, case = run.replay, run.replay.case
    held = case.baseline.controls if case.controls_held else None
    script = replay_script(case.grid, case.site_kva(replay.schedule), held)
    rolling = run.scenario.operation.mode == "rolling"
    believed = replace(without_evs(run.in_file), flow=run.forecast.as_used(rolling)) if run.forecast else None
    speakers = [x.speakers for x in run.record.iterations]
    drawn = evidence_of(
        replay, unmanaged, believed, speakers, as_toml(run.recorded), summary.breaches or [], bills
    )
    return (
        inputs
        | case.grid.feeder.data_files
        | {"replay.dss": script.encode(), evidence.FILE: drawn.as_bytes()}
    )
