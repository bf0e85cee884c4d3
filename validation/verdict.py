"""Why a replayed schedule fails. It passes when there is no reason."""

import numpy as np
import pandas as pd

from controllers.problem.limits import PU_PER_LOADING
from feeders.model import LOW_VOLTAGE_V
from validation import breaches
from validation.replay import Replay, largest
from validation.summary import ForcedHarm, Protection, Thermal, Unbalance, Violation, Voltage

CAUSES = {
    "caused": "The EVs cause violations",
    "worsened": "The EVs worsen violations that were there without them",
    "existing": "Violations that were there without EVs remain",
}
ONLY_EXISTING = (
    "The EVs harm nobody: the run fails only for violations that are there without them. "
    'To ask just whether they make anything worse, set limits.existing = "no-worse".'
)
USUAL_UNBALANCE_PERCENT = 2  # EN 50160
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
        "nonlinear_v": now * _low_base_v(replay)[point],
    }
    table = pd.DataFrame(columns).round(10).round({"nonlinear_v": 3})
    return table.sort_values("violation_pu", ascending=False, kind="stable", ignore_index=True)


def _low_base_v(replay: Replay) -> np.ndarray:
    """(K,): NaN for a point that is not at low voltage."""
    base_v = replay.case.grid.points.base_v
    return np.where(base_v < LOW_VOLTAGE_V, base_v, np.nan)


def overloads(replay: Replay) -> pd.DataFrame:
    """Every conductor and step over its rating, and every bus and step over the limit on unbalance or 2%."""
    case, tables = replay.case, []
    most = case.standard.unbalance or USUAL_UNBALANCE_PERCENT / 100
    for kind, names, now, before, limit in (
        (
            "loading",
            case.grid.feeder.conductors.label,
            replay.loading,
            case.standard.loading(case.baseline),
            case.standard.loading_limit,
        ),
        (
            "unbalance",
            case.buses.names,
            replay.unbalance,
            case.baseline_unbalance,
            most + case.standard.tolerance_pu,
        ),
    ):
        place, step = np.nonzero(now > limit)
        columns = {
            "kind": kind,
            "place": np.array(names, object)[place],
            "step": step,
            "time": np.array(case.times, object)[step],
        }
        table = pd.DataFrame(
            columns | {"baseline_percent": 100 * before[place, step], "percent": 100 * now[place, step]}
        )
        tables.append(table.sort_values("percent", ascending=False, kind="stable"))
    return pd.concat(tables, ignore_index=True)


def unbalance_record(replay: Replay) -> Unbalance | None:
    """The summary's `unbalance`."""
    case, most, limit = replay.case, largest(replay.unbalance), replay.case.standard.unbalance
    if not case.buses.names:
        return None
    bus, step = (0, 0) if most is None else divmod(int(np.nanargmax(replay.unbalance)), len(case.times))
    harm = largest((replay.unbalance - case.baseline_unbalance.clip(limit)).clip(0)) if limit else None
    return Unbalance(
        limit_percent=limit and round(100 * limit, 9),
        max_percent=most and 100 * most,
        baseline_max_percent=100 * float(case.baseline_unbalance.max()),
        bus=None if most is None else case.buses.names[bus],
        time=None if most is None else case.times[step],
        harm_percent=harm and 100 * harm,
    )


def voltage_record(replay: Replay, found: pd.DataFrame, rounds: int) -> Voltage:
    """The summary's `voltage`, from the table of violations."""
    error = abs(replay.linear_pu - replay.held_pu)
    counted = found.assign(steps=found.groupby(["cause", "point"])["step"].transform("size"))
    worst = counted.drop_duplicates(["cause", "point"]).groupby("cause").head(_LISTED)
    worst = worst.astype(object).where(worst.notna(), None)
    base_v = _low_base_v(replay)[:, None] + 0 * replay.v_pu
    known = np.isfinite(base_v).ravel()
    low_pu, volts = replay.v_pu.ravel()[known], (replay.v_pu * base_v).ravel()[known]
    return Voltage(
        min_v=volts[low_pu.argmin()] if known.any() else None,
        max_v=volts[low_pu.argmax()] if known.any() else None,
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
    amps = None if most is None else float(abs(replay.flow.current_a[conductor, step]))
    total_kva, rated_kva = (most and breaches.transformer_kva(replay, conductor, step)) or (None, None)
    return Thermal(
        amps=amps,
        rating_a=amps / most if amps and most else None,
        total_kva=total_kva,
        rated_kva=rated_kva,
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
    amps = f", or {thermal.amps:,.0f} A" if thermal.amps else ""
    total = (
        f", while all its phases carry {thermal.total_kva:,.0f} of {thermal.rated_kva:,.0f} kVA"
        if thermal.rated_kva
        else ""
    )
    return (
        f"{thermal.conductor} carries {thermal.max_loading:.1%} of its rating{default} at "
        f"{thermal.time}{amps}{total}; without EVs the highest loading is {thermal.baseline_max_loading:.1%}."
    )


def shortfall_kwh(replay: Replay) -> np.ndarray:
    """(N,): by how much each EV misses its target, where that is more than rounding."""
    short_kwh = replay.case.problem.shortfall_kwh(replay.schedule.p_kw)
    return short_kwh * (short_kwh > breaches.OWN_SLACK)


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
    if standard.unbalance:
        found += _unbalanced(replay, replay.harm_pu[-1], "The EVs cause or worsen unbalance")
    if found and forced:
        found.append(
            f"No schedule can avoid harm of {forced.harm_pu:.2g} p.u., by the linear model of the "
            "last round: "
            f"what {some(forced.ev_ids)} must draw for their targets bears on {some(forced.limits)}, "
            f"in the steps of {some(forced.times)}."
        )
    own = [f"{x.text} at {x.time}." for x in breaches.own_limits_broken(replay)]
    if standard.no_worse:
        return found + own
    existing = _violated(voltage, "existing")
    if (
        thermal.enforced
        and (thermal.max_loading or 0) > standard.loading_limit
        and overload(thermal) not in found
    ):
        existing.append(overload(thermal))
    if standard.unbalance and not np.nanmax(replay.harm_pu[-1], initial=0) > standard.tolerance_pu:
        existing += _unbalanced(replay, replay.excess_pu[-1], "Unbalance that was there without EVs remains")
    return [ONLY_EXISTING, *existing] if existing and not (found or own) else found + existing + own


def _unbalanced(replay: Replay, excess_pu: np.ndarray, cause: str) -> list[str]:
    if not np.nanmax(excess_pu, initial=0) > replay.case.standard.tolerance_pu:
        return []
    worst = breaches.unbalance(replay, *divmod(int(np.nanargmax(excess_pu)), excess_pu.shape[1]))
    return [f"{cause}: {worst.text}, at {worst.time}."]


def _violated(voltage: Voltage, cause: str) -> list[str]:
    places = "; ".join(
        f"{x.point} is at {x.nonlinear_pu:.4f} p.u.{f', or {x.nonlinear_v:.1f} V,' if x.nonlinear_v else ''} "
        f"at {x.time} ({x.baseline_pu:.4f} without EVs)"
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
