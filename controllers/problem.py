"""What a controller is given and what it returns. Positive p and q are drawn from the grid."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

from controllers.limits import Limits, ThermalLimits, VoltageLimits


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
class Problem:
    """Schedule N EVs at S sites over T steps, at least cost, within their own and the network's limits."""

    fleet: Fleet
    step_hours: float
    price: np.ndarray  # (T,) per kWh drawn
    feed_in_price: np.ndarray  # (T,) per kWh delivered; never above `price`
    kappa: float  # weight of p²
    reactive_weight: float  # weight of q²
    site: np.ndarray  # (N,) each EV's column in the sensitivities
    voltage: VoltageLimits
    thermal: ThermalLimits | None = None

    @property
    def steps(self) -> int:
        """T."""
        return len(self.price)

    @property
    def limits(self) -> tuple[Limits, ...]:
        """The network limits that are enforced."""
        return (self.voltage,) if self.thermal is None else (self.voltage, self.thermal)

    @cached_property
    def available(self) -> np.ndarray:
        """(N, T): True where the EV is plugged in."""
        steps = np.arange(self.steps)
        return (steps >= self.fleet.first_step[:, None]) & (steps < self.fleet.end_step[:, None])

    @cached_property
    def _membership(self) -> sparse.csr_array:
        count = len(self.fleet)
        shape = (self.voltage.r.shape[1], count)
        return sparse.csr_array((np.ones(count), (self.site, np.arange(count))), shape=shape)

    def at_sites(self, per_ev: np.ndarray) -> np.ndarray:
        """Sum an (N, T) array over the EVs of each site, to (S, T)."""
        return self._membership @ per_ev

    def voltage_margin_pu(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """(K, T): how far inside its limits the linear model puts each point. Negative is outside."""
        return -self.voltage.excess(self.voltage.effect(self.at_sites(p_kw), self.at_sites(q_kvar)))[0]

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
        """The most that moving one kW in one step can cost an EV, roughly."""
        wear = 2 * (self.kappa + self.reactive_weight) * float(self.fleet.inverter_kva.max(initial=0))
        return self.step_hours * float(abs(np.append(self.price, self.feed_in_price)).max()) + wear or 1.0


@dataclass(frozen=True)
class Schedule:
    """Each EV's power in each step."""

    p_kw: np.ndarray  # (N, T)
    q_kvar: np.ndarray  # (N, T)
