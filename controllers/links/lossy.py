"""Links that lose messages, and the beacons and resending that make up for it.

A listener that misses a change works with a stale λ̂, so its ν drifts and the sum of all ν leaves zero.
A gap in sequence numbers, seen in a later message or beacon, makes it ask for what it missed. The answer
says when each change was made, which is all it needs to give ν back exactly what the delay put in.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from controllers.admm.screening import carried_over
from controllers.links.channel import Channel, OwnLoad, Traffic
from controllers.links.graph import Graph
from controllers.links.wire import HEADER_BYTES

_BEACON_EVERY = 2  # iterations of silence between an agent's beacons


@dataclass
class _Backlog:
    """The changes broadcast in one iteration, and the links that have yet to apply them."""

    links: np.ndarray  # indices
    change: np.ndarray  # (N, M) by sender
    lengths: np.ndarray  # (N,) bytes
    summed_c: np.ndarray  # (M,) over the iterations since


class LossyChannel(Channel):
    """Each message to each listener is lost with the same probability, beacons and repairs included.

    Without `repair` this is the plain algorithm: the next message to arrive brings λ̂ up to date, but not ν.
    """

    def __init__(
        self, graph: Graph, exact: bool, loss_probability: float, repair: bool, rng: np.random.Generator
    ) -> None:
        super().__init__(graph, exact)
        self._loss, self._repair, self._rng = loss_probability, repair, rng
        self._listener, self._sender = graph.links().T
        self._behind, self._aware = np.zeros((2, len(self._sender)), bool)
        self._silent_for = np.zeros(graph.count, int)
        self._backlogs: list[_Backlog] = []

    def watch(self, old_keys: np.ndarray, new_keys: np.ndarray, load: np.ndarray) -> None:
        """Changes that are still owed follow their rows."""
        super().watch(old_keys, new_keys, load)
        for backlog in self._backlogs:
            backlog.change = carried_over(backlog.change, old_keys, new_keys)
            backlog.summed_c = carried_over(backlog.summed_c, old_keys, new_keys)

    def deliver(self, multiplier: np.ndarray, load: OwnLoad, speaking: np.ndarray, c: np.ndarray) -> Traffic:
        """Broadcasts and beacons, then one request and one answer on each link that is known to be behind."""
        before = self.announced.copy()
        lengths = self._send(multiplier, speaking, c)
        self._silent_for = np.where(speaking, 0, self._silent_for + 1)
        beaconing = self._repair & ~speaking & (self._silent_for % _BEACON_EVERY == 0) & (self._sequence > 0)
        told, sent = speaking[self._sender], (speaking | beaconing)[self._sender]
        arrived = self._through(sent)
        self._behind |= told & ~arrived
        late = np.flatnonzero(told & self._behind)  # changes only apply in order
        self._backlogs.append(_Backlog(late, self.announced - before, lengths, np.zeros_like(c)))
        self._aware |= self._repair & self._behind & arrived
        asking = self._aware.copy()
        answering = self._through(asking)
        answered = self._through(answering)
        resent_bytes = sum(
            int(x.lengths[self._sender[x.links[answering[x.links]]]].sum()) for x in self._backlogs
        )
        self._catch_up(answered if self._repair else self._behind & arrived, c)
        messages = int(sent.sum() + asking.sum() + answering.sum())
        repair_bytes = HEADER_BYTES * int(beaconing.sum() + asking.sum()) + resent_bytes
        lost = messages - int(arrived.sum() + answering.sum() + answered.sum())
        return Traffic(speaking, messages, int(lengths.sum()) + repair_bytes, repair_bytes, lost)

    def _through(self, sent: np.ndarray) -> np.ndarray:
        return sent & (self._rng.random(len(sent)) >= self._loss)

    def _catch_up(self, mended: np.ndarray, c: np.ndarray) -> None:
        """Apply the backlog on `mended` links. On the others, listeners go on without it."""
        self._behind &= ~mended
        self._aware &= ~mended
        self.heard, self.dual_repair = self.graph.neighbour_sum(self.announced), 0.0
        for backlog in self._backlogs:
            done = mended[backlog.links]
            if self._repair and done.any():
                self.dual_repair -= backlog.summed_c * self._summed(backlog.links[done], backlog.change)
            backlog.links = backlog.links[~done]
            self.heard -= self._summed(backlog.links, backlog.change)
            backlog.summed_c += c
        self._backlogs = [backlog for backlog in self._backlogs if len(backlog.links)]

    def _summed(self, links: np.ndarray, change: np.ndarray) -> np.ndarray:
        """(N, M): for each listener, the sum of the senders' changes over `links`."""
        ends = (self._listener[links], self._sender[links])
        return sparse.coo_array((np.ones(len(links)), ends), shape=(len(change),) * 2) @ change
