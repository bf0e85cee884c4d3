"""Schedules that ignore the network, and that each EV can work out alone."""

from collections.abc import Callable

import numpy as np

from controllers.local.rounding import runnable
from controllers.local.solver import best_reply
from controllers.problem.evs import Charging
from controllers.schedule import Schedule, from_kva


def price_only(charging: Charging) -> Schedule:
    """Each EV's own optimum."""
    return from_kva(runnable(charging, best_reply(charging, np.zeros(charging.available.shape, complex))))


def uncontrolled(charging: Charging) -> Schedule:
    """Full rate from arrival until the target."""
    return at_full_rate(charging, charging.fleet.first_step)


def at_full_rate(charging: Charging, start: np.ndarray) -> Schedule:
    """From (N,) moments, counted in steps, until the target.

    A step that is used in part has its mean power.
    """
    fleet, ends = charging.fleet, np.arange(1, charging.steps + 1)
    running = (np.minimum(ends, fleet.end_step[:, None]) - start[:, None]).clip(0)
    drawn_kwh = np.minimum(charging.step_hours * fleet.p_max_kw[:, None] * running, fleet.needed_kwh[:, None])
    return from_kva(runnable(charging, np.diff(drawn_kwh, axis=1, prepend=0) / charging.step_hours + 0j))


def steady(charging: Charging) -> Schedule:
    """One constant rate over the whole stay. An EV that is cut off does this."""
    stay_hours = charging.step_hours * np.maximum(charging.available.sum(axis=1), 1)
    p_kw = charging.available * (charging.fleet.needed_kwh / stay_hours)[:, None]
    return from_kva(runnable(charging, p_kw + 0j))


FALLBACKS: dict[str, Callable[[Charging], Schedule]] = {
    "price-only": price_only,
    "uncontrolled": uncontrolled,
    "steady": steady,
}
"""What can be had for nothing. A poll names one by its place here, from 1."""
