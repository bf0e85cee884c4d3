"""The controller that a scenario names, or the user's own, and the account of what it sent."""

import copy

import numpy as np
import pandas as pd

from controllers.admm.loop import Admm, Iteration, Record, Settings
from controllers.admm.operator import Ending
from controllers.central import Central
from controllers.problem import Problem, Schedule
from controllers.simple import price_only, uncontrolled
from cosim.errors import SolverError
from cosim.inputs.links import read_graph, read_outages
from cosim.inputs.notes import Notes
from cosim.loops.correction import Controller
from cosim.progress import Progress
from cosim.scenario.model import Scenario
from validation.replay import Case
from validation.summary import Communication

OPEN_LOOP: dict[str, Controller] = {"price-only": price_only, "uncontrolled": uncontrolled}
"""These never look at the network, so there is nothing to correct."""


def named_controller(
    scenario: Scenario, progress: Progress, case: Case, fleet: pd.DataFrame, notes: Notes
) -> Controller:
    """A fresh controller, which keeps its state from one round to the next."""
    chosen, tolerance_pu = scenario.controller, scenario.limits.tolerance_pu
    if chosen.name in OPEN_LOOP:
        return OPEN_LOOP[chosen.name]
    if chosen.name == "central":
        return Central(chosen.solver, tolerance_pu)
    graph = read_graph(chosen, fleet, case.grid.feeder, notes)
    settings = Settings(
        censored=chosen.name == "cc-admm",
        threshold=(chosen.gamma, chosen.epsilon) if chosen.gamma and chosen.epsilon else None,
        screening=chosen.rows == "screened",
        exact_messages=chosen.encoding == "exact",
        tolerance_pu=tolerance_pu,
        repair=chosen.beacons,
        outages=read_outages(chosen, fleet, graph),
        **chosen.model_dump(
            include={"step_size", "max_iterations", "stop_early", "loss_probability", "seed"}
        ),
    )

    def tell(now: Iteration) -> None:
        progress.tell(f"round {now.round}, iteration {now.iteration}, violation {now.violation_pu:.4f} p.u.")

    return Admm(graph, settings, tell)


def checked(controller: Controller) -> Controller:
    """A user's controller, given its own copy of the problem and held to the shape of a schedule."""

    def call(problem: Problem) -> Schedule:
        schedule, shape = controller(copy.deepcopy(problem)), problem.available.shape
        if not isinstance(schedule, Schedule):
            raise SolverError(
                f"The controller returned a {type(schedule).__name__}. Return cosim.Schedule(p_kw, q_kvar)."
            )
        arrays = [np.array(schedule.p_kw), np.array(schedule.q_kvar)]
        if any(x.shape != shape or x.dtype.kind not in "fiu" or not np.isfinite(x).all() for x in arrays):
            raise SolverError(
                "The controller's p_kw and q_kvar must be finite real numbers of shape "
                f"{shape}: EVs by steps. "
                f"Their shapes are {arrays[0].shape} and {arrays[1].shape}."
            )
        return Schedule(*(x.astype(float) for x in arrays))

    return call


def iteration_table(record: Record) -> pd.DataFrame:
    """The content of `iterations.csv`."""
    kinds = {"round": int, "iteration": int, "objective": float, "violation_pu": float}
    kinds |= dict.fromkeys(("broadcasts", "bytes", "messages", "rows"), int)
    rows = [
        (
            x.round,
            x.iteration,
            x.objective,
            x.violation_pu,
            x.traffic.speaking.sum(),
            x.traffic.bytes,
            x.traffic.messages,
            x.rows,
        )
        for x in record.iterations
    ]
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def communication(
    record: Record, scenario: Scenario, ev_ids: list[str], chosen_round: int, notes: Notes
) -> Communication:
    """The totals, with warnings for whatever cut the negotiation short."""
    if not record.iterations:
        return Communication()
    traffic = [x.traffic for x in record.iterations]
    broadcasts = sum(int(x.speaking.sum()) for x in traffic)
    cut_off = [ev_ids[i] for i in np.flatnonzero(~record.memberships[-1].active)]
    if record.endings[chosen_round - 1] is Ending.LIMIT and scenario.controller.stop_early:
        notes.warnings.append(
            "The agents had not agreed by controller.max_iterations, "
            "so the schedule is not proven to be the cheapest."
        )
    for group in (x for x in record.memberships if x.parts > 1):
        notes.warnings.append(
            f"At iteration {group.iteration} the communication graph was split into {group.parts} parts. "
            f"Only the largest, of {group.active.sum()} EVs, went on negotiating."
        )
    if cut_off:
        notes.warnings.append(
            f"{len(cut_off)} EVs were cut off and charge at a steady rate; the others plan around them."
        )
    return Communication(
        iterations=len(traffic),
        broadcasts=broadcasts,
        messages=sum(x.messages for x in traffic),
        bytes=sum(x.bytes for x in traffic),
        broadcast_share=broadcasts / (len(traffic) * len(ev_ids)),
        repair_bytes=sum(x.repair_bytes for x in traffic),
        lost_messages=sum(x.lost for x in traffic),
        cut_off=cut_off,
        graph_parts=max(x.parts for x in record.memberships),
    )
