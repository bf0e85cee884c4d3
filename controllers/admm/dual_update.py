"""The prices of the rows where everyone hears every broadcast, the operator included.

There is then nothing to agree on: each listener keeps the same λ from the same messages. Each also knows how
the rows overlap, so the step size can be a matrix, and rows that point almost the same way slow nothing down.
"""

import numpy as np

from controllers.admm.messages.downlink import Rows, with_tail
from controllers.errors import MessageError
from controllers.jit import compiled
from controllers.problem.coupling import Coupling

_RIDGE = 1e-3  # keeps the step finite where rows depend on each other
# Iterations over which λ slows while its lead keeps its size, which damps a few agents that circle a limit.
_CALMING = 300
_DAMPING = 0.6  # the fewer agents may answer a price, the more slowly it moves
_SWEEPS, _SETTLED = 100, 1e-2


class DualUpdate:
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
            self._blocks, self._moves = [_nonzero(np.empty((0, 0)))] * coupling.steps, 0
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
        weight, own = np.sqrt(self._plugged_kva.reshape(-1, rows.steps)), rows.by_site
        pointers, sites = own.indptr.astype(np.int64), own.indices.astype(np.int64)
        for t in changed.tolist():
            chosen = self._order[self._starts[t] : self._starts[t + 1]]
            scaled = _dense(pointers, sites, own.data, chosen, weight[:, t].copy()).view(float)
            block = scaled @ scaled.T
            block.flat[:: len(block) + 1] = np.maximum(block.diagonal() * (1 + _RIDGE), 1e-30)
            self._blocks[t] = _nonzero(block)
        counts, columns, values, diagonal = (np.concatenate(x) for x in zip(*self._blocks, strict=True))
        self._packed = np.append(0, np.cumsum(counts)), columns, values, diagonal

    def hear(self, site_change: np.ndarray) -> None:
        """Add the (S, T) change in power that was broadcast."""
        self.excess = self.excess + self.coupling.load(site_change)

    def update(self) -> None:
        """Move λ ≥ 0 so that, if every EV answered the move, the excess would be gone."""
        order, self._moves = self._order, self._moves + 1
        gain = self._share ** (_DAMPING + self._calm)
        wanted = (self.excess * self.stiffness[self.coupling.step])[order] * gain
        self._move[order] = _moves(*self._packed, self._starts, wanted, self.price[order])
        self.price = np.maximum(self.price + self._move, 0)

    @property
    def asked(self) -> np.ndarray:
        """λ, carried on by its last move, and the further the fewer agents may answer."""
        return self.price + self._move / self._share ** (1 + self._calm)

    @property
    def _calm(self) -> float:
        """From 0 towards 1 as the round goes on."""
        return self._moves / (self._moves + _CALMING)


@compiled()
def _dense(
    pointers: np.ndarray, sites: np.ndarray, data: np.ndarray, chosen: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Some rows of a CSR matrix, weighted by site."""
    found = np.zeros((len(chosen), len(weight)), np.complex128)
    for i, row in enumerate(chosen):
        for at in range(pointers[row], pointers[row + 1]):
            found[i, sites[at]] = data[at] * weight[sites[at]]
    return found


def _nonzero(block: np.ndarray) -> tuple[np.ndarray, ...]:
    """Its rows' lengths, their columns and values, and its diagonal. Distant rows do not overlap."""
    row, column = np.nonzero(block)
    return np.bincount(row, minlength=len(block)), column, block[row, column], block.diagonal()


@compiled()
def _moves(
    pointers: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    diagonal: np.ndarray,
    starts: np.ndarray,
    wanted: np.ndarray,
    price: np.ndarray,
) -> np.ndarray:
    """For each step, minimise ½·moveᵀ·H·move − wantedᵀ·move with price + move ≥ 0, one row at a time."""
    left, move = wanted.copy(), np.zeros(len(price))
    for t in range(len(starts) - 1):
        first, gained = starts[t], 0.0
        for _ in range(_SWEEPS):
            gain = 0.0
            for j in range(first, starts[t + 1]):
                change = max(left[j] / diagonal[j], -price[j] - move[j])
                if change != 0:
                    move[j] += change
                    gain += change * change * diagonal[j]
                    for at in range(pointers[j], pointers[j + 1]):
                        left[first + columns[at]] -= change * values[at]
            gained += gain
            if gain <= _SETTLED**2 * gained:
                break
    return move
