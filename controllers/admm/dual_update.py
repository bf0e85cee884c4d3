"""The dual update of the sharing form, where everyone hears every broadcast, the operator included.

There is then nothing to agree on: each listener works out the same λ from the same messages. Each also knows
how the constraints overlap, so the step size is a matrix, and near-parallel constraints slow nothing down.
"""

import numpy as np

from controllers.admm.messages.downlink import Rows, Welcome, with_tail
from controllers.errors import MessageError
from controllers.jit import compiled
from controllers.problem.coupling import Coupling

_RIDGE = 1e-4  # keeps the step finite where constraints depend on each other, and is its solve's tolerance
_SWEEPS = 100  # of that solve. What it leaves undone, the next iteration takes up.


class DualUpdate:
    """λ, and the constraints' excess under the plans that have been broadcast."""

    def __init__(self, rules: Welcome) -> None:
        self._rules = rules
        self.multipliers, self.excess, self._move = np.empty((3, 0))

    def take(self, rows: Rows, coupling: Coupling) -> None:
        """Take the operator's word on the working set. New constraints start at λ = 0."""
        self.coupling, old, count = coupling, slice(0 if rows.opens else None), len(coupling)
        changed = np.unique(coupling.step[len(self.multipliers[old]) :])
        self.multipliers = with_tail(self.multipliers[old], rows.prices, count)
        self.excess = with_tail(self.excess[old], rows.excess, count)
        self._move = with_tail(self._move[old], np.empty(0), count)
        if len(rows.step_size) or rows.opens:
            self.rho = rows.step_size.astype(float)  # (T,) for an inverter of 1 kVA
        if rows.opens:
            self._blocks, self._penalty = [_nonzero(np.empty((0, 0)))] * coupling.steps, rows.penalty
            self._moves = 0
        if rows.opens or len(rows.plugged_kva):
            self._plugged_kva = rows.plugged_kva.astype(float)
        sound = len(self.rho) == coupling.steps and (coupling.group < len(self._penalty.linear)).all()
        if not sound or (count and len(self._plugged_kva) != coupling.sites * coupling.steps):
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

    def update(self, site_change: np.ndarray) -> None:
        """Hear an (S, T) change in power. Move λ so that no excess would pass its slack if all answered."""
        order, self.excess = self._order, self.excess + self.coupling.load(site_change)
        self._moves += 1
        penalty = self._penalty.linear, self._penalty.quadratic
        rows = self.excess[order], self.multipliers[order], self.coupling.group[order]
        gain = self.rho * self._share
        self._move[order] = _moves(*self._packed, self._starts, gain, *rows, *penalty)
        self.multipliers = np.maximum(self.multipliers + self._move, 0)

    @property
    def extrapolated(self) -> np.ndarray:
        """λ, carried on by the move that all would need together, for as long as a turn takes to come."""
        return self.multipliers + self._move / self._share**2

    @property
    def _share(self) -> float:
        return self._rules.share_in_turn(self._moves + 1)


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
    gain: np.ndarray,
    excess: np.ndarray,
    multipliers: np.ndarray,
    group: np.ndarray,
    linear: np.ndarray,
    quadratic: np.ndarray,
) -> np.ndarray:
    """In each step, minimise ½·moveᵀH·move/gain − excessᵀmove + the penalty's conjugate, with λ + move ≥ 0.

    That conjugate is Σ max(0, a group's sum of λ − linear)² / (2·quadratic). This is coordinate descent.
    """
    left, move = excess.copy(), np.zeros(len(excess))
    for t in range(len(gain)):
        first, over, gained = starts[t], -linear, 0.0
        for j in range(first, starts[t + 1]):
            over[group[j]] += multipliers[j]
        for _ in range(_SWEEPS):
            last = 0.0
            for j in range(first, starts[t + 1]):
                g, curvature = group[j], diagonal[j] / gain[t]
                change = left[j] / curvature
                if over[g] + change > 0:
                    change = (left[j] - over[g] / quadratic[g]) / (curvature + 1 / quadratic[g])
                change = max(change, -multipliers[j] - move[j])
                if change != 0:
                    move[j], over[g], last = move[j] + change, over[g] + change, last + change**2 * curvature
                    for at in range(pointers[j], pointers[j + 1]):
                        left[first + columns[at]] -= change / gain[t] * values[at]
            gained += last
            if last <= _RIDGE * gained:
                break
    return move
