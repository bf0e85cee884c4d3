"""What only the EVs know: their batteries, stays and costs."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from controllers.schedule import Schedule, plugged_in


@dataclass(frozen=True)
class Fleet:
    """N EVs. Every field is (N,)."""

    first_step: np.ndarray  # the first step that lies wholly within the stay
    end_step: np.ndarray  # one past the last
    initial_kwh: np.ndarray
    target_kwh: np.ndarray
    min_kwh: np.ndarray
    max_kwh: np.ndarray
    charge_kw: np.ndarray
    discharge_kw: np.ndarray  # a positive number
    inverter_kva: np.ndarray
    charge_efficiency: np.ndarray
    discharge_efficiency: np.ndarray
    reactive: np.ndarray  # True where the charger can exchange reactive power

    def __len__(self) -> int:
        return len(self.first_step)

    def subset(self, chosen: np.ndarray) -> "Fleet":
        """The EVs that an index or a mask picks."""
        return Fleet(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def p_max_kw(self) -> np.ndarray:
        """The fastest charge that both the rate limit and the inverter allow."""
        return np.minimum(self.charge_kw, self.inverter_kva)

    @property
    def p_min_kw(self) -> np.ndarray:
        """The fastest discharge, as a negative number."""
        return -np.minimum(self.discharge_kw, self.inverter_kva)

    @property
    def needed_kwh(self) -> np.ndarray:
        """The least energy that each EV must draw from the grid."""
        return np.maximum(self.target_kwh - self.initial_kwh, 0) / self.charge_efficiency


@dataclass(frozen=True)
class Charging:
    """N EVs' own problems over T steps, with no network in them."""

    fleet: Fleet
    step_hours: float
    price: np.ndarray  # (T,) per kWh drawn
    feed_in_price: np.ndarray  # (T,) per kWh delivered; never above `price`
    kappa: float  # weight of p²
    reactive_weight: float  # weight of q²

    @property
    def steps(self) -> int:
        """T."""
        return len(self.price)

    @cached_property
    def available(self) -> np.ndarray:
        """(N, T): True where the EV is plugged in."""
        return plugged_in(self.fleet.first_step, self.fleet.end_step, self.steps)

    def soc_kwh(self, p_kw: np.ndarray) -> np.ndarray:
        """(N, T): the state of charge at the end of each step."""
        fleet = self.fleet
        gain = np.where(p_kw > 0, fleet.charge_efficiency[:, None], 1 / fleet.discharge_efficiency[:, None])
        return fleet.initial_kwh[:, None] + self.step_hours * np.cumsum(gain * p_kw, axis=1)

    def energy_cost(self, p_kw: np.ndarray) -> float:
        """What the fleet pays for energy, less what it earns."""
        return self.step_hours * float((np.where(p_kw > 0, self.price, self.feed_in_price) * p_kw).sum())

    def objective(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> float:
        """Energy cost + κ·Σp² + reactive_weight·Σq²."""
        wear = self.kappa * np.square(p_kw).sum() + self.reactive_weight * np.square(q_kvar).sum()
        return self.energy_cost(p_kw) + float(wear)

    @cached_property
    def cost_per_kw(self) -> float:
        """The most that moving one kW in one step can cost an EV, roughly, whichever EVs there are."""
        wear = 20 * (self.kappa + self.reactive_weight)
        return self.step_hours * float(abs(np.append(self.price, self.feed_in_price)).max()) + wear or 1.0


def part_of(charging: Charging, evs: np.ndarray) -> Charging:
    """The own problems of the EVs that an index or a mask picks, and nothing else."""
    shared = (getattr(charging, field.name) for field in fields(Charging)[1:])
    return Charging(charging.fleet.subset(evs), *shared)


def within(charging: Charging, start: int, end: int, past_kw: np.ndarray) -> Charging:
    """The steps from `start` up to `end`, after (N, start) power was drawn.

    An EV that stays beyond `end` must by then have kept pace with steady charging, so that its target
    remains in reach.
    """
    fleet = charging.fleet
    initial = charging.soc_kwh(past_kw)[:, -1] if start else fleet.initial_kwh
    first, last = (np.maximum(x - start, 0) for x in (fleet.first_step, fleet.end_step))
    stay, seen = last - first, np.minimum(last, end - start) - np.minimum(first, end - start)
    target = fleet.target_kwh
    if start:  # rounding in the past must not put the bounds or the target out of reach
        initial = initial.clip(fleet.min_kwh, fleet.max_kwh)
        full_rate_kwh = charging.step_hours * fleet.p_max_kw * fleet.charge_efficiency * stay
        target = np.minimum(target, initial + full_rate_kwh)
    paced = np.minimum(target, initial + (target - initial) * seen / np.maximum(stay, 1))
    fleet = replace(
        fleet,
        first_step=np.minimum(first, end - start),
        end_step=np.minimum(last, end - start),
        initial_kwh=initial,
        target_kwh=np.where(seen < stay, paced, target),
    )
    price, feed_in_price = charging.price[start:end], charging.feed_in_price[start:end]
    return Charging(
        fleet, charging.step_hours, price, feed_in_price, charging.kappa, charging.reactive_weight
    )


def steady(charging: Charging) -> Schedule:
    """One constant rate over the whole stay: the fallback of an EV that is cut off."""
    stay_hours = charging.step_hours * np.maximum(charging.available.sum(axis=1), 1)
    p_kw = charging.available * (charging.fleet.needed_kwh / stay_hours)[:, None]
    return Schedule(p_kw, np.zeros_like(p_kw))
