"""An iteration on HELICS, against one in memory and against HELICS carrying the same bytes for nobody."""

import multiprocessing
import time
from contextlib import closing
from dataclasses import dataclass, field

import helics
from threadpoolctl import threadpool_limits

from benchmarks.common import share, table
from controllers.admm import deploy
from controllers.admm.agent.agents import Agents
from controllers.admm.loop import Admm, Settings
from controllers.links.federation import Address, Broker
from controllers.links.graph import Graph, fixed, random_graph
from controllers.links.link import Memory, is_for_agents
from controllers.problem.statement import Problem
from tests import data
from tests.circuits import case_of

_GROUPS, _SKIPPED, _TIMED, _SECONDS = 2, 10, 200, 60
_SETTINGS = Settings(max_iterations=_SKIPPED + _TIMED, stop_early=False)


@dataclass
class _Tapped:
    """A group of agents, with what it heard from the operator and said in each turn."""

    agents: Agents
    heard: list[bytes] = field(default_factory=list)
    said: list[bytes] = field(default_factory=list)

    def turn(self, downlink: bytes, overheard: bytes) -> bytes:
        self.heard.append(downlink)
        self.said.append(self.agents.turn(downlink, overheard))
        return self.said[-1]


def _iteration_ms(admm: Admm, problem: Problem) -> float:
    times: list[float] = []
    admm.on_iteration = lambda _: times.append(time.perf_counter())
    with closing(admm):
        admm(problem)
        admm.finish()
    return 1e3 * (times[-1] - times[_SKIPPED - 1]) / _TIMED


def _bare_federate(number: int, address: Address, turns: list[bytes]) -> list[float]:
    """Number 0 stands for the operator. Returns the time at which each turn began."""
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, address.core)
    helics.helicsFederateInfoSetCoreName(info, f"core-{address.port}-{number}")
    helics.helicsFederateInfoSetCoreInitString(info, f"--federates=1 {address.options}")
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = helics.helicsCreateMessageFederate(f"bare-{number}", info)
    endpoint, times = helics.helicsFederateRegisterGlobalEndpoint(federate, f"bare-{number}", ""), []
    helics.helicsFederateEnterExecutingMode(federate)
    for turn, content in enumerate(turns):
        if now := 2 * turn + (number > 0):
            helics.helicsFederateRequestTime(federate, now)
        times.append(time.perf_counter())
        while helics.helicsEndpointHasMessage(endpoint):
            helics.helicsMessageGetBytes(helics.helicsEndpointGetMessage(endpoint))
        listeners = set(range(_GROUPS + 1)) - {number} if number == 0 or is_for_agents(content) else {0}
        for listener in listeners if content else ():
            helics.helicsEndpointSendBytesToAt(endpoint, content, f"bare-{listener}", now + 0.5)
    helics.helicsFederateDisconnect(federate)
    return times


def _bare_ms(problem: Problem, names: list[str], graph: Graph) -> float:
    groups, turns = [_Tapped(Agents(*x)) for x in deploy.dealt(problem, names, _GROUPS)], []
    admm = Admm(Memory(groups), names, problem.steps, fixed(graph), _SETTINGS)
    admm.on_iteration = lambda _: turns.append(len(groups[0].heard))
    admm(problem)
    with closing(Broker(_GROUPS + 1, _SECONDS)) as broker:
        start = multiprocessing.get_context("spawn").Process
        others = [
            start(target=_bare_federate, args=(i, broker.address, x.said), daemon=True)
            for i, x in enumerate(groups, 1)
        ]
        for process in others:
            process.start()
        times = _bare_federate(0, broker.address, groups[0].heard)
        for process in others:
            process.join()
    assert not any(x.exitcode for x in others), "a bare federate failed, so this is no exchange"
    return 1e3 * (times[turns[-1]] - times[turns[_SKIPPED - 1]]) / _TIMED


def transport() -> str:
    """On the first linear problem, after the processes have started."""
    rows = []
    for name in ("two-node-weak", "lv-test-case"):
        case = case_of(data.case_file(name))
        problem, names = case.problem, case.ev_ids
        for label, graph in (("complete", Graph(len(names))), ("random:6", random_graph(len(names), 6, 0))):
            parts = problem, names, fixed(graph), _SETTINGS
            with threadpool_limits(1, user_api="blas"):
                bare = _bare_ms(problem, names, graph)
                memory = _iteration_ms(deploy.in_memory(*parts), problem)
                ours = _iteration_ms(deploy.in_processes(*parts, _GROUPS, _SECONDS), problem)
            rows.append(
                (name, label, *(f"{x:.1f}" for x in (memory, bare, ours)), share(ours, memory + bare))
            )
    return table("case | graph | memory (ms) | bare HELICS (ms) | ours on HELICS (ms) | over the sum", rows)
