"""The evidence of a report, from a run's replays."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from feeders.model import bus_of
from validation.replay import Replay, without_evs
from validation.report.evidence import Evidence
from validation.summary import Breach

_MAX_DOTS, _WORST_POINTS, _EVS_DRAWN = 20_000, 5, 60
_MAX_PIXELS = (500, 1200)  # EVs and iterations in the censoring pattern


def evidence_of(
    replay: Replay,
    uncontrolled: Replay,
    forecast: Replay | None,
    speakers: Sequence[np.ndarray],
    scenario_text: str,
    breaches: list[Breach],
    bills: pd.DataFrame,
) -> Evidence:
    """`forecast` is the believed baseline, and `speakers` holds each iteration's numbers of EVs."""
    case, problem, standard = replay.case, replay.case.problem, replay.case.standard
    three, schedule, fleet = (without_evs(case), uncontrolled, replay), replay.schedule, problem.fleet
    baselines = [three[0], forecast] if forecast else []
    found = {
        "scenario_text": scenario_text,
        "times": case.times,
        "step_hours": problem.step_hours,
        "limits_pu": (standard.v_min_pu, standard.v_max_pu, standard.tolerance_pu),
        "power": [x.sum(axis=0) for x in (uncontrolled.schedule.p_kw, schedule.q_kvar, schedule.p_kw)],
        "prices": (problem.price, problem.feed_in_price),
        "charge_percent": _charge_percent(replay),
        "efficiencies": (fleet.charge_efficiency.mean(), fleet.discharge_efficiency.mean()),
        "losses_kw": [x.flow.losses_kw for x in three],
        "unbalance_percent": [x.unbalance_percent for x in three if x.unbalance_percent is not None],
        "loading_percent": [100 * x.loading.max(axis=0) for x in three if len(x.loading)],
        "default_ratings": (standard.default_rating.sum(), len(standard.default_rating)),
        "speaking": _speaking(speakers, len(fleet)),
        "load_kw": [x.flow.load_kva.real.sum(axis=0) for x in baselines],
        "forecast_pu": [(x.v_pu.min(axis=0), x.v_pu.max(axis=0)) for x in baselines],
    }
    worst = {x.kind: (x.bus, x.text.split(";")[0].split(", against")[0]) for x in breaches[::-1] if x.bus}
    found |= {"marks": list(worst.values())[::-1], "marked_edges": _overloaded(replay)}
    found |= {"limits_cost": bills["cost"] - bills["cost_ignoring_network"]}
    found |= {"unbalance_limit": [100 * standard.unbalance] if standard.unbalance else []}
    found |= _envelopes(three) | _errors(replay) | _map(replay)
    evidence = Evidence(**{name: np.array(x) for name, x in found.items()})
    if uncontrolled is replay:  # a run is not compared with itself
        evidence.envelope_pu[:, 1] = evidence.power[0] = np.nan
        for series in (evidence.losses_kw, evidence.unbalance_percent, evidence.loading_percent):
            series[1:2] = np.nan
    return evidence


def _overloaded(replay: Replay) -> list[tuple[str, str]]:
    """The ends of each element that is over an enforced rating."""
    conductors, standard = replay.case.grid.feeder.conductors, replay.case.standard
    over = (
        np.flatnonzero((replay.judged_pu[1] > standard.tolerance_pu).any(axis=1)) if standard.thermal else ()
    )
    elements, names = replay.case.grid.feeder.network.elements, replay.case.grid.feeder.nodes.names
    ends = (
        [bus_of(names[x]) for x in elements[name].nodes if x >= 0]
        for name in dict.fromkeys(conductors.element[i] for i in over)
    )
    return [(x[0], x[-1]) for x in ends]


def _envelopes(three: Sequence[Replay]) -> dict[str, object]:
    phase = np.array(three[0].case.grid.points.phase)
    groups = {f"Phase {x}": phase == x for x in "abc"} | {"Phase to phase": np.char.str_len(phase) > 1}
    groups, curves = (
        {k: x for k, x in groups.items() if x.any()},
        [*(x.v_pu for x in three), three[2].linear_pu],
    )
    envelopes = [[(x[rows].min(axis=0), x[rows].max(axis=0)) for x in curves] for rows in groups.values()]
    return {"phases": list(groups), "envelope_pu": envelopes}


def _errors(replay: Replay) -> dict[str, object]:
    linear, held, case = replay.linear_pu, replay.held_pu, replay.case
    size = np.nan_to_num(abs(error := linear - held))
    ranked = np.argsort(-size.ravel(), kind="stable")
    shown = np.union1d(ranked[: _MAX_DOTS // 4], ranked[:: len(ranked) // _MAX_DOTS + 1])
    worst = [(k, size[k].argmax()) for k in np.argsort(-size.max(axis=1), kind="stable")[:_WORST_POINTS]]
    return {
        "dots_pu": np.array([held.flat[shown], linear.flat[shown]], np.float32),
        "error_pu": (error.min(axis=0), error.max(axis=0)),
        "worst_places": [(case.grid.points.names[k], case.times[t]) for k, t in worst],
        "worst_pu": [(linear[k, t], held[k, t]) for k, t in worst],
    }


def _charge_percent(replay: Replay) -> np.ndarray:
    problem = replay.case.problem
    fleet, edges = problem.fleet, np.arange(problem.steps + 1)
    percent = np.column_stack([fleet.initial_kwh, problem.soc_kwh(replay.schedule.p_kw)])
    percent *= 100 / np.maximum(fleet.max_kwh, 1e-9)[:, None]
    plugged = (edges >= fleet.first_step[:, None]) & (edges <= fleet.end_step[:, None])
    count, some = plugged.sum(axis=0), slice(None, None, len(percent) // _EVS_DRAWN + 1)
    mean = np.where(count, percent.sum(axis=0, where=plugged) / count.clip(1), np.nan)
    return np.vstack([np.where(plugged[some], percent[some], np.nan), mean])


def _speaking(speakers: Sequence[np.ndarray], count: int) -> np.ndarray:
    rows, columns = (-(-x // most) or 1 for x, most in zip((count, len(speakers)), _MAX_PIXELS, strict=True))
    sizes = np.bincount(np.arange(count) // rows), np.bincount(np.arange(len(speakers)) // columns)
    pattern = np.zeros([len(x) for x in sizes], np.float32)
    for i, numbers in enumerate(speakers):
        pattern[:, i // columns] += np.bincount(numbers // rows, minlength=len(pattern))
    return pattern / np.outer(*sizes).astype(np.float32)


def _map(replay: Replay) -> dict[str, object]:
    feeder, names = replay.case.grid.feeder, replay.case.grid.points.names
    buses = list(
        dict.fromkeys([feeder.source_bus, *feeder.nodes.of_bus, *(x for edge in feeder.edges for x in edge)])
    )
    number, bus_pu = {bus: i for i, bus in enumerate(buses)}, np.full((2, len(buses)), np.nan)
    excess = np.nan_to_num(replay.excess_pu[0], nan=-np.inf)
    for k in np.argsort(excess.max(axis=1)).tolist():
        bus_pu[:, number[bus_of(names[k])]] = replay.v_pu[k, excess[k].argmax()], excess[k].max()
    return {
        "buses": buses,
        "edges": np.array([(number[a], number[b]) for a, b in feeder.edges], int).reshape(-1, 2),
        "coordinates": np.array([feeder.coordinates.get(x, (np.nan, np.nan)) for x in buses], float),
        "bus_pu": bus_pu,
    }
