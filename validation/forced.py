"""Which EVs and hours force harm, from a controller's proof that it cannot be avoided."""

import numpy as np

from controllers.admm.operator.easing import Proof
from controllers.local.solver import least_paid
from controllers.problem.constraints import rows_for, unpacked
from controllers.problem.statement import Problem
from validation.case import Case
from validation.summary import ForcedHarm
from validation.verdict import spans

_MOST = 0.95  # of the proof's weight is named


def forced_harm(case: Case, proof: Proof, problem: Problem) -> ForcedHarm:
    """An EV forces harm by the least that it must put on the proof's rows to reach its target."""
    own = _weightiest(proof.weights)
    step, kind, index, _ = unpacked(proof.keys)
    charges = np.zeros((problem.steps, problem.voltage.r.shape[1]), complex)
    np.add.at(
        charges, step, proof.weights[:, None] * rows_for(problem.limits, proof.keys, charges.shape[1])[0]
    )
    evs = _weightiest(least_paid(problem, charges.T[problem.site]).clip(0))
    labels = [case.grid.points.names, [case.grid.feeder.conductors.label[i] for i in case.rated]]
    named = own[kind[own] <= bool(problem.thermal)]
    return ForcedHarm(
        harm_pu=proof.harm_pu,
        ev_ids=[case.ev_ids[i] for i in evs],
        times=spans(case.times, np.unique(step[own])),
        limits=list(dict.fromkeys(labels[kind[i]][index[i]] for i in named)),
    )


def _weightiest(weights: np.ndarray) -> np.ndarray:
    order = np.argsort(-weights, kind="stable")
    return order[np.cumsum(weights[order]) - weights[order] < _MOST * weights.sum()]
