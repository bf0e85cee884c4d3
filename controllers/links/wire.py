"""The bytes of a broadcast. Listeners learn only what they decode from them.

A message is an 8-byte header (sender, sequence number and length, 2 bytes each, and a 2-byte scale)
and then one byte for each entry that changed: the gap from the last such entry in the high four bits,
and the change, as a multiple of the scale from −7 to 7, in the low four. The code −8 sets the entry
to zero, and a byte with no change only skips ahead. What rounding leaves out stays in the difference
between λ and λ̂, and so goes out later.
"""

import math

import numpy as np

from controllers.jit import compiled

HEADER_BYTES = 8
_LEVELS, _CLEAR, _MAX_GAP = 7, 8, 15
_SCALES_PER_OCTAVE, _SCALE_ZERO = 256, 1 << 15


@compiled()
def encode(change: np.ndarray, clear: np.ndarray, sender: int, sequence: int, message: np.ndarray) -> int:
    """Write a message that moves the entries by about `change`, or clears them. Returns its length."""
    largest = max(np.abs(change).max() if len(change) else 0.0, 1e-30)
    code = min(math.ceil(math.log2(largest / _LEVELS) * _SCALES_PER_OCTAVE) + _SCALE_ZERO, 0xFFFF)
    scale = 2.0 ** ((code - _SCALE_ZERO) / _SCALES_PER_OCTAVE)
    length, position = HEADER_BYTES, 0
    for j in range(len(change)):
        level = _CLEAR if clear[j] else min(max(round(change[j] / scale), -_LEVELS), _LEVELS)
        if level:
            while j - position > _MAX_GAP:
                message[length] = _MAX_GAP << 4
                length, position = length + 1, position + _MAX_GAP + 1
            message[length] = (j - position) << 4 | level & 15
            length, position = length + 1, j + 1
    for i, field in enumerate((sender, sequence, length - HEADER_BYTES, code)):
        message[2 * i], message[2 * i + 1] = field & 255, field >> 8 & 255
    return length


@compiled()
def decode(message: np.ndarray, unit: np.ndarray, known: np.ndarray, floor: float) -> None:
    """Apply a message to the sender's `known` values, whose entry j is counted in `unit[j]`."""
    length, code = int(message[4]) + 256 * int(message[5]), int(message[6]) + 256 * int(message[7])
    scale, j = 2.0 ** ((code - _SCALE_ZERO) / _SCALES_PER_OCTAVE), 0
    for i in range(HEADER_BYTES, HEADER_BYTES + length):
        j += int(message[i]) >> 4
        level = int(message[i]) & 15
        if level == _CLEAR:
            known[j] = 0.0
        elif level:
            known[j] = max(known[j] + (level - 16 * (level > _CLEAR)) * scale * unit[j], floor)
        j += 1


@compiled()
def send_compact(
    value: np.ndarray,
    known: np.ndarray,
    unit: np.ndarray,
    speaking: np.ndarray,
    sequence: np.ndarray,
    floor: float,
) -> np.ndarray:
    """Each speaker encodes its (N, M) `value`, and `known` takes what decodes. Returns (N,) lengths."""
    lengths = np.zeros(len(value), np.int64)
    message = np.empty(HEADER_BYTES + value.shape[1], np.uint8)
    for n in np.flatnonzero(speaking):
        clear = (value[n] == 0) & (known[n] != 0)
        lengths[n] = encode((value[n] - known[n]) / unit, clear, int(n), sequence[n], message)
        decode(message[: lengths[n]], unit, known[n], floor)
    return lengths


def dense_bytes(entries: int) -> int:
    """The length of a message that holds every entry as a double."""
    return HEADER_BYTES + 8 * entries


def send_exact(value: np.ndarray, known: np.ndarray, speaking: np.ndarray) -> np.ndarray:
    """The paper's message: the whole vector as doubles."""
    known[speaking] = value[speaking]
    return speaking * dense_bytes(value.shape[1])
