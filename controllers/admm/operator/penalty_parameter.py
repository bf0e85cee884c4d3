"""ADMM's penalty parameter: ρ in the sharing form, and the paper's c in the consensus form."""

import numpy as np
from scipy import sparse

from controllers.admm.operator.registry import Registry
from controllers.links.graph import Graph
from controllers.problem.coupling import Coupling

_FIRST = 0.4  # ρ over the EVs' own curvature. At half or twice this, traffic changes by about a quarter.
# The weight of movement in ρ's aim. The rest, on the level of prices, stops ρ from running away.
_BY_MOVEMENT = 0.75
_MOST_CHANGE = 10  # a factor, for when plans or multipliers have not moved at all
_CONSENSUS = 4.0  # from 2 to 8, traffic on sparse graphs changes by under a fifth
_MIXING = 0.3  # a graph that mixes slowly needs a greater c; fitted on rings and random graphs
MAX_BOOST = 16  # beyond this, a constraint's price swings from agent to agent


class Rho:
    """One ρ for all constraints, in units of the EVs' own curvature.

    It follows the ratio of how far the multipliers have lately moved to how far the plans have, as the primal
    weight does in PDLP (Applegate et al., 2021). So it rises where limits have a high shadow price.
    """

    def __init__(self, turn_share: float) -> None:
        self._relative = _FIRST * turn_share  # the fewer agents are in turn, the further each may move

    def begin(self, registry: Registry, rows: Coupling, multipliers: np.ndarray) -> None:
        """A round goes on with the last one's ρ, but none beyond what its own prices call for."""
        self._plans, self._charges = registry.present, rows.charges(multipliers)
        self._relative = min(self._relative, self._level(registry) / registry.curvature)

    def adapt(self, registry: Registry, rows: Coupling, multipliers: np.ndarray) -> None:
        """Move to the geometric mean of ρ and its aim."""
        plans, charges = self._plans, self._charges
        self._plans, self._charges = registry.present, rows.charges(multipliers)
        primal = (abs(self._plans - plans) ** 2)[:, rows.touched.any(axis=0)].sum() + 1e-100
        dual = (abs(self._charges - charges) ** 2 * registry.plugged).sum() + 1e-100
        aim = np.sqrt(dual / primal) ** _BY_MOVEMENT * self._level(registry) ** (1 - _BY_MOVEMENT)
        self._relative *= float(
            np.sqrt(aim / (self._relative * registry.curvature)).clip(1 / _MOST_CHANGE, _MOST_CHANGE)
        )

    def _level(self, registry: Registry) -> float:
        """The EVs' own curvature, and that at which a typical charge moves an EV by its whole rating."""
        typical = np.sqrt((abs(self._charges) ** 2 * registry.plugged).sum() / max(registry.plugged.sum(), 1))
        return float(registry.curvature + typical / registry.typical_kva)

    def per_kva(self, registry: Registry) -> np.ndarray:
        """(T,) for an inverter of 1 kVA."""
        return np.full(registry.steps, self._relative * registry.curvature * registry.typical_kva)


def consensus_step_size(registry: Registry, rows: Coupling, graph: Graph, active: np.ndarray) -> np.ndarray:
    """(M,) c, which makes a constraint's term about as curved as an EV's own cost.

    One that few EVs can move gets more weight, and `active` ones that act on the same EVs share theirs.
    """
    own, plugged = rows.by_row, registry.plugged
    length = np.sqrt(np.maximum(rows.summed(2, plugged), 1e-30))
    unit = abs(own.data) * np.sqrt(plugged.ravel()[own.indices]) / np.repeat(length, np.diff(own.indptr))
    directions = sparse.csr_array((unit, own.indices, own.indptr), shape=own.shape)
    alike = np.maximum(directions @ (active @ directions) + 1 - active, 1)
    typical = np.sqrt(np.maximum(rows.summed(4, plugged), 1e-60) / max(graph.count, 1))
    scale = _CONSENSUS * float(graph.degree.mean()) * graph.mixing**_MIXING
    return typical * np.sqrt(alike) / (scale * registry.curvature)
