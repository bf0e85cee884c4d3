"""Schedules that ignore the network, and that each EV can work out alone."""

from collections.abc import Callable

import numpy as np

from controllers.local.solver import best_reply
from controllers.problem.evs import Charging
from controllers.schedule import Schedule, from_kva


def price_only(charging: Charging) -> Schedule:
    """Each EV's own optimum."""
    return from_kva(best_reply(charging, np.zeros(charging.available.shape, complex)))


def uncontrolled(charging: Charging) -> Schedule:
    """Full rate from arrival until the target."""
    fleet = charging.fleet
    full_rate_kwh = charging.step_hours * fleet.p_max_kw[:, None] * np.cumsum(charging.available, axis=1)
    drawn_kwh = np.minimum(full_rate_kwh, fleet.needed_kwh[:, None])
    p_kw = np.diff(drawn_kwh, axis=1, prepend=0) / charging.step_hours
    return Schedule(p_kw, np.zeros_like(p_kw))


def steady(charging: Charging) -> Schedule:
    """One constant rate over the whole stay. An EV that is cut off does this."""
    stay_hours = charging.step_hours * np.maximum(charging.available.sum(axis=1), 1)
    p_kw = charging.available * (charging.fleet.needed_kwh / stay_hours)[:, None]
    return Schedule(p_kw, np.zeros_like(p_kw))


FALLBACKS: dict[str, Callable[[Charging], Schedule]] = {
    "price-only": price_only,
    "uncontrolled": uncontrolled,
    "steady": steady,
}
"""What can be had for nothing. A poll names one by its place here, from 1."""
