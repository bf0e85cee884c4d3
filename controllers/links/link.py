"""The wall between operator and agents. Only bytes cross it, in lockstep turns, and all are counted here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from controllers.links.graph import Graph
from controllers.links.medium import Medium
from controllers.links.wire import HEADER_BYTES, Frames, Kind, frames_of


class Group(Protocol):
    """Some of the agents, as a carrier sees them."""

    def turn(self, downlink: bytes, overheard: bytes) -> bytes:
        """What they send, given the operator's messages and what all agents sent in the last turn."""


class Carrier(Protocol):
    """What takes bytes to the agents and back."""

    def exchange(self, downlink: bytes) -> bytes:
        """One turn. Returns everything that any agent sent, to anyone."""

    def close(self) -> None:
        """Let the agents go."""


class Memory:
    """Groups of agents in this process."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self._groups, self._among_agents = groups, b""

    def exchange(self, downlink: bytes) -> bytes:
        """Each group in turn, none hearing another before the next turn."""
        sent = [group.turn(downlink, self._among_agents) for group in self._groups]
        self._among_agents = b"".join(x for x in sent if is_for_agents(x))
        return b"".join(sent)

    def close(self) -> None:
        """Free their memory."""
        self._groups = ()


def is_for_agents(sent: bytes) -> bool:
    """In one turn, agents speak either to each other or to the operator."""
    return bool(sent) and sent[0] >= Kind.PLAN


@dataclass(frozen=True)
class Traffic:
    """What was sent. A transmission counts once, with all its bytes, however many hear it."""

    broadcasts: int = 0
    messages: int = 0  # between EVs: one for each listener of each transmission
    bytes: int = 0  # between EVs
    repair_bytes: int = 0  # the part of `bytes` spent on beacons, requests and resending
    lost_messages: int = 0
    polls: int = 0
    uplink_messages: int = 0
    downlink_messages: int = 0
    transmissions: int = 0
    total_bytes: int = 0
    deliveries: int = 0  # of all transmissions, to each EV that listens or to the operator
    turns: int = 0

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(*(x + y for x, y in zip(vars(self).values(), vars(other).values(), strict=True)))


class Link:
    """The operator's end of a carrier."""

    def __init__(self, carrier: Carrier) -> None:
        self._carrier, self._turn = carrier, 0
        self._traffic, self._speakers = Traffic(), [np.empty(0, np.int64)]
        self.medium = Medium(np.empty(0, np.int64), Graph(0))

    def turn(self, downlink: bytes = b"") -> Frames:
        """Send, let the agents act, and return what the operator hears: answers, and plans on the air."""
        self._turn += 1
        answered = self._carrier.exchange(downlink)
        sent = frames_of(answered)
        self._count(frames_of(downlink), sent, len(downlink) + len(answered))
        return sent.only(sent.kind <= Kind.PLAN)

    def _count(self, down: Frames, sent: Frames, total_bytes: int) -> None:
        medium = self.medium
        # A lone EV has only the operator to speak to.
        among = sent.only((sent.kind >= Kind.PLAN) & (medium.graph.count > 1))
        repairs, messages = among.kind >= Kind.BEACON, medium.addressed(among)
        arrived = len(medium.arrivals(among, self._turn)[0]) if medium.loss_probability else messages
        self._speakers.append(among.sender[~repairs])
        self._traffic += Traffic(
            broadcasts=int((~repairs).sum()),
            messages=messages,
            bytes=int((HEADER_BYTES + among.length).sum()),
            repair_bytes=int((HEADER_BYTES + among.length[repairs]).sum()),
            lost_messages=messages - arrived,
            polls=int((down.kind == Kind.POLL).sum()),
            uplink_messages=len(sent) - len(among),
            downlink_messages=len(down),
            transmissions=len(down) + len(sent),
            total_bytes=total_bytes,
            deliveries=messages + len(down) * medium.graph.count + int((sent.kind <= Kind.PLAN).sum()),
            turns=1,
        )

    def tally(self) -> tuple[Traffic, np.ndarray]:
        """The traffic since the last tally, and the agents that broadcast."""
        counted = self._traffic, np.concatenate(self._speakers)
        self._traffic, self._speakers = Traffic(), [np.empty(0, np.int64)]
        return counted

    def close(self) -> None:
        """Let the agents go."""
        self._carrier.close()
