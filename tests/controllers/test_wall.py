"""All that crosses the wall is counted, and nothing else crosses it."""

from dataclasses import replace

import numpy as np
import pytest

import cosim
from controllers.links.graph import Graph, random_graph
from controllers.links.link import Memory
from controllers.links.outages import Outage
from controllers.problem.evs import Fleet
from tests.problems import negotiation, random_problem

FAULTY = {"graph": "random:6", "loss_probability": 0.1, "failures": [{"share": 0.1, "at": 5, "until": 30}]}


def run(controller, **keys):
    keys |= {f"controller.{key}": value for key, value in controller.items()}
    return cosim.run(cosim.load_scenario("builtin:two-node-weak", {"fleet.count": 120, **keys}))


@pytest.mark.parametrize(
    ("controller", "keys"),
    [({}, {}), (FAULTY, {}), ({}, {"operation.mode": "rolling", "forecast.load_scale": 0.9})],
)
def test_the_totals_are_those_of_the_bytes_on_the_wire(monkeypatch, controller, keys):
    def tapped(carrier, downlink):
        wire.extend([downlink, answered := exchange(carrier, downlink)])
        return answered

    exchange, wire, kinds = Memory.exchange, [], []
    monkeypatch.setattr(Memory, "exchange", tapped)
    monkeypatch.setattr("cosim.pipeline.operated", lambda *_: None)  # the comparison with foresight
    result = run(controller, **keys)
    for buffer in wire:
        while buffer:
            kinds.append(buffer[0])
            buffer = buffer[8 + int.from_bytes(buffer[4:8], "little") :]
    talk, route = result.summary.communication, np.bincount(np.array(kinds) // 100)
    assert talk.total_bytes == sum(map(len, wire)) == result.iterations["total_bytes"].sum()
    assert talk.transmissions == len(kinds) == result.iterations["transmissions"].sum()
    assert (talk.downlink_messages, talk.uplink_messages, talk.polls) == (route[0], route[1], kinds.count(4))
    assert talk.broadcasts > 0 and talk.uplink_messages >= 2 * 120


@pytest.mark.parametrize("controller", [{}, FAULTY], ids=["complete", "faulty"])
def test_the_record_decides_nothing(controller):
    on, off = (run(controller | {"record": x}) for x in (True, False))
    assert on.iterations["objective"].notna().all() and off.iterations["objective"].isna().all()
    assert off.summary.communication == on.summary.communication and off.schedule.equals(on.schedule)


@pytest.mark.parametrize(
    ("graph", "settings"),
    [
        (Graph(9), {}),
        (random_graph(9, 4, 0), {}),
        (random_graph(9, 4, 0), {"loss_probability": 0.2}),
        (Graph(9), {"outages": (Outage(np.array([1, 7]), np.array([[2, 5]]), 4, 20),)}),
    ],
    ids=["complete", "sparse", "lossy", "failing"],
)
@pytest.mark.slow
def test_agents_act_the_same_in_any_grouping(graph, settings):
    problem, found = random_problem(0, count=9), []
    for groups in (1, 2, 9):
        admm = negotiation(problem, graph, groups, **settings)
        found.append((admm(problem).p_kw.tolist(), admm.record.traffic))
    assert found[0] == found[1] == found[2] and found[0][1].broadcasts > 20


def test_the_operator_uses_nothing_of_an_evs_battery_or_cost():
    problem = random_problem(0)
    unknown = Fleet(**{name: np.zeros_like(x) for name, x in vars(problem.fleet).items()})
    blind = replace(problem, fleet=unknown, kappa=np.nan, reactive_weight=np.nan)
    assert np.array_equal(negotiation(problem)(problem).p_kw, negotiation(problem, record=False)(blind).p_kw)
