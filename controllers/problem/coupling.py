"""The sensitivities of the working set: all that an agent knows of the network."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Coupling:
    """M rows Γp + Ξq, each on the power at S sites in one of T steps. Power is p + jq throughout."""

    step: np.ndarray  # (M,)
    by_site: sparse.csr_array  # (M, S) Γ + jΞ, in p.u. per kW and per kvar
    steps: int
    group: np.ndarray  # (M,) of the penalty

    @staticmethod
    def empty(sites: int, steps: int) -> "Coupling":
        """No rows."""
        none = np.empty(0, np.int64)
        return Coupling(none, sparse.csr_array((0, sites), dtype=complex), steps, none)

    def __len__(self) -> int:
        return len(self.step)

    @property
    def sites(self) -> int:
        """S."""
        return self.by_site.shape[1]

    def only(self, rows: np.ndarray) -> "Coupling":
        """The rows that an index or a mask picks."""
        return Coupling(self.step[rows], self.by_site[rows], self.steps, self.group[rows])

    def followed_by(self, other: "Coupling") -> "Coupling":
        """These rows, and then the other's."""
        if not len(other) or not len(self):
            return self if len(self) else other
        by_site = sparse.vstack([self.by_site, other.by_site], format="csr")
        return Coupling(
            np.append(self.step, other.step), by_site, self.steps, np.append(self.group, other.group)
        )

    @cached_property
    def by_row(self) -> sparse.csr_array:
        """(M, S·T): the same, on power that is flattened by site and step."""
        own = self.by_site
        cell = own.indices.astype(np.int64) * self.steps + np.repeat(self.step, np.diff(own.indptr))
        return sparse.csr_array((own.data, cell, own.indptr), shape=(len(self), self.sites * self.steps))

    @cached_property
    def by_cell(self) -> sparse.csr_array:
        """(S·T, M): for each site and step, the rows that it moves."""
        return self.by_row.T.tocsr()

    def load(self, site_kva: np.ndarray) -> np.ndarray:
        """(M,): each row under (S, T) power."""
        return (self.by_row @ site_kva.ravel().conj()).real

    def own_load(self, site: np.ndarray, kva: np.ndarray) -> np.ndarray:
        """(N, M): each EV's own part of each row, under its (N, T) power."""
        own, power = self._dense[site], kva[:, self.step]
        return own.real * power.real + own.imag * power.imag

    @cached_property
    def _dense(self) -> np.ndarray:
        return self.by_site.T.toarray(order="C")

    @cached_property
    def touched(self) -> np.ndarray:
        """(S, T): True where power moves any row."""
        return np.bincount(self.by_row.indices, minlength=self.sites * self.steps).reshape(-1, self.steps) > 0

    def charges(self, prices: np.ndarray) -> np.ndarray:
        """(S, T): what a kW (real) and a kvar (imaginary) cost when the rows have these (M,) prices."""
        return (prices @ self.by_row).reshape(self.sites, self.steps)

    def summed(self, power: int, per_cell: np.ndarray) -> np.ndarray:
        """(M,): each row's sum, over its sites, of a power of its sensitivity times an (S, T) array."""
        own = self.by_row
        return (
            sparse.csr_array((abs(own.data) ** power, own.indices, own.indptr), own.shape) @ per_cell.ravel()
        )
