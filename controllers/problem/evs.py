"""What only the EVs know: their batteries, stays and costs."""

import zlib
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from controllers.schedule import plugged_in

# With best-effort targets, the first kWh that an EV misses costs this many times the dearest price, so no
# tariff is worth it. The cost rises with the share of its need that it misses, by this factor in all, so EVs
# that burden a limit alike miss the same share.
_SHORTFALL_PRICE, _SHORTFALL_RISE = 20.0, 3.0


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
    # It takes or gives nothing, or at least this.
    min_kw: np.ndarray = field(default_factory=lambda: np.empty(0))
    stagger: np.ndarray = field(default_factory=lambda: np.empty(0))  # from 0 to 1: its own fixed random draw

    def __post_init__(self) -> None:
        for name in ("min_kw", "stagger"):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.zeros(len(self)))

    def __len__(self) -> int:
        return len(self.first_step)

    def subset(self, chosen: np.ndarray) -> "Fleet":
        """The EVs that an index or a mask picks."""
        return Fleet(*(getattr(self, x.name)[chosen] for x in fields(self)))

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
class PowerBounds:
    """Bounds on each EV's p (real) and q (imaginary) in each step, on top of its charger's."""

    low: np.ndarray  # (N, T)
    high: np.ndarray  # (N, T)


@dataclass(frozen=True)
class Proximal:
    """½·weight·|plan − centre|² + charges·plan: the curvature and losses that a linear network lacks."""

    centre: np.ndarray  # (N, T) p + jq
    weight: np.ndarray  # (N, T)
    charges: np.ndarray  # (N, T) per kW (real) and per kvar (imaginary)


@dataclass(frozen=True)
class Charging:
    """N EVs' own problems over T steps, with no network in them."""

    fleet: Fleet
    step_hours: float
    price: np.ndarray  # (T,) per kWh drawn
    feed_in_price: np.ndarray  # (T,) per kWh delivered; never above `price`
    kappa: float  # weight of p²
    reactive_weight: float  # weight of q²
    _: KW_ONLY
    best_effort: bool = False  # an EV may miss its target, at a cost
    bounds: PowerBounds | None = None
    proximal: Proximal | None = None

    @property
    def steps(self) -> int:
        """T."""
        return len(self.price)

    @cached_property
    def available(self) -> np.ndarray:
        """(N, T): True where the EV is plugged in."""
        return plugged_in(self.fleet.first_step, self.fleet.end_step, self.steps)

    @property
    def terms_digest(self) -> int:
        """A checksum of the tariff and costs, which all parties to a negotiation must share.

        It is never 0.
        """
        terms = [
            self.step_hours,
            self.kappa,
            self.reactive_weight,
            self.best_effort,
            *self.price,
            *self.feed_in_price,
        ]
        return zlib.crc32(" ".join(f"{x + 0.0:.9g}" for x in terms).encode()) % 2**30 + 1

    @cached_property
    def least_kw(self) -> np.ndarray:
        """(N,): `min_kw`, or less for a battery that is full before whole steps at that power are over."""
        fleet = self.fleet
        steps = np.ceil(fleet.needed_kwh / (self.step_hours * fleet.p_max_kw.clip(1e-9)) - 1e-9)
        filling_kw = (
            (fleet.max_kwh - fleet.initial_kwh) / fleet.charge_efficiency / self.step_hours / steps.clip(1)
        )
        # A hair more, so that rounding in a message or a file leaves it at the minimum.
        least_kw = np.minimum(fleet.min_kw * (1 + 1e-6), fleet.p_max_kw)
        return np.where(steps > 0, np.minimum(least_kw, filling_kw), least_kw)

    def under_minimum(self, p_kw: np.ndarray) -> np.ndarray:
        """(N,): whether a plan ever lies between nothing and the charger's minimum."""
        least_kw = np.minimum(self.least_kw, self.fleet.min_kw)[:, None]
        return np.asarray(((abs(p_kw) > 1e-7) & (abs(p_kw) < least_kw - 1e-7)).any(axis=1))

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

    def shortfall_kwh(self, p_kw: np.ndarray) -> np.ndarray:
        """(N,): by how much each EV misses its target."""
        return np.maximum(self.fleet.target_kwh - self.soc_kwh(p_kw)[:, -1], 0)

    @property
    def spare_kwh(self) -> np.ndarray:
        """(N,): the most by which each may. None leaves with less than it came with."""
        return self.best_effort * np.maximum(self.fleet.target_kwh - self.fleet.initial_kwh, 0)

    @property
    def shortfall_weights(self) -> tuple[float, np.ndarray]:
        """Missing u kWh costs linear·u + ½·quadratic·u², with an (N,) quadratic."""
        linear = _SHORTFALL_PRICE * self.cost_per_kw / self.step_hours
        return linear, (_SHORTFALL_RISE - 1) * linear / np.where(self.spare_kwh > 0, self.spare_kwh, 1)

    def shortfall_cost(self, p_kw: np.ndarray) -> np.ndarray:
        """(N,). It steers the schedule, and is no part of the objective that a run reports."""
        if not self.best_effort:
            return np.zeros(len(p_kw))
        (linear, quadratic), short_kwh = self.shortfall_weights, self.shortfall_kwh(p_kw)
        return linear * short_kwh + quadratic * short_kwh**2 / 2

    @cached_property
    def cost_per_kw(self) -> float:
        """The most that moving one kW in one step can cost an EV, roughly, whichever EVs there are."""
        wear = 20 * (self.kappa + self.reactive_weight)
        return self.step_hours * float(abs(np.append(self.price, self.feed_in_price)).max()) + wear or 1.0


Own = TypeVar("Own", bound=Charging)


def part_of(charging: Charging, evs: np.ndarray) -> Charging:
    """The own problems of the EVs that an index or a mask picks, and nothing else."""
    shared: dict[str, Any] = {x.name: getattr(charging, x.name) for x in fields(Charging)}
    by_ev = {k: x for k, x in shared.items() if isinstance(x, Fleet | PowerBounds | Proximal)}
    shared |= {k: type(x)(*(getattr(x, f.name)[evs] for f in fields(x))) for k, x in by_ev.items()}
    return Charging(**shared)


def around(charging: Own, centre: np.ndarray, curvature: np.ndarray, radius: np.ndarray) -> Own:
    """The same problems with a proximal term, and within a trust region, about (N, T) plans.

    Both are (T,), for an inverter of 1 kVA. An empty radius is no bound. A charger that can run its centre
    stays on and off in the steps in which its centre is, which keeps its problem convex.
    """
    kva = charging.fleet.inverter_kva[:, None].clip(1e-9)
    if len(radius):
        room = kva * radius * (1 + 1j)
        charging = bounded(charging, centre - room, centre + room)
    if charging.fleet.min_kw.any():
        charging = in_directions(
            charging, np.sign(centre.real.round(6)), ~charging.under_minimum(centre.real)
        )
    return replace(charging, proximal=Proximal(centre, curvature / kva, np.zeros_like(centre)))


def bounded(charging: Own, low: np.ndarray, high: np.ndarray) -> Own:
    """With these (N, T) bounds on p + jq as well."""
    if old := charging.bounds:
        low = np.maximum(low.real, old.low.real) + 1j * np.maximum(low.imag, old.low.imag)
        high = np.minimum(high.real, old.high.real) + 1j * np.minimum(high.imag, old.high.imag)
    return replace(charging, bounds=PowerBounds(low, high))


def in_directions(charging: Own, direction: np.ndarray, held: np.ndarray | bool = True) -> Own:
    """With each `held` charger charging (1), off (0) or discharging (−1), by (N, T) directions."""
    least_kw, kva = charging.least_kw[:, None], charging.fleet.inverter_kva[:, None]
    free = ~((charging.fleet.min_kw > 0) & held)[:, None]
    low = np.where(free | (direction < 0), -kva, direction * least_kw)
    high = np.where(free | (direction > 0), kva, direction * least_kw)
    return bounded(charging, low - 1j * kva, high + 1j * kva)


def charged(charging: Own, charges: np.ndarray) -> Own:
    """With these (N, T) charges on top of the tariff."""
    own = charging.proximal or Proximal(np.zeros_like(charges), np.zeros(charges.shape), charges)
    return replace(charging, proximal=replace(own, charges=charges))


def within(
    charging: Charging, start: int, end: int, past_kw: np.ndarray, withheld_kwh: np.ndarray | float = 0
) -> Charging:
    """The steps from `start` up to `end`, after (N, start) planned power, less (N,) withheld energy.

    An EV that stays beyond `end` must by then have kept pace with steady charging, so that its target
    remains in reach.
    """
    fleet = charging.fleet
    initial = charging.soc_kwh(past_kw)[:, -1] - withheld_kwh if start else fleet.initial_kwh
    first, last = (np.maximum(x - start, 0) for x in (fleet.first_step, fleet.end_step))
    stay, seen = last - first, np.minimum(last, end - start) - np.minimum(first, end - start)
    target = fleet.target_kwh
    if start:  # rounding in the past must not put the bounds or the target out of reach
        initial = initial.clip(fleet.min_kwh, fleet.max_kwh)
        full_rate_kwh = charging.step_hours * fleet.p_max_kw * fleet.charge_efficiency * stay
        target = np.minimum(target, initial + full_rate_kwh)
        least_kwh = charging.step_hours * charging.least_kw * fleet.charge_efficiency
        # No step fits any more.
        target = np.where(fleet.max_kwh - initial < least_kwh - 1e-5, initial, target)
    paced = np.minimum(target, initial + (target - initial) * seen / np.maximum(stay, 1))
    fleet = replace(
        fleet,
        first_step=np.minimum(first, end - start),
        end_step=np.minimum(last, end - start),
        initial_kwh=initial,
        target_kwh=np.where(seen < stay, paced, target),
        min_kw=np.minimum(fleet.min_kw, charging.least_kw),
    )
    price, feed_in_price = charging.price[start:end], charging.feed_in_price[start:end]
    return replace(charging, fleet=fleet, price=price, feed_in_price=feed_in_price)
