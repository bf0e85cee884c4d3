"""The one measure by which the correction loop compares schedules, in the model and in the replay alike."""

from typing import NamedTuple

import numpy as np

from controllers.problem.accuracy import GAP, OF_SLACK
from controllers.problem.penalty import penalty_for
from controllers.schedule import Schedule
from validation.replay import Levels, Replay


class Merit(NamedTuple):
    """The problem's penalised objective, with its terms kept in their order of priority. Lower is better."""

    failures: int  # steps with no power flow, and protective devices that trip
    harm: float  # its penalty
    cost: float  # the EVs' own, and the penalty on the violations that are left
    noise: float  # how much of `cost` a solver's tolerance accounts for

    def gain_over(self, other: "Merit") -> float:
        """In the leading term of the `other`, as a multiple of the least that is worth a round."""
        if other.harm:
            return (other.harm - self.harm) / (2 * OF_SLACK * other.harm)  # the penalty is about quadratic
        return -np.inf if self.harm else (other.cost - self.cost) / other.noise


def merit(levels: Levels, schedule: Schedule | None = None) -> Merit:
    """Of a replay, or of what a model expects of a `schedule`.

    An excess is free up to the verdict's tolerance.
    """
    schedule = levels.schedule if isinstance(levels, Replay) else schedule
    assert schedule
    problem, free_pu = levels.case.problem, levels.case.standard.tolerance_pu
    groups = (x for pair in zip(levels.harm_pu, levels.judged_pu, strict=True) for x in pair)
    penalties = penalty_for(len(levels.harm_pu), problem.cost_per_pu).cost(
        np.array([np.fmax.reduce(x - free_pu, initial=0) for x in groups])
    )
    own, short = (
        problem.objective(schedule.p_kw, schedule.q_kvar),
        problem.shortfall_cost(schedule.p_kw).sum(),
    )
    own += levels.loss_cost if levels.case.losses is not None else 0
    failures = levels.outcome.diverged_steps + len(levels.trips) if isinstance(levels, Replay) else 0
    unmet = float(short + penalties[1::2].sum())
    noise = GAP * max(abs(own), problem.cost_per_kw) + OF_SLACK * unmet
    return Merit(failures, float(penalties[::2].sum()), own + unmet, noise)


def rank(replay: Replay) -> tuple[float, ...]:
    """For choosing a result: the merit, but with the worst harm, since that is what a run reports."""
    own = merit(replay)
    return own.failures, replay.worst_harm_pu, own.cost
