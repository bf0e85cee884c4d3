"""What a controller is given: the EVs' own problems, and the network that couples them."""

from dataclasses import dataclass

import numpy as np

from controllers.problem.evs import Charging
from controllers.problem.limits import Limits, Region, ThermalLimits, VoltageLimits
from controllers.schedule import summed_by_site


@dataclass(frozen=True)
class Problem(Charging):
    """Schedule N EVs at S sites over T steps, at least cost, within their own and the network's limits."""

    site: np.ndarray  # (N,) each EV's column in the sensitivities
    voltage: VoltageLimits
    thermal: ThermalLimits | None = None
    region: Region | None = None  # in later rounds: a controller that keeps within it is corrected sooner
    tether: np.ndarray | None = None  # (T,) likewise: a weight for ½|change in p + jq|² from the last plan
    model_error_pu: float = 0.0  # by which the last round's model missed: much more accuracy is wasted
    slack_pu: np.ndarray | None = None  # (T,) when rolling: what a later step may be broken by for now

    @property
    def limits(self) -> tuple[Limits, ...]:
        """The network limits that are enforced."""
        return tuple(x for x in (self.voltage, self.thermal, self.region) if x)

    def at_sites(self, per_ev: np.ndarray) -> np.ndarray:
        """Sum an (N, T) array over the EVs of each site, to (S, T)."""
        return summed_by_site(per_ev, self.site, self.voltage.r.shape[1])

    def voltage_margin_pu(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """(K, T): how far inside its limits the linear model puts each point. Negative is outside."""
        return -self.voltage.excess(self.voltage.effect(self.at_sites(p_kw), self.at_sites(q_kvar)))[0]
