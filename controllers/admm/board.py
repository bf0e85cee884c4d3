"""The prices of the rows where everyone hears every broadcast, the operator included.

There is then nothing to agree on: each listener keeps the same λ from the same messages. Each also knows how
the rows overlap, so the step size can be a matrix, and rows that point almost the same way slow nothing down.
"""

import numpy as np

from controllers.admm.messages.downlink import Rows, with_tail
from controllers.coupling import Coupling
from controllers.errors import MessageError
from controllers.jit import compiled

_RIDGE = 1e-3  # keeps the step finite where rows depend on each other
_CALMING = 1000  # iterations, over which the step shrinks, so that a few agents cannot circle for ever
_DAMPING = 0.6  # the fewer agents may answer a price, the more slowly it moves
_SWEEPS, _SETTLED = 100, 1e-2


class Board:
    """λ, and the rows' excess under the plans that have been broadcast."""

    def __init__(self, share_in_turn: float) -> None:
        self._share = share_in_turn
        self.price, self.excess, self._move = np.empty((3, 0))

    def watch(self, rows: Rows, coupling: Coupling) -> None:
        """Take the operator's word on the rows. New ones start at λ = 0."""
        self.coupling, old, count = coupling, slice(0 if rows.opens else None), len(coupling)
        changed = np.unique(coupling.step[len(self.price[old]) :])
        self.price = with_tail(self.price[old], rows.prices, count)
        self.excess = with_tail(self.excess[old], rows.excess, count)
        self._move = with_tail(self._move[old], np.empty(0), count)
        if len(rows.step_size) or rows.opens:
            self.stiffness = rows.step_size.astype(float)  # (T,) ρ for an inverter of 1 kVA
        if rows.opens:
            self._blocks, self._moves = [np.empty(0)] * coupling.steps, 0
        if rows.opens or len(rows.plugged_kva):
            self._plugged_kva = rows.plugged_kva.astype(float)
        if len(self.stiffness) != coupling.steps or (
            count and len(self._plugged_kva) != coupling.sites * coupling.steps
        ):
            raise MessageError("a ROWS message from the operator is malformed")
        if rows.opens or len(changed):
            self._overlap(changed)

    def _overlap(self, changed: np.ndarray) -> None:
        """For each step, H = Σₙ kVAₙ·gₙgₙᵀ over the EVs that are plugged in."""
        rows = self.coupling
        self._order = np.argsort(rows.step, kind="stable")
        self._starts = np.searchsorted(rows.step[self._order], np.arange(rows.steps + 1))
        weight = np.sqrt(self._plugged_kva.reshape(-1, rows.steps))
        for t in changed.tolist():
            scaled = (rows.dense(self._order[self._starts[t] : self._starts[t + 1]]) * weight[:, t]).view(
                float
            )
            block = scaled @ scaled.T
            block.flat[:: len(block) + 1] = np.maximum(block.diagonal() * (1 + _RIDGE), 1e-30)
            self._blocks[t] = block.ravel()
        self._packed = np.concatenate(self._blocks)

    def hear(self, site_change: np.ndarray) -> None:
        """Add the (S, T) change in power that was broadcast."""
        self.excess = self.excess + self.coupling.load(site_change)

    def update(self) -> None:
        """Move λ ≥ 0 so that, if every EV answered the move, the excess would be gone."""
        order, self._moves = self._order, self._moves + 1
        gain = self._share ** (_DAMPING + self._moves / (self._moves + _CALMING))
        wanted = (self.excess * self.stiffness[self.coupling.step])[order] * gain
        self._move[order] = _moves(self._packed, self._starts, wanted, self.price[order])
        self.price = np.maximum(self.price + self._move, 0)

    @property
    def asked(self) -> np.ndarray:
        """λ, carried on by its last move, and the further the fewer agents may answer."""
        return self.price + self._move / self._share


@compiled()
def _moves(blocks: np.ndarray, starts: np.ndarray, wanted: np.ndarray, price: np.ndarray) -> np.ndarray:
    """For each step, minimise ½·moveᵀ·H·move − wantedᵀ·move with price + move ≥ 0, one row at a time."""
    at, move = 0, np.zeros(len(price))
    for t in range(len(starts) - 1):
        first, count = starts[t], starts[t + 1] - starts[t]
        left = wanted[first : first + count].copy()
        gained = 0.0
        for _ in range(_SWEEPS):
            gain = 0.0
            for j in range(count):
                row = at + j * count
                change = max(left[j] / blocks[row + j], -price[first + j] - move[first + j])
                if change != 0:
                    move[first + j] += change
                    gain += change * change * blocks[row + j]
                    for k in range(count):
                        left[k] -= change * blocks[row + k]
            gained += gain
            if gain <= _SETTLED**2 * gained:
                break
        at += count * count
    return move
