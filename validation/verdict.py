"""Why a replayed schedule fails. It passes when there is no reason."""

import numpy as np
import pandas as pd

from controllers.problem.limits import PU_PER_LOADING
from validation.replay import Replay, largest
from validation.summary import ForcedHarm, Protection, Thermal, Violation, Voltage

CAUSES = {
    "caused": "The EVs cause violations",
    "worsened": "The EVs worsen violations that were there without them",
    "existing": "Violations that were there without EVs remain",
}
ONLY_EXISTING = (
    "The EVs harm nobody: the run fails only for violations that are there without them. "
    'To ask just whether they make anything worse, set limits.existing = "no-worse".'
)
_OWN_SLACK = 1e-3  # kW, kVA and kWh: what rounding in a schedule file may add
_NAMED = 3
_LISTED = 10


def violations(replay: Replay) -> pd.DataFrame:
    """Every point and step outside the limits, worst first, with its cause."""
    case, tolerance_pu = replay.case, replay.case.standard.tolerance_pu
    point, step = np.nonzero(replay.excess_pu[0] > tolerance_pu)
    now, before = replay.v_pu[point, step], case.baseline_pu[point, step]
    outward = np.where(now < case.standard.v_min_pu, -1, 1)
    limit = np.where(outward < 0, case.standard.v_min_pu, case.standard.v_max_pu)
    was_inside, harmed = (
        outward * (before - limit) <= tolerance_pu,
        replay.harm_pu[0][point, step] > tolerance_pu,
    )
    columns = {
        "cause": np.select([~harmed, was_inside], ["existing", "caused"], "worsened"),
        "point": np.array(case.grid.points.names, object)[point],
        "step": step,
        "time": np.array(case.times, object)[step],
        "baseline_pu": before,
        "nonlinear_pu": now,
        "violation_pu": replay.excess_pu[0][point, step],
    }
    return pd.DataFrame(columns).sort_values(
        "violation_pu", ascending=False, kind="stable", ignore_index=True
    )


def voltage_record(replay: Replay, found: pd.DataFrame, rounds: int) -> Voltage:
    """The summary's `voltage`, from the table of violations."""
    error = abs(replay.linear_pu - replay.held_pu)
    counted = found.assign(steps=found.groupby(["cause", "point"])["step"].transform("size"))
    worst = counted.drop_duplicates(["cause", "point"]).groupby("cause").head(_LISTED)
    return Voltage(
        **replay.outcome.model_dump(include={"min_pu", "max_pu", "violation_pu", "harm_pu"}),
        baseline_violation_pu=float(replay.case.standard.excess_pu(replay.case.baseline_pu).max(initial=0)),
        model_error_pu=largest(error),
        model_error_rms_pu=None if np.isnan(error).all() else float(np.sqrt(np.nanmean(error**2))),
        rounds=rounds,
        points=len(replay.v_pu),
        **{cause: int((found["cause"] == cause).sum()) for cause in CAUSES},
        worst=[
            Violation(**row) for cause in CAUSES for row in worst[worst["cause"] == cause].to_dict("records")
        ],
    )


def thermal_record(replay: Replay) -> Thermal:
    """The summary's `thermal`."""
    case, most = replay.case, replay.outcome.max_loading
    conductor, step = (0, 0) if most is None else divmod(int(np.nanargmax(replay.loading)), len(case.times))
    return Thermal(
        enforced=case.standard.thermal,
        max_loading=most,
        baseline_max_loading=largest(case.standard.loading(case.baseline)),
        conductor=None if most is None else case.grid.feeder.conductors.label[conductor],
        time=None if most is None else case.times[step],
        rating_is_default=None if most is None else bool(case.standard.default_rating[conductor]),
        harm=largest(np.maximum(replay.loading - case.harmless_loading, 0)),
    )


def overload(thermal: Thermal) -> str:
    """The most loaded conductor, in words."""
    default = " (only OpenDSS's default; see limits.ratings)" if thermal.rating_is_default else ""
    return (
        f"{thermal.conductor} carries {thermal.max_loading:.1%} of its rating{default} at {thermal.time}; "
        f"without EVs the highest loading is {thermal.baseline_max_loading:.1%}."
    )


def shortfall_kwh(replay: Replay) -> np.ndarray:
    """(N,): by how much each EV misses its target, where that is more than rounding."""
    short_kwh = replay.case.problem.shortfall_kwh(replay.schedule.p_kw)
    return short_kwh * (short_kwh > _OWN_SLACK)


def protection(replay: Replay) -> list[Protection]:
    """The summary's `protection`."""
    return [
        Protection(**vars(x), time=replay.case.times[x.step], caused_by_evs=x in replay.trips)
        for x in replay.flow.operations
    ]


def some(names: list[str], shown: int = 5) -> str:
    """The first few, and how many more there are."""
    return ", ".join(names[:shown]) + f" and {len(names) - shown:,} more" * (len(names) > shown)


def spans(times: list[str], steps: np.ndarray) -> list[str]:
    """Each run of consecutive steps, from the start of its first to the start of its last."""
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1) if len(steps) else []
    return [times[x[0]] + f" to {times[x[-1]]}" * (len(x) > 1) for x in runs]


def reasons(replay: Replay, voltage: Voltage, thermal: Thermal, forced: ForcedHarm | None) -> list[str]:
    """One sentence for each way in which the schedule fails."""
    found, case, standard = [], replay.case, replay.case.standard
    if len(diverged := np.flatnonzero(~replay.flow.converged)):
        found.append(
            f"The power flow did not converge in {len(diverged)} steps, first at {case.times[diverged[0]]}."
        )
    if trips := [f"{x.device} at {case.times[x.step]} ({x.action})" for x in replay.trips]:
        found.append(f"The EVs make protection operate: {some(trips)}.")
    found += [x for cause in ("caused", "worsened") for x in _violated(voltage, cause)]
    if len(steps := np.flatnonzero((replay.harm_pu[0] > standard.tolerance_pu).any(axis=0))):
        found.append(
            f"They do so in {len(steps)} of the {len(case.times)} steps: {some(spans(case.times, steps), 8)}."
        )
    if thermal.enforced and (thermal.harm or 0) > standard.tolerance_pu / PU_PER_LOADING:
        found.append(_harmful_load(replay) if standard.no_worse else overload(thermal))
    if found and forced:
        found.append(
            f"No schedule can avoid harm of {forced.harm_pu:.2g} p.u., by the linear model of the "
            "last round: "
            f"what {some(forced.ev_ids)} must draw for their targets bears on {some(forced.limits)}, "
            f"in the steps of {some(forced.times)}."
        )
    own = _own_limits_broken(replay)
    if standard.no_worse:
        return found + own
    existing = _violated(voltage, "existing")
    if (
        thermal.enforced
        and (thermal.max_loading or 0) > standard.loading_limit
        and overload(thermal) not in found
    ):
        existing.append(overload(thermal))
    return [ONLY_EXISTING, *existing] if existing and not (found or own) else found + existing + own


def _violated(voltage: Voltage, cause: str) -> list[str]:
    places = "; ".join(
        f"{x.point} is at {x.nonlinear_pu:.4f} p.u. at {x.time} ({x.baseline_pu:.4f} without EVs)"
        for x in [x for x in voltage.worst if x.cause == cause][:_NAMED]
    )
    return [f"{CAUSES[cause]}, in {getattr(voltage, cause):,} point-steps: {places}."] if places else []


def _harmful_load(replay: Replay) -> str:
    case = replay.case
    conductor, step = divmod(int(np.nanargmax(replay.harm_pu[1])), len(case.times))
    return (
        f"{case.grid.feeder.conductors.label[conductor]} carries "
        f"{replay.loading[conductor, step]:.1%} of its rating "
        f"at {case.times[step]}, against {case.standard.loading(case.baseline)[conductor, step]:.1%} "
        "without EVs."
    )


def _own_limits_broken(replay: Replay) -> list[str]:
    case, p_kw, q_kvar = replay.case, replay.schedule.p_kw, replay.schedule.q_kvar
    fleet, soc_kwh, kva = case.problem.fleet, case.problem.soc_kwh(p_kw), np.hypot(p_kw, q_kvar)
    leaving = np.arange(case.problem.steps) == np.maximum(fleet.end_step - 1, 0)[:, None]
    excesses = {
        ("draw power while unplugged", "kVA"): kva * ~case.problem.available,
        ("charge faster than charge_kw", "kW"): p_kw - fleet.charge_kw[:, None],
        ("discharge faster than discharge_kw", "kW"): -p_kw - fleet.discharge_kw[:, None],
        ("run under their min_current_a", "kW"): (case.problem.least_kw[:, None] - abs(p_kw))
        * (abs(p_kw) > _OWN_SLACK),
        ("exceed inverter_kva", "kVA"): kva - fleet.inverter_kva[:, None],
        ("use reactive power that they do not have", "kvar"): abs(q_kvar) * ~fleet.reactive[:, None],
        ("go over max_kwh", "kWh"): soc_kwh - fleet.max_kwh[:, None],
        ("go under min_kwh", "kWh"): fleet.min_kwh[:, None] - soc_kwh,
        ("leave short of their target", "kWh"): (fleet.target_kwh[:, None] - soc_kwh) * leaving,
    }
    found = []
    for (what, unit), excess in excesses.items():
        if count := int((excess > _OWN_SLACK).any(axis=1).sum()):
            ev, step = divmod(int(excess.argmax()), case.problem.steps)
            found.append(
                f"{count:,} of the EVs {what}: {case.ev_ids[ev]} by {excess[ev, step]:.4g} {unit} "
                f"at {case.times[step]}."
            )
    return found
