"""Step sizes. The operator sets them from the sensitivities, and adapts them to how the run goes."""

import numpy as np
from scipy import sparse

from controllers.admm.operator.registry import Registry
from controllers.links.graph import Graph
from controllers.problem.coupling import Coupling

# Where prices are shared, each in units of the share of agents in turn: fewer at once can each move further.
_FIRST_STIFFNESS, _BALANCE, _STIFFNESS_RANGE = 0.3, 1.3, (0.1, 1e3)
_SOFT = 20.0
_ADAPTING, _POOLED = 0.3, 0.3
# Where each has its own.
_NEIGHBOUR_STIFFNESS, _BOOST, _MAX_BOOST = 2.0, 2.0, 16.0


def summed(rows: Coupling, power: float, per_cell: np.ndarray) -> np.ndarray:
    """(M,): each row's sum, over its sites, of a power of its sensitivity times an (S, T) array."""
    own = rows.by_row
    return (
        sparse.csr_array((abs(own.data) ** power, own.indices, own.indptr), shape=own.shape)
        @ per_cell.ravel()
    )


class Springs:
    """For agents that share prices: ρ in each step, which holds an EV to the plan that the others know.

    It follows the ratio of how far prices have lately moved to how far plans have, so dear limits get stiff.
    """

    def __init__(self, horizon_steps: int, share_in_turn: float) -> None:
        self._share = share_in_turn
        self._relative = np.full(horizon_steps, _FIRST_STIFFNESS)

    def relax(self, window: slice, factor: np.ndarray) -> None:
        """Prices have been cut by this factor in each step."""
        self._relative[window] = np.maximum(self._relative[window] / factor, _FIRST_STIFFNESS)

    def soften(self) -> None:
        """Springs that stiffened against a hopeless limit would turn a new model into wild prices."""
        np.minimum(self._relative, _SOFT, out=self._relative)

    def mark(self, registry: Registry, rows: Coupling, prices: np.ndarray) -> None:
        """Measure movement from here."""
        self._plans, self._charges = registry.present, rows.charges(prices)

    def adapt(self, registry: Registry, rows: Coupling, prices: np.ndarray) -> None:
        """Take in the movement since the mark."""
        plans, charges, rho = self._plans, self._charges, self._rho(registry)
        self.mark(registry, rows, prices)
        moved = (self._plans - plans).view(float)
        by_plans = (
            np.einsum("nt,nt->t", moved, moved).reshape(-1, 2).sum(axis=1) * rho * rows.touched.any(axis=0)
        )
        by_prices = (abs(self._charges - charges) ** 2 * registry.plugged).sum(axis=0) / rho
        # A step in which little happened follows the others.
        by_plans, by_prices = (x + _POOLED * x.mean() + 1e-100 for x in (by_plans, by_prices))
        factor = (_BALANCE * self._share * np.sqrt(by_prices / by_plans)) ** _ADAPTING
        self._relative[registry.window] = (self._relative[registry.window] * factor.clip(0.5, 2)).clip(
            *_STIFFNESS_RANGE
        )

    def _rho(self, registry: Registry) -> np.ndarray:
        return self._share * self._relative[registry.window] * registry.stiffness

    def step_size(self, registry: Registry) -> np.ndarray:
        """(T,) for an inverter of 1 kVA."""
        return self._rho(registry) * registry.typical_kva


def boosted(boost: np.ndarray, stuck: np.ndarray) -> np.ndarray:
    """For agents with neighbours: a row that stayed broken from one poll to the next is stiffened."""
    return np.where(stuck, np.minimum(boost * _BOOST, _MAX_BOOST), boost)


def neighbour_step_size(registry: Registry, rows: Coupling, graph: Graph, pressing: np.ndarray) -> np.ndarray:
    """(M,) c, which makes a row's penalty about as curved as an EV's own cost.

    A row that few EVs can move gets more weight, and `pressing` rows that act on the same EVs share theirs.
    """
    own, plugged = rows.by_row, registry.plugged
    length = np.sqrt(np.maximum(summed(rows, 2, plugged), 1e-30))
    unit = abs(own.data) * np.sqrt(plugged.ravel()[own.indices]) / np.repeat(length, np.diff(own.indptr))
    directions = sparse.csr_array((unit, own.indices, own.indptr), shape=own.shape)
    alike = np.maximum(directions @ (pressing @ directions) + 1 - pressing, 1)
    typical = np.sqrt(np.maximum(summed(rows, 4, plugged), 1e-60) / max(graph.count, 1))
    scale = _NEIGHBOUR_STIFFNESS * float(graph.degree.mean()) * graph.mixing**0.3
    return typical * np.sqrt(alike) / (scale * registry.stiffness)
