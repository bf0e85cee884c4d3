"""The tables of a run folder, from its final replay."""

from dataclasses import replace

import numpy as np
import pandas as pd

from controllers.problem.constraints import named
from controllers.problem.limits import PU_PER_LOADING
from controllers.problem.statement import Problem
from controllers.rules.open_loop import price_only
from validation.case import Case
from validation.replay import Replay
from validation.verdict import shortfall_kwh


def _long(name: str, labels: list[str] | tuple[str, ...], steps: int, **columns: np.ndarray) -> pd.DataFrame:
    """One row for each label and step."""
    index = {name: np.repeat(np.array(labels, object), steps), "step": np.tile(np.arange(steps), len(labels))}
    return pd.DataFrame(index | {key: values.ravel() for key, values in columns.items()})


def schedule_table(replay: Replay) -> pd.DataFrame:
    """Each EV in each step."""
    case, p_kw = replay.case, replay.schedule.p_kw
    figures = {"p_kw": p_kw, "q_kvar": replay.schedule.q_kvar, "soc_kwh": case.problem.soc_kwh(p_kw)}
    time = np.tile(np.array(case.times, object), len(p_kw))
    return _long(
        "ev_id", case.ev_ids, len(case.times), time=time, **{k: x.round(9) + 0.0 for k, x in figures.items()}
    )


def voltage_table(replay: Replay) -> pd.DataFrame:
    """Each point in each step."""
    case = replay.case
    figures = {
        "baseline_pu": case.baseline_pu,
        "linear_pu": replay.linear_pu,
        "nonlinear_pu": replay.v_pu,
    }
    return _long(
        "point", case.grid.points.names, len(case.times), **{k: x.round(10) for k, x in figures.items()}
    )


def bills(replay: Replay) -> pd.DataFrame:
    """What each EV pays for energy, and what it would pay if it ignored the network."""
    problem, p_kw = replay.case.problem, replay.schedule.p_kw
    cost, ignoring = (
        problem.step_hours * (np.where(x > 0, problem.price, problem.feed_in_price) * x).sum(axis=1)
        for x in (p_kw, price_only(replace(problem, best_effort=False)).p_kw)
    )
    figures = {
        "energy_kwh": problem.step_hours * p_kw.sum(axis=1),
        "cost": cost,
        "cost_ignoring_network": ignoring,
    }
    return pd.DataFrame(
        {"ev_id": replay.case.ev_ids} | figures | {"shortfall_kwh": shortfall_kwh(replay)}
    ).round(9)


def shadow_prices(case: Case, linear: tuple[Problem, np.ndarray, np.ndarray] | None) -> pd.DataFrame:
    """What one more p.u. of voltage, or one more whole rating, would save at each limit that binds."""
    _, keys, multipliers = linear or (None, np.empty(0, np.int64), np.empty(0))
    step, group, place, _ = named(keys)
    kinds = {
        "voltage": case.problem.voltage,
        "loading": case.problem.thermal,
        "unbalance": case.problem.unbalance,
    }
    names = [name for name, limits in kinds.items() if limits]
    rows = [
        (
            names[g // 2],
            case.labels[g // 2][k],
            t,
            case.times[t],
            x * (PU_PER_LOADING if names[g // 2] == "loading" else 1),
        )
        for t, g, k, x in zip(
            step.tolist(), group.tolist(), place.tolist(), multipliers.round(9).tolist(), strict=True
        )
        if x > 0 and g < 2 * len(names)
    ]
    table = pd.DataFrame(rows, columns=(columns := ["kind", "place", "step", "time", "shadow_price"]))
    return table.astype({"step": int, "shadow_price": float}).groupby(columns[:-1], as_index=False).sum()
