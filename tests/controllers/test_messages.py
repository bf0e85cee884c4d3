"""The bytes of each message, and what becomes of bytes that are wrong."""

import struct
from dataclasses import replace

import numpy as np
import pytest

from controllers.admm.agent.agents import Agents
from controllers.admm.messages import downlink, multipliers, plans
from controllers.errors import LinkError, MessageError
from controllers.links.link import Memory
from controllers.links.wire import Kind, frame, frames_of
from tests.problems import negotiation, random_problem


def test_multipliers_by_hand():
    change = np.zeros((1, 40))
    change[0, [2, 30]] = 7.0, -3.2
    message = multipliers.encode(np.array([258]), np.array([5]), change, exact=False)
    # Kind, sender and length; sequence and scale 1; then +7 after a gap of 2, a skip of 16, and −3 after 11.
    assert list(message) == [202, 2, 1, 0, 7, 0, 0, 0, 5, 0, 0, 128, 0x27, 0xF0, 0xBD]
    heard = multipliers.decode(frames_of(message), 40, exact=False)[0]
    assert {j: x for j, x in enumerate(heard) if x} == {2: 7, 30: -3}


def test_what_rounding_leaves_out_is_sent_later():
    value, known, one = (
        np.random.default_rng(0).lognormal(0, 3, (1, 200)),
        np.zeros((1, 200)),
        np.ones(1, int),
    )
    for _ in range(12):
        known += multipliers.decode(frames_of(multipliers.encode(one, one, value - known, False)), 200, False)
    assert known == pytest.approx(value, abs=1e-8)


def test_a_plan_by_hand():
    change = np.array([[0, 0, 100 - 1j, 0]]) * 2.0**-24
    message = plans.encode(Kind.ANSWER, plans.Reports(np.array([3]), np.array([[1.5]]), change))
    # Step 2, 100 and −1 are 4, 200 and 1 in zigzag, and 200 takes two bytes.
    assert message == bytes([103, 3, 0, 0, 12, 0, 0, 0]) + struct.pack("<d", 1.5) + bytes([4, 0xC8, 1, 1])
    heard = plans.decode(frames_of(message), 1, 4)
    assert np.array_equal(heard.change, change) and heard.figures.tolist() == [[1.5]]


def test_a_poll_by_hand():
    poll = downlink.Poll(sample=np.array([7]), mean=True, allowance=0.5)
    fields = struct.pack("<cIi cI? cI cId cI", b"i", 1, 7, b"B", 1, True, b"i", 0, b"d", 1, 0.5, b"i", 0)
    # `rule` and `share`, after the fields of the first release.
    fields += struct.pack("<cIi cId", b"i", 1, 0, b"d", 1, 1)
    assert downlink.encode(poll) == bytes([4, 255, 255, 255, len(fields), 0, 0, 0]) + fields


@pytest.mark.parametrize(
    ("sent", "said"),
    [
        (b"\x80\x04\x95pickle", "its length is not the one in its header"),
        (bytes([99, 0, 0, 0, 0, 0, 0, 0]), "unknown kind 99"),
        (
            frame(Kind.WELCOME, 0xFFFFFF, b"i\x09\x00\x00\x00"),
            "a WELCOME message from the operator is malformed",
        ),
        (downlink.encode(downlink.Welcome(protocol=2)), "the operator speaks protocol 2"),
        (downlink.encode(downlink.Welcome(horizon_steps=5)), "horizon has 5 steps, and the agents' has 12"),
        (downlink.encode(downlink.Poll()), "came before any ROSTER"),
    ],
    ids=range(6),
)
def test_agents_say_what_is_wrong_with_a_message(sent, said):
    with pytest.raises(MessageError, match=said):
        Agents(random_problem(0, count=1), ["ev0"]).turn(sent, b"")


def test_fields_that_a_listener_does_not_know_are_passed_over():
    sent = downlink.encode(downlink.Welcome(horizon_steps=12))
    longer = frame(Kind.WELCOME, 0xFFFFFF, sent[8:] + struct.pack("<cId", b"d", 1, 0.5))
    assert downlink.decode(frames_of(longer)) == downlink.decode(frames_of(sent))


def test_the_operator_names_an_agent_of_another_release(monkeypatch):
    def of_another_release(kind, reports):
        if kind == Kind.REGISTRATION:
            reports = replace(reports, figures=reports.figures + np.outer(reports.sender == 3, np.eye(6)[0]))
        return encode(kind, reports)

    encode, problem = plans.encode, random_problem(0)
    monkeypatch.setattr(plans, "encode", of_another_release)
    with pytest.raises(LinkError, match=r"agent 3 speaks protocol 2.*Install the same release"):
        negotiation(problem)(problem)


@pytest.mark.parametrize("turn", [1, 2, 3])
def test_a_message_that_is_cut_short_ends_the_negotiation(monkeypatch, turn):
    def cut_short(carrier, sent):
        turns.append(exchange(carrier, sent))
        return turns[-1][:-1] if sum(map(bool, turns)) == turn else turns[-1]

    exchange, turns, problem = Memory.exchange, [], random_problem(0)
    monkeypatch.setattr(Memory, "exchange", cut_short)
    with pytest.raises(LinkError, match="malformed"):
        negotiation(problem)(problem)
