"""What an agent tells its neighbours: the change in its multipliers.

The payload begins with a 2-byte sequence number. In the exact form a double for every row follows. In the
compact form a 2-byte scale follows, and then one byte for each row that changed: the gap from the last such
row in the high four bits, and the change, as a multiple of the scale from −8 to 7, in the low four. A byte
with no change only skips ahead. What rounding leaves out stays in λ − λ̂, and so goes out later.
"""

import math

import numpy as np

from controllers.jit import compiled
from controllers.links.wire import HEADER_BYTES, Frames, Kind, frame, malformed, put_header

SEQUENCES = 1 << 16
_LEVELS, _MAX_GAP = 7, 15
_SCALES_PER_OCTAVE, _SCALE_ZERO = 256, 1 << 15


def unit(c: np.ndarray, exact: bool) -> np.ndarray:
    """What each row's change is counted in. With 1/√c, rounding does the same harm on every row."""
    return np.ones(len(c)) if exact else 1 / np.sqrt(c)


def encode(senders: np.ndarray, sequence: np.ndarray, change: np.ndarray, exact: bool) -> bytes:
    """One frame for each row of (n, M) `change`."""
    if exact:
        payloads = (
            int(x % SEQUENCES).to_bytes(2, "little") + y.astype("<f8").tobytes()
            for x, y in zip(sequence, change, strict=True)
        )
        return b"".join(
            frame(Kind.MULTIPLIERS, x, y) for x, y in zip(senders.tolist(), payloads, strict=True)
        )
    out = np.empty(len(change) * (HEADER_BYTES + 4 + change.shape[1]), np.uint8)
    change = np.ascontiguousarray(change)
    return out[: _write(int(Kind.MULTIPLIERS), senders.astype(np.int64), sequence, change, out)].tobytes()


def sequence_numbers(frames: Frames) -> np.ndarray:
    """(n,) of these frames."""
    if (frames.length < 2).any():
        raise malformed(frames, int(frames.length.argmin()))
    return frames.data[frames.start] + 256 * frames.data[frames.start + 1].astype(np.int64)


def decode(frames: Frames, rows: int, exact: bool) -> np.ndarray:
    """(n, M): the changes."""
    change = np.zeros((len(frames), rows))
    if not exact:
        faulty = _read(frames.data, frames.start, frames.length, change)
    elif (wrong := frames.length != 2 + 8 * rows).any():
        faulty = int(wrong.argmax())
    else:
        change = frames.data[frames.start[:, None] + 2 + np.arange(8 * rows)].view("<f8")
        faulty = -1 if np.isfinite(change).all() else int(np.isfinite(change).all(axis=1).argmin())
    if faulty >= 0:
        raise malformed(frames, faulty)
    return change


@compiled()
def _write(kind: int, senders: np.ndarray, sequence: np.ndarray, change: np.ndarray, out: np.ndarray) -> int:
    at = 0
    for n in range(len(senders)):
        largest = 1e-30
        for value in change[n]:
            largest = max(largest, abs(value))
        code = min(math.ceil(math.log2(largest / _LEVELS) * _SCALES_PER_OCTAVE) + _SCALE_ZERO, 0xFFFF)
        scale, header, position = 2.0 ** ((code - _SCALE_ZERO) / _SCALES_PER_OCTAVE), at, 0
        at += HEADER_BYTES
        for word in (sequence[n], code):
            out[at], out[at + 1], at = word & 255, word >> 8 & 255, at + 2
        for j in range(change.shape[1]):
            level = min(max(round(change[n, j] / scale), -_LEVELS), _LEVELS)
            if level:
                while j - position > _MAX_GAP:
                    out[at], at, position = _MAX_GAP << 4, at + 1, position + _MAX_GAP + 1
                out[at], at, position = (j - position) << 4 | level & 15, at + 1, j + 1
        put_header(out, header, kind, senders[n], at - header - HEADER_BYTES)
    return at


@compiled()
def _read(data: np.ndarray, start: np.ndarray, length: np.ndarray, change: np.ndarray) -> int:
    """Returns the first malformed frame, or −1."""
    for n in range(len(start)):
        if length[n] < 4:
            return n
        code, j = np.int64(data[start[n] + 2]) + 256 * np.int64(data[start[n] + 3]), 0
        scale = 2.0 ** ((code - _SCALE_ZERO) / _SCALES_PER_OCTAVE)
        for at in range(start[n] + 4, start[n] + length[n]):
            j, level = j + (np.int64(data[at]) >> 4), np.int64(data[at]) & 15  # type: ignore[assignment]
            if j >= change.shape[1]:
                return n
            change[n, j], j = (level - 16 * (level > _LEVELS)) * scale, j + 1
    return -1
