"""A proof that harm cannot be avoided, and the EVs and hours that force it."""

import numpy as np

from controllers.local.solver import least_paid
from controllers.problem.constraints import Evaluation, charges_at_sites, named
from controllers.problem.statement import Problem
from validation.replay import Replay
from validation.summary import ForcedHarm
from validation.verdict import spans

_MOST = 0.95  # of the proof's weight is named


def forced_harm(
    replay: Replay, problem: Problem, keys: np.ndarray, multipliers: np.ndarray
) -> ForcedHarm | None:
    """Check a Farkas certificate for the linear `problem`, with a controller's multipliers as weights.

    If a weighted mean of constraints is broken even when every EV does its utmost for it, one of them must
    be. That says nothing of a feeder whose taps or capacitors another schedule could move.
    """
    case, rows = replay.case, named(keys)
    harm = (multipliers > 0) & (rows.group % 2 == 0) & (rows.group < 2 * len(case.problem.enforced))
    if case.has_live_controls or not harm.any():
        return None
    keys, weights = keys[harm], multipliers[harm] / multipliers[harm].sum()
    step, group, place, _ = named(keys)
    charges = charges_at_sites(problem.limits, keys, weights, problem.plugged_kva.shape)
    idle_pu, least_pu = (
        Evaluation(problem.limits, 0 * charges).of(keys),
        least_paid(problem, charges[problem.site]),
    )
    bound_pu, evs = float(weights @ idle_pu + least_pu.sum()), _weightiest(least_pu.clip(0))
    if bound_pu <= case.standard.tolerance_pu or not len(evs):
        return None
    own = _weightiest(weights)
    return ForcedHarm(
        harm_pu=min(bound_pu, replay.worst_harm_pu),
        ev_ids=[case.ev_ids[i] for i in evs],
        times=spans(case.times, np.unique(step[own])),
        limits=list(dict.fromkeys(case.labels[group[i] // 2][place[i]] for i in own)),
    )


def _weightiest(weights: np.ndarray) -> np.ndarray:
    order = np.argsort(-weights, kind="stable")
    return order[np.cumsum(weights[order]) - weights[order] < _MOST * weights.sum()]
