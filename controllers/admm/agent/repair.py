"""Broadcasts over links that lose messages, and the beacons and resending that make up for it.

A listener that misses a change works with a stale λ̂, so its ν drifts and the sum of all ν leaves zero.
A gap in sequence numbers, seen in a later message or beacon, makes it ask for what it missed. The answer
says when the change was made, which is all it needs to give ν back exactly what the delay put in.
Without beacons this is the plain algorithm: λ̂ catches up after the next message to arrive, but ν does not.
"""

import bisect

import numpy as np
from scipy import sparse

from controllers.admm.agent.batch import Batch
from controllers.admm.agent.steps import Exchange
from controllers.admm.messages import multipliers
from controllers.links import wire
from controllers.links.medium import places_in
from controllers.links.wire import Frames, Kind

_BEACON_EVERY = 2  # iterations of silence between an agent's beacons


class Repair:
    """What n agents have said, and have yet to hear, since iterations last began."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._count, self._iteration = batch, batch.medium.graph.count, 0
        listener, sender = batch.medium.graph.matrix[batch.places].nonzero()
        self._links = np.sort(listener.astype(np.int64) * self._count + sender)
        self._latest = np.zeros(len(self._links), np.int64)  # the highest sequence number known of
        self._missing = np.empty((0, 2), np.int64)  # link and sequence number
        self._silent_for = np.zeros(len(batch.places), int)
        self._said: dict[tuple[int, int], tuple[int, bytes]] = {}  # iteration and payload
        self._since: list[int] = []  # the iterations from which each of `_step_sizes` held
        self._step_sizes: list[tuple[np.ndarray, np.ndarray]] = []  # c, and its sum over earlier iterations

    def turn_to(self, c: np.ndarray) -> None:
        """These are the step sizes from the next iteration on. Rows are only ever added."""
        summed = np.zeros(len(c))
        if self._since:
            earlier = self._clock(self._iteration + 1)[1]
            summed[: len(earlier)] = earlier
        self._since.append(self._iteration + 1)
        self._step_sizes.append((c, summed))

    def _clock(self, iteration: int) -> tuple[np.ndarray, np.ndarray]:
        """c in that iteration, and its sum over those before."""
        i = bisect.bisect_right(self._since, iteration) - 1
        c, summed = self._step_sizes[i]
        return c, summed + c * (iteration - self._since[i])

    def exchange(self, said: bytes, sequence: np.ndarray, heard: np.ndarray, dual: np.ndarray) -> Exchange:
        """Three turns: broadcasts and beacons, requests, resending. Mends `heard` and `dual` in place."""
        self._iteration += 1
        frames, listener = self._arrived(*(yield said + self._beacons(said, sequence)))
        self._note_gaps(frames, listener)
        spoken = frames.kind == Kind.MULTIPLIERS
        heard += self._summed(frames.only(spoken), listener[spoken], self._iteration, heard.shape)
        requests, _ = self._arrived(*(yield self._requests()))
        frames, listener = self._arrived(*(yield self._resent(requests)))
        _, number, iteration = frames.words(3).T
        link = self._link(frames, listener)
        self._missing = self._missing[~np.isin(self._missing @ (1 << 32, 1), link << 32 | number)]
        for then in np.unique(iteration).tolist():
            late = self._summed(
                frames.only(iteration == then).after(12), listener[iteration == then], then, heard.shape
            )
            heard += late
            if self._batch.rules.beacons:
                before = self._clock(then)[1]
                dual[:, : len(before)] -= (self._clock(self._iteration)[1][: len(before)] - before) * late[
                    :, : len(before)
                ]

    def _beacons(self, said: bytes, sequence: np.ndarray) -> bytes:
        batch, frames = self._batch, wire.frames_of(said)
        speakers = places_in(batch.numbers, frames.sender)
        for i, key in enumerate(zip(frames.sender.tolist(), sequence[speakers].tolist(), strict=True)):
            self._said[key] = self._iteration, frames.payload(i)
        self._silent_for += 1
        self._silent_for[speakers] = 0
        due = (
            batch.rules.beacons & (self._silent_for % _BEACON_EVERY == 0) & (self._silent_for * sequence > 0)
        )
        return wire.of_words(Kind.BEACON, batch.numbers[due], sequence[due, None])

    def _arrived(self, on_air: Frames, turn: int) -> tuple[Frames, np.ndarray]:
        """A frame for each arrival at one of our agents, and that agent."""
        frame, place = self._batch.medium.arrivals(on_air, turn)
        ours = np.isin(place, self._batch.places)
        return on_air.only(frame[ours]), np.searchsorted(self._batch.places, place[ours])

    def _link(self, frames: Frames, listener: np.ndarray) -> np.ndarray:
        return places_in(self._links, listener * self._count + self._batch.medium.places(frames.sender))

    def _note_gaps(self, frames: Frames, listener: np.ndarray) -> None:
        link = self._link(frames, listener)
        ahead = (multipliers.sequence_numbers(frames) - self._latest[link]) % multipliers.SEQUENCES
        gap = np.maximum(ahead - (frames.kind == Kind.MULTIPLIERS), 0)
        number = np.arange(gap.sum()) + np.repeat(self._latest[link] + 1 - (np.cumsum(gap) - gap), gap)
        self._missing = np.vstack([self._missing, np.column_stack([np.repeat(link, gap), number])])
        self._missing = self._missing[np.lexsort(self._missing.T[::-1])]
        self._latest[link] += ahead

    def _requests(self) -> bytes:
        listener, sender = np.divmod(self._links[self._missing[:, 0]], self._count)
        words = np.column_stack([self._batch.medium.numbers[sender], self._missing[:, 1]])
        return wire.of_words(Kind.REQUEST, self._batch.numbers[listener], words)

    def _resent(self, requests: Frames) -> bytes:
        found = []
        for i, (asker, (sender, number)) in enumerate(
            zip(requests.sender.tolist(), requests.words(2).tolist(), strict=True)
        ):
            if (sender, number) not in self._said:
                raise wire.malformed(requests, i)
            iteration, payload = self._said[sender, number]
            found.append(
                wire.frame(
                    Kind.RESENT, sender, np.array([asker, number, iteration], "<u4").tobytes() + payload
                )
            )
        return b"".join(found)

    def _summed(
        self, frames: Frames, listener: np.ndarray, iteration: int, shape: tuple[int, ...]
    ) -> np.ndarray:
        """(n, M): for each agent, the sum of the changes that reached it from that iteration."""
        c, exact = self._clock(iteration)[0], self._batch.rules.exact
        _, first, which = np.unique(frames.sender, return_index=True, return_inverse=True)
        changes = multipliers.decode(frames.only(first), len(c), exact) * multipliers.unit(c, exact)
        total = np.zeros(shape)
        total[:, : len(c)] = (
            sparse.csr_array((np.ones(len(which)), (listener, which)), (shape[0], len(first))) @ changes
        )
        return total
