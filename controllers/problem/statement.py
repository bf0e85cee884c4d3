"""The problem: minimise the EVs' own costs plus the penalty on the network's limits."""

from dataclasses import dataclass

import numpy as np

from controllers.problem.accuracy import GAP, GAP_PER_PU
from controllers.problem.constraints import Evaluation
from controllers.problem.evs import Charging
from controllers.problem.limits import Limits, Region, ThermalLimits, UnbalanceLimits, VoltageLimits
from controllers.problem.losses import Losses, Mode
from controllers.problem.penalty import Penalty, penalty_for
from controllers.schedule import Schedule, as_kva, summed_by_site


@dataclass(frozen=True)
class Problem(Charging):
    """Schedule N EVs at S sites over T steps, at least cost, within their own and the network's limits."""

    site: np.ndarray  # (N,) each EV's column in the sensitivities
    voltage: VoltageLimits
    thermal: ThermalLimits | None = None
    region: Region | None = None  # in later rounds: where the linear model holds
    curvature: np.ndarray | None = None  # (T,) likewise: the proximal weight about the kept plan, for 1 kVA
    # (T,) likewise: the share of its rating by which an EV may leave the kept plan.
    radius: np.ndarray | None = None
    # The least that this model is expected to miss by: much more accuracy is wasted.
    model_error_pu: float = 0.0
    slack_pu: np.ndarray | None = None  # (T,) when rolling: what a later step may be broken by for now
    cost_per_pu: float = 0.0  # the penalty's scale. It is worked out once, and later rounds inherit it.
    unbalance: UnbalanceLimits | None = None
    losses: Losses | None = None  # where they are priced

    def __post_init__(self) -> None:
        if not self.cost_per_pu:
            site_kva = self.at_sites(self.fleet.inverter_kva)
            object.__setattr__(
                self, "cost_per_pu", _fleet_cost_per_pu(self.enforced, site_kva, self.cost_per_kw)
            )

    @property
    def enforced(self) -> tuple[Limits, ...]:
        """The kinds of limit that a schedule is held to."""
        return tuple(x for x in (self.voltage, self.thermal, self.unbalance) if x)

    @property
    def limits(self) -> tuple[Limits, ...]:
        """All that couples the EVs. What only some rounds have comes last."""
        return (*self.enforced, *(self.losses.modes if self.losses else ()), *filter(None, [self.region]))

    @property
    def penalty(self) -> Penalty:
        """On breaking them."""
        penalty = penalty_for(len(self.limits), self.cost_per_pu)
        if self.losses:
            own = np.repeat([isinstance(x, Mode) for x in self.limits], 2)
            penalty.linear[own], penalty.quadratic[own] = 0, self.losses.weight
        return penalty

    @property
    def plugged_kva(self) -> np.ndarray:
        """(S, T): the ratings of the chargers that are in use."""
        return self.at_sites(self.available * self.fleet.inverter_kva[:, None])

    def accuracy_pu(self, tolerance_pu: float) -> np.ndarray:
        """(G, T): by how much a solver may leave a constraint over its slack. A tap forgives no error."""
        later_pu = np.zeros(self.steps) if self.slack_pu is None else self.slack_pu
        error_pu = np.repeat(
            [self.model_error_pu * (i < len(self.enforced)) for i in range(len(self.limits))], 2
        )
        return np.maximum(tolerance_pu / 2, error_pu)[:, None] + later_pu / 2

    @property
    def gap(self) -> float:
        """The duality gap that a solver may leave, as a share of the cost."""
        return max(GAP, GAP_PER_PU * self.model_error_pu)

    def at_sites(self, per_ev: np.ndarray) -> np.ndarray:
        """Sum an (N, T) array over the EVs of each site, to (S, T)."""
        return summed_by_site(per_ev, self.site, self.voltage.r.shape[1])

    def voltage_margin_pu(self, p_kw: np.ndarray, q_kvar: np.ndarray) -> np.ndarray:
        """(K, T): how far inside its limits the linear model puts each point. Negative is outside."""
        return -self.voltage.excess(self.voltage.effect(self.at_sites(p_kw), self.at_sites(q_kvar)))[0]

    def penalised_objective(self, schedule: Schedule, tolerance_pu: float = 0.0) -> float:
        """What `central`, `admm` and `cc-admm` minimise. An excess up to the tolerance is free."""
        slack_pu = Evaluation(self.limits, self.at_sites(as_kva(schedule))).slack_pu
        own = self.objective(schedule.p_kw, schedule.q_kvar) + self.shortfall_cost(schedule.p_kw).sum()
        own += (self.losses.charges.conj() * self.at_sites(as_kva(schedule))).real.sum() if self.losses else 0
        return float(own + self.penalty.cost((slack_pu - tolerance_pu).clip(0)).sum())


def _fleet_cost_per_pu(limits: tuple[Limits, ...], site_kva: np.ndarray, cost_per_kw: float) -> float:
    """The cost of moving every charger by its (S,) rating, over the most that this moves any limit."""
    reach_pu = max(float(x.reach(site_kva[:, None]).max(initial=0)) for x in limits)
    return cost_per_kw * float(site_kva.sum()) / reach_pu if reach_pu else cost_per_kw
