"""Schedules that ignore the network."""

import numpy as np

from controllers.local.solver import LocalSolver
from controllers.problem import Problem, Schedule


def price_only(problem: Problem) -> Schedule:
    """Each EV's own optimum."""
    return LocalSolver(problem).at_prices()


def uncontrolled(problem: Problem) -> Schedule:
    """Full rate from arrival until the target."""
    fleet = problem.fleet
    full_rate_kwh = problem.step_hours * fleet.p_max_kw[:, None] * np.cumsum(problem.available, axis=1)
    drawn_kwh = np.minimum(full_rate_kwh, fleet.needed_kwh[:, None])
    p_kw = np.diff(drawn_kwh, axis=1, prepend=0) / problem.step_hours
    return Schedule(p_kw, np.zeros_like(p_kw))


def steady(problem: Problem) -> Schedule:
    """One constant rate over the whole stay: the fallback of an EV that is cut off."""
    stay_hours = problem.step_hours * np.maximum(problem.available.sum(axis=1), 1)
    p_kw = problem.available * (problem.fleet.needed_kwh / stay_hours)[:, None]
    return Schedule(p_kw, np.zeros_like(p_kw))
