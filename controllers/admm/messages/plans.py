"""What agents say of their plans: some figures, and the change in the plan since they last spoke.

The payload is the figures as doubles. If the plan changed, the first changed step follows, and then the
change in p and in q for each step up to the last changed one. These are whole numbers of 2⁻²⁴ kW or kvar,
as zigzag varints. So a listener knows the plan exactly, and sums of plans do not depend on their order.
"""

from dataclasses import dataclass

import numpy as np

from controllers.jit import compiled
from controllers.links.wire import HEADER_BYTES, Frames, Kind, malformed, put_header

UNIT = 2.0**-24
REGISTERED = ("protocol", "first_step", "end_step", "inverter_kva", "reactive", "curvature")
"""The figures of a registration."""
_LONGEST = 9  # bytes of a varint


@dataclass(frozen=True)
class Reports:
    """n messages of one kind."""

    sender: np.ndarray  # (n,)
    figures: np.ndarray  # (n, count)
    change: np.ndarray  # (n, T) complex


def rounded(kva: np.ndarray) -> np.ndarray:
    """Plans as a message can hold them."""
    return (np.rint(np.ascontiguousarray(kva).view(float) / UNIT) * UNIT).view(complex)


def encode(kind: Kind, reports: Reports) -> bytes:
    """One frame for each report."""
    figures = np.ascontiguousarray(reports.figures, "<f8").view(np.uint8)
    change = np.ascontiguousarray(reports.change, complex).view(float)
    out = np.empty(
        len(change) * (HEADER_BYTES + figures.shape[1] + _LONGEST * (change.shape[1] + 1)), np.uint8
    )
    return out[: _write(int(kind), reports.sender.astype(np.int64), figures, change, out)].tobytes()


def decode(frames: Frames, figure_count: int, steps: int) -> Reports:
    """The reports in frames of one kind."""
    figures = np.zeros((len(frames), 8 * figure_count), np.uint8)
    change = np.zeros((len(frames), 2 * steps))
    faulty = _read(frames.data, frames.start, frames.length, figures, change)
    if faulty >= 0 or not np.isfinite(figures.view("<f8")).all():
        raise malformed(
            frames, faulty if faulty >= 0 else int(np.isfinite(figures.view("<f8")).all(1).argmin())
        )
    return Reports(frames.sender, figures.view("<f8"), change.view(complex))


@compiled(inline="always")
def _put(out: np.ndarray, at: int, number: int) -> int:
    number = number << 1 ^ number >> 63
    while number > 127:
        out[at], at, number = number & 127 | 128, at + 1, number >> 7
    out[at] = number
    return at + 1


@compiled()
def _write(kind: int, senders: np.ndarray, figures: np.ndarray, change: np.ndarray, out: np.ndarray) -> int:
    at = 0
    for n in range(len(senders)):
        header, at = at, at + HEADER_BYTES
        for byte in figures[n]:
            out[at], at = byte, at + 1
        first, end = 0, change.shape[1]
        while first < end and change[n, first] == 0 and change[n, first + 1] == 0:
            first += 2
        while first < end and change[n, end - 2] == 0 and change[n, end - 1] == 0:
            end -= 2
        if first < end:
            at = _put(out, at, first // 2)
        for j in range(first, end):
            at = _put(out, at, round(change[n, j] / UNIT))
        put_header(out, header, kind, senders[n], at - header - HEADER_BYTES)
    return at


@compiled()
def _read(
    data: np.ndarray, start: np.ndarray, length: np.ndarray, figures: np.ndarray, change: np.ndarray
) -> int:
    """Returns the first malformed frame, or −1."""
    for n in range(len(start)):
        if length[n] < figures.shape[1]:
            return n
        for i in range(figures.shape[1]):
            figures[n, i] = data[start[n] + i]
        number, bits, j, begun = 0, 0, 0, False
        for at in range(start[n] + figures.shape[1], start[n] + length[n]):
            number, bits = number | (np.int64(data[at]) & 127) << bits, bits + 7  # type: ignore[assignment]
            if bits > 7 * _LONGEST:
                return n
            if data[at] < 128:
                value, number, bits = number >> 1 ^ -(number & 1), 0, 0
                if not begun:
                    j, begun = 2 * value, True
                elif 0 <= j < change.shape[1]:
                    change[n, j], j = value * UNIT, j + 1
                else:
                    return n
        if bits or j % 2:
            return n
    return -1
