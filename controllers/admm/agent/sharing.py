"""The sharing form, where all hear all.

A broadcast is a change of plan, and silence means "my plan stands".
"""

import numpy as np

from controllers.admm.agent import censoring
from controllers.admm.agent.batch import Batch
from controllers.admm.agent.steps import Exchange
from controllers.admm.dual_update import DualUpdate
from controllers.admm.messages import plans
from controllers.admm.messages.downlink import Rows
from controllers.links.wire import Kind
from controllers.local.solver import NetworkTerms
from controllers.problem.coupling import Coupling
from controllers.schedule import summed_by_site


class Sharing:
    """A `Form` with one λ for all."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._dual = batch, DualUpdate(batch.rules)

    def take(self, rows: Rows, coupling: Coupling) -> None:
        """The dual update holds all that there is to know of the working set."""
        self._dual.take(rows, coupling)

    def in_turn(self, iteration: int) -> np.ndarray:
        """Each agent in its share of the iterations."""
        return censoring.in_turn(self._batch.places, iteration, self._batch.rules)

    def terms(self, agents: np.ndarray) -> NetworkTerms:
        """The multipliers as charges, and the proximal term ½ρ‖plan − last broadcast‖²."""
        dual, batch, site = self._dual, self._batch, self._batch.site[agents]
        kva = np.maximum(batch.charging.fleet.inverter_kva[agents, None], 1e-9)
        rho = dual.coupling.touched[site] * dual.rho / kva
        return NetworkTerms(
            dual.coupling.charges(dual.extrapolated)[site] - rho * batch.last_sent[agents], rho
        )

    def best(self, agents: np.ndarray, terms: NetworkTerms) -> np.ndarray:
        """As a message can hold them."""
        return plans.rounded(self._batch.solver.against(terms, agents))

    def innovation(self, agents: np.ndarray, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change in p and q."""
        change = best - self._batch.last_sent[agents]
        return change, np.linalg.norm(change.view(float), axis=1)

    def exchange(self, speakers: np.ndarray, innovation: np.ndarray, censor: censoring.Censor) -> Exchange:
        """Only those who speak take up their new plan."""
        batch, rows = self._batch, self._dual.coupling
        batch.last_sent[speakers] += innovation
        said = plans.Reports(batch.numbers[speakers], np.empty((len(speakers), 0)), innovation)
        on_air, _ = yield plans.encode(Kind.PLAN, said)
        heard = plans.decode(on_air.of(Kind.PLAN), 0, rows.steps)
        site = batch.all_sites[batch.medium.places(heard.sender)]
        self._heard = summed_by_site(heard.change, site, rows.sites)
        censor.hear(np.linalg.norm(heard.change.view(float), axis=1))

    def update(self) -> None:
        """λ follows the excess."""
        self._dual.update(self._heard)

    def offer(self, mean: bool) -> np.ndarray:
        """The operator has overheard them."""
        return self._batch.last_sent

    def prices(self, agents: np.ndarray) -> np.ndarray:
        """The same for all."""
        return np.tile(self._dual.multipliers, (len(agents), 1))
