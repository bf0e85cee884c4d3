"""The convergence record: the simulation's instrument, which may look at every plan and decides nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from controllers.admm.agent.agents import Agents
from controllers.admm.operator.registry import Registry
from controllers.links.link import Traffic
from controllers.links.outages import Membership
from controllers.problem.constraints import Evaluation
from controllers.problem.statement import Problem


@dataclass(frozen=True)
class Iteration:
    """One line of the record. Its traffic includes what the operator asked after it."""

    round: int
    iteration: int  # from 1 in each round
    step: int  # at which the plans begin
    members: int  # agents on the roster
    objective: float
    violation_pu: float  # of the linear model
    rows: int
    traffic: Traffic
    speakers: np.ndarray  # the numbers of the agents that broadcast


@dataclass
class Record:
    """What happened in all rounds so far."""

    iterations: list[Iteration] = field(default_factory=list)
    converged: list[bool] = field(default_factory=list)  # for each round: False if it ran out of iterations
    memberships: list[Membership] = field(default_factory=list)  # the first, and one for each change
    cut_off: dict[str, bool] = field(default_factory=dict)  # by name, when each was last on a roster

    def note(self, group: Membership, names: Sequence[str]) -> None:
        """Who negotiates from now on."""
        self.memberships.append(group)
        self.cut_off.update(zip(names, (~group.active).tolist(), strict=True))

    def add_to_last(self, traffic: Traffic) -> None:
        """Count what was sent after the last iteration."""
        self.iterations[-1] = replace(self.iterations[-1], traffic=self.iterations[-1].traffic + traffic)

    @property
    def traffic(self) -> Traffic:
        """In all."""
        return sum((x.traffic for x in self.iterations), Traffic())


class Instrument:
    """Measures the plans of the `groups` in this process, and of others what the operator was told."""

    def __init__(self, groups: Sequence[Agents] = ()) -> None:
        self._groups = groups
        self._problem: Problem | None = None
        self._evaluation: Evaluation | None = None

    def measure(self, problem: Problem, registry: Registry) -> tuple[float, float]:
        """The objective and the linear model's violation."""
        kva, site_kva = registry.present, registry.site_kva
        if not registry.roster.shared and self._groups:
            for group in self._groups:
                assert group.batch
                kva[np.searchsorted(registry.roster.members, group.batch.numbers)] = group.form.offer(
                    mean=False
                )
            site_kva = problem.at_sites(kva)
        limits = self._evaluation.limits if self._evaluation and problem is self._problem else problem.limits
        self._evaluation, self._problem = Evaluation(limits, site_kva, self._evaluation), problem
        return problem.objective(kva.real, kva.imag), float(self._evaluation.slack_pu.max())


UNMEASURED = (math.nan, math.nan)
