"""Schedules that ignore the network."""

import numpy as np

from controllers.local.solver import best_reply
from controllers.problem.statement import Problem
from controllers.schedule import Schedule, from_kva


def price_only(problem: Problem) -> Schedule:
    """Each EV's own optimum."""
    return from_kva(best_reply(problem, np.zeros(problem.available.shape, complex)))


def uncontrolled(problem: Problem) -> Schedule:
    """Full rate from arrival until the target."""
    fleet = problem.fleet
    full_rate_kwh = problem.step_hours * fleet.p_max_kw[:, None] * np.cumsum(problem.available, axis=1)
    drawn_kwh = np.minimum(full_rate_kwh, fleet.needed_kwh[:, None])
    p_kw = np.diff(drawn_kwh, axis=1, prepend=0) / problem.step_hours
    return Schedule(p_kw, np.zeros_like(p_kw))
