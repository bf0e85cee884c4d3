"""The controller that a scenario names, or the user's own, and the account of what it sent."""

import copy
import traceback
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from controllers.admm import deploy
from controllers.admm.agent.agents import Parts
from controllers.admm.loop import TURN_SHARE, Settings
from controllers.admm.record import Iteration, Record
from controllers.local.general import GeneralSolver
from controllers.local.solver import LocalSolver
from controllers.problem.evs import part_of
from controllers.problem.statement import Problem
from controllers.rules.open_loop import price_only, uncontrolled
from controllers.rules.timer import timer
from controllers.schedule import Schedule
from cosim.agents import broker_address
from cosim.errors import InputError, SolverError
from cosim.inputs.links import read_outages, read_topology
from cosim.inputs.notes import Notes
from cosim.loops.controller import Callback, Centralised, Controller, Envelopes, Negotiated
from cosim.loops.rolling import in_order_of_arrival
from cosim.plugins import Plugins
from cosim.progress import Progress
from cosim.scenario.model import Scenario
from validation.case import Case
from validation.summary import EVERYTHING_SENT, Communication

_OPEN_LOOP: dict[str, Callback] = {
    "price-only": price_only,
    "uncontrolled": uncontrolled,
    "droop": uncontrolled,
}
"""These never look at the network, so there is nothing to correct. `droop` acts only at the chargers."""
_SPLITS_NAMED = 5


def named_controller(
    scenario: Scenario, plugins: Plugins, progress: Progress, case: Case, fleet: pd.DataFrame, notes: Notes
) -> Controller:
    """A fresh controller, which keeps its state from one round to the next."""
    chosen, tolerance_pu = scenario.controller, scenario.limits.tolerance_pu
    if ":" in chosen.name:
        return UsersController(partial(_of_plugin, chosen.name, plugins.find(chosen.name)))
    if chosen.name in _OPEN_LOOP:
        return Controller(
            _OPEN_LOOP[chosen.name], heeds_network=False, looks_ahead=chosen.name != "uncontrolled"
        )
    if chosen.name == "timer":
        rule = partial(timer, delay_minutes=chosen.delay_minutes, seed=chosen.seed)
        return Controller(rule, heeds_network=False, looks_ahead=False)
    if chosen.name == "envelopes":
        return Envelopes(tolerance_pu)
    if chosen.name == "central":
        return Centralised(chosen.solver, tolerance_pu)
    rolling = scenario.operation.mode == "rolling"
    order = in_order_of_arrival(case) if rolling else np.arange(len(fleet))
    fleet = fleet.iloc[order]
    topology = read_topology(chosen, fleet, case.grid.feeder, notes)
    settings = Settings(
        censored=chosen.name == "cc-admm",
        threshold=(chosen.gamma, chosen.epsilon) if chosen.gamma and chosen.epsilon else None,
        screening=chosen.rows == "screened",
        exact_messages=chosen.encoding == "exact",
        tolerance_pu=tolerance_pu,
        repair=chosen.beacons,
        terms_digest=case.problem.terms_digest,
        turn_share=chosen.turn_share or (TURN_SHARE if chosen.name == "cc-admm" else 1.0),
        outages=read_outages(chosen, fleet, None if rolling or not chosen.failures else topology(order)),
        **chosen.model_dump(
            include={"step_size", "max_iterations", "stop_early", "loss_probability", "seed", "record"}
        ),
    )

    def tell(now: Iteration) -> None:
        measured = f", violation {now.violation_pu:.4f} p.u." * chosen.record
        progress.tell(f"round {now.round}, iteration {now.iteration}{measured}")

    own, fleet_in_all = part_of(case.problem, order), (list(fleet["ev_id"]), topology, settings)
    if chosen.transport == "memory":
        solver = (
            LocalSolver
            if chosen.local_solver == "exact"
            else partial(GeneralSolver, solver=chosen.local_solver)
        )
        censor = plugins.find(chosen.censor) if chosen.censor else None
        admm = deploy.in_memory(own, *fleet_in_all, parts=Parts(solver, censor))
    elif chosen.censor or chosen.local_solver != "exact":
        raise InputError(
            'controller.censor and controller.local_solver need controller.transport = "memory".'
        )
    elif chosen.broker:
        admm = deploy.at_broker(own.steps, *fleet_in_all, chosen.processes, broker_address(chosen))
    else:
        admm = deploy.in_processes(own, *fleet_in_all, chosen.processes, chosen.timeout_seconds)
    admm.on_iteration = tell
    return Negotiated(admm)


class UsersController(Controller):
    """A user's function, given its own copy of the problem and held to the shape of a schedule."""

    def __init__(self, function: Callback) -> None:
        super().__init__(self._checked, ours=False)
        self._function, self._returned = function, list[tuple[int | None, int | None]]()

    def _checked(self, problem: Problem) -> Schedule:
        schedule, shape = self._function(copy.deepcopy(problem)), problem.available.shape
        if not isinstance(schedule, Schedule):
            raise SolverError(
                f"The controller returned a {type(schedule).__name__}. Return cosim.Schedule(p_kw, q_kvar)."
            )
        p_kw, q_kvar = np.array(schedule.p_kw), np.array(schedule.q_kvar)
        if any(
            x.shape != shape or x.dtype.kind not in "fiu" or not np.isfinite(x).all() for x in (p_kw, q_kvar)
        ):
            raise SolverError(
                "The controller's p_kw and q_kvar must be finite real numbers of shape "
                f"{shape}: EVs by steps. Their shapes are {p_kw.shape} and {q_kvar.shape}."
            )
        counts = schedule.transmissions, schedule.total_bytes
        if any(x is not None and not (isinstance(x, int | np.integer) and x >= 0) for x in counts):
            raise SolverError(
                "A Schedule's transmissions and total_bytes must be whole numbers from 0, or None."
            )
        self._returned.append(counts)
        return Schedule(p_kw.astype(float), q_kvar.astype(float))

    @property
    def traffic(self) -> Communication:
        """The sums of what its schedules reported. Whatever one of them did not is unknown."""
        counts = [[x[i] for x in self._returned] for i in (0, 1)]
        sent, size = (None if None in x else int(sum(filter(None, x))) for x in counts)
        unknown: dict[str, Any] = dict.fromkeys(
            ("iterations", "broadcasts", "messages", "bytes", "broadcast_share")
        )
        return Communication(**unknown, transmissions=sent, total_bytes=size)


def _of_plugin(name: str, function: Callback, problem: Problem) -> Schedule:
    try:
        return function(problem)
    except Exception as error:  # the fault is the plug-in's, and not one of ours to report
        line = traceback.extract_tb(error.__traceback__)[-1]
        raise SolverError(
            f"{name} raised {type(error).__name__}: {error} ({line.filename}, line {line.lineno})."
        ) from error


def iteration_table(record: Record) -> pd.DataFrame:
    """The content of `iterations.csv`."""
    kinds = {"round": int, "iteration": int, "objective": float, "violation_pu": float}
    kinds |= dict.fromkeys(("broadcasts", "bytes", "messages", "rows", *EVERYTHING_SENT, "step"), int)
    rows = [vars(x) | vars(x.traffic) for x in record.iterations]
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def communication(record: Record, ev_ids: list[str], agreed: bool, notes: Notes) -> Communication:
    """The totals, with warnings for whatever cut the negotiation short."""
    if not record.iterations:
        return Communication(**asdict(record.traffic))
    cut_off = [name for name in ev_ids if record.cut_off.get(name)]
    if not agreed:
        notes.warnings.append(
            "The agents had not agreed by controller.max_iterations, "
            "so the schedule is not proven to be the cheapest."
        )
    for group in [x for x in record.memberships if x.parts > 1][:_SPLITS_NAMED]:
        notes.warnings.append(
            f"At iteration {group.iteration} the communication graph was split into {group.parts} parts. "
            f"Only the largest, of {group.active.sum()} EVs, went on negotiating."
        )
    if cut_off:
        notes.warnings.append(
            f"{len(cut_off)} EVs were cut off and charge at a steady rate; the others plan around them."
        )
    traffic = record.traffic
    return Communication(
        **asdict(traffic),
        iterations=len(record.iterations),
        broadcast_share=traffic.broadcasts / sum(x.members for x in record.iterations),
        cut_off=cut_off,
        graph_parts=max(x.parts for x in record.memberships),
    )
