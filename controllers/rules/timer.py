"""A charger's own off-peak timer, with the random delay that Great Britain requires."""

import numpy as np

from controllers.problem.evs import Charging
from controllers.rules.open_loop import at_full_rate
from controllers.schedule import Schedule

_GOLDEN = 0.6180339887  # deals each EV another delay for each seed


def timer(charging: Charging, delay_minutes: float, seed: int) -> Schedule:
    """Full power from the start of the stay's cheapest period plus a delay, or earlier if it must."""
    fleet, hours = charging.fleet, charging.step_hours
    cheapest = np.where(charging.available, charging.price, np.inf).argmin(axis=1)
    delay = (fleet.stagger + seed * _GOLDEN) % 1 * delay_minutes / 60 / hours
    latest = fleet.end_step - fleet.needed_kwh / (hours * fleet.p_max_kw.clip(1e-9))
    return at_full_rate(charging, np.maximum(np.minimum(cheapest + delay, latest), fleet.first_step))
