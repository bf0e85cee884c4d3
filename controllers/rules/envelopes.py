"""Operating envelopes with equal allocation: in each step, one import and one export limit for all EVs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controllers.problem.evs import Charging, bounded
from controllers.rules.open_loop import price_only
from controllers.schedule import Schedule, from_kva

Harm = Callable[[Schedule], np.ndarray]
"""(K, T): how far a schedule takes each limited quantity beyond what harms nobody.

NaN where there is no power flow.
"""
_TRIES = 8  # power flows for each search; the secant method needs about four


def envelopes(charging: Charging, harm_pu: Harm, tolerance_pu: float) -> Schedule:
    """Each EV minimises its own cost within the limits, and leaves short if it must.

    On an unbalanced feeder, all at the limit is not always the worst case. So where the EVs' own plans still
    do harm, the limits of that step are lowered until they do not.
    """
    fleet, idle_pu = charging.fleet, harm_pu(from_kva(np.zeros(charging.available.shape, complex)))
    own = replace(
        charging, best_effort=True, fleet=replace(fleet, reactive=np.zeros(len(fleet), bool)), proximal=None
    )
    import_kw, export_kw = (
        largest_limit(charging, rating_kw, harm_pu, idle_pu, tolerance_pu)
        for rating_kw in (fleet.p_max_kw, fleet.p_min_kw)
    )
    for _ in range(_TRIES):
        everyone = np.ones((len(fleet), 1))
        schedule = price_only(bounded(own, everyone * -export_kw + 0j, everyone * import_kw + 0j))
        found_pu = harm_pu(schedule)
        if not (harmful := ~(found_pu.max(axis=0) <= tolerance_pu)).any():
            break
        share = _share_that_holds(idle_pu, found_pu, tolerance_pu)
        import_kw = np.where(harmful, share * schedule.p_kw.max(axis=0, initial=0), import_kw)
        export_kw = np.where(harmful, share * -schedule.p_kw.min(axis=0, initial=0), export_kw)
    return schedule


def largest_limit(
    charging: Charging, rating_kw: np.ndarray, harm_pu: Harm, idle_pu: np.ndarray, tolerance_pu: float
) -> np.ndarray:
    """(T,): the most that does no harm when all draw it, or their (N,) rating if less.

    Negative ratings export.
    """
    sizes_kw = abs(rating_kw)[:, None] * charging.available
    most_kw = limit_kw = sizes_kw.max(axis=0, initial=0)
    holding_kw = np.zeros(charging.steps)
    for _ in range(_TRIES if most_kw.any() else 0):
        found_pu = harm_pu(from_kva(np.sign(rating_kw)[:, None] * np.minimum(sizes_kw, limit_kw) + 0j))
        holds = found_pu.max(axis=0) <= tolerance_pu
        holding_kw = np.where(holds, np.maximum(holding_kw, limit_kw), holding_kw)
        limit_kw = np.minimum(limit_kw * _share_that_holds(idle_pu, found_pu, tolerance_pu), most_kw)
        if (limit_kw <= 1.002 * holding_kw).all():
            break
    return holding_kw


def _share_that_holds(idle_pu: np.ndarray, found_pu: np.ndarray, tolerance_pu: float) -> np.ndarray:
    """(T,) of the power that was tried, if every quantity moves in proportion to it.

    Half, if the flow failed.
    """
    share = ((tolerance_pu / 2 - idle_pu) / np.maximum(found_pu - idle_pu, 1e-12)).min(axis=0)
    return np.nan_to_num(share, nan=0.5).clip(0)
