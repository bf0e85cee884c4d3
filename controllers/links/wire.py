"""Frames: the envelope of every message. A buffer is any number of frames, one after another.

A frame is an 8-byte header and a payload. The header holds the kind in one byte, the sender's number in
three, and the payload's length in four. All numbers on the wire are little-endian.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from controllers.errors import MessageError
from controllers.jit import compiled

HEADER_BYTES = 8
OPERATOR = 0xFFFFFF
"""The sender's number in the operator's messages."""


class Kind(IntEnum):
    """What a frame holds. The hundreds tell its route."""

    WELCOME = 1
    ROSTER = 2
    ROWS = 3
    POLL = 4
    PAUSE = 5
    KEEP = 6
    STOP = 7
    ASIDE = 8
    REGISTRATION = 101
    PRICES = 102
    ANSWER = 103
    SCHEDULE = 104
    PLAN = 201
    MULTIPLIERS = 202
    BEACON = 203
    REQUEST = 204
    RESENT = 205


@dataclass(frozen=True)
class Frames:
    """n frames of one buffer, in order of kind and sender."""

    data: np.ndarray  # the buffer's bytes
    kind: np.ndarray  # (n,)
    sender: np.ndarray  # (n,)
    start: np.ndarray  # (n,) of the payload
    length: np.ndarray  # (n,) of the payload

    def __len__(self) -> int:
        return len(self.kind)

    def only(self, chosen: np.ndarray) -> "Frames":
        """The frames that an index or a mask picks."""
        return Frames(
            self.data, self.kind[chosen], self.sender[chosen], self.start[chosen], self.length[chosen]
        )

    def of(self, kind: Kind) -> "Frames":
        """The frames of one kind."""
        return self.only(self.kind == kind)

    def payload(self, i: int) -> bytes:
        """Of frame i."""
        return self.data[self.start[i] : self.start[i] + self.length[i]].tobytes()

    def words(self, count: int) -> np.ndarray:
        """(n, count): the unsigned 4-byte numbers with which every payload begins."""
        if (self.length < 4 * count).any():
            raise malformed(self, int(self.length.argmin()))
        return self.data[self.start[:, None] + np.arange(4 * count)].view("<u4").astype(np.int64)

    def after(self, skipped: int) -> "Frames":
        """The same frames without the first bytes of their payloads."""
        return Frames(self.data, self.kind, self.sender, self.start + skipped, self.length - skipped)


def malformed(frames: Frames, i: int) -> MessageError:
    """The error for a frame whose payload is not what its kind promises."""
    sender = "the operator" if frames.sender[i] == OPERATOR else f"agent {frames.sender[i]}"
    return MessageError(f"a {Kind(frames.kind[i]).name} message from {sender} is malformed")


def frame(kind: Kind, sender: int, payload: bytes) -> bytes:
    """One message."""
    return (kind | sender << 8 | len(payload) << 32).to_bytes(HEADER_BYTES, "little") + payload


def of_words(kind: Kind, senders: np.ndarray, words: np.ndarray) -> bytes:
    """One message from each sender, holding its row of (n, count) unsigned 4-byte numbers."""
    header = np.column_stack([senders << 8 | int(kind), np.full(len(senders), 4 * words.shape[1])])
    return np.hstack([header, words]).astype("<u4").tobytes()


@compiled()
def put_header(out: np.ndarray, at: int, kind: int, sender: int, length: int) -> None:
    """Write a header at `at`."""
    header = kind | sender << 8 | length << 32
    for i in range(HEADER_BYTES):
        out[at + i] = header >> 8 * i & 255


@compiled()
def _scan(data: np.ndarray) -> tuple[np.ndarray, int]:
    """Kind, sender, start and length of each whole frame, and where the last one ends."""
    found, at = [], 0
    while at + HEADER_BYTES <= len(data):
        sender = int(data[at + 1]) | int(data[at + 2]) << 8 | int(data[at + 3]) << 16
        length = (
            int(data[at + 4]) | int(data[at + 5]) << 8 | int(data[at + 6]) << 16 | int(data[at + 7]) << 24
        )
        found.append((np.int64(data[at]), np.int64(sender), np.int64(at + HEADER_BYTES), np.int64(length)))
        at += HEADER_BYTES + length
    table = np.empty((4, len(found)), np.int64)
    for i, row in enumerate(found):
        table[0, i], table[1, i], table[2, i], table[3, i] = row
    return table, at


_KNOWN = np.isin(np.arange(256), list(Kind))


def frames_of(buffer: bytes) -> Frames:
    """Split a buffer. The order of the result does not depend on how the agents are dealt among processes."""
    data = np.frombuffer(buffer, np.uint8)
    table, end = _scan(data)
    if end != len(data):
        raise MessageError("a message is malformed: its length is not the one in its header")
    if not _KNOWN[table[0]].all():
        raise MessageError(f"a message is of the unknown kind {table[0][~_KNOWN[table[0]]][0]}")
    return Frames(data, *np.ascontiguousarray(table[:, np.lexsort((table[1], table[0]))]))
