"""The five steps where all hear all. A broadcast is a change of plan, and silence means "my plan stands"."""

import numpy as np

from controllers.admm.agent.batch import Batch
from controllers.admm.agent.censoring import Censor, share_in_turn
from controllers.admm.agent.steps import Exchange
from controllers.admm.dual_update import DualUpdate
from controllers.admm.messages import plans
from controllers.admm.messages.downlink import Rows
from controllers.links.wire import Kind
from controllers.local.solver import Pull
from controllers.problem.coupling import Coupling
from controllers.schedule import summed_by_site


class Sharing:
    """A `Form` with one λ for all."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._dual_update = batch, DualUpdate(share_in_turn(batch.rules))

    def watch(self, rows: Rows, coupling: Coupling) -> None:
        """The dual_update holds all that there is to know of the rows."""
        self._dual_update.watch(rows, coupling)

    def pull(self, agents: np.ndarray) -> Pull:
        """The rows' prices as charges, and a spring of stiffness ρ to the plan that the others know."""
        dual_update, batch, site = self._dual_update, self._batch, self._batch.site[agents]
        kva = np.maximum(batch.charging.fleet.inverter_kva[agents, None], 1e-9)
        stiffness = dual_update.coupling.touched[site] * dual_update.stiffness / kva
        return Pull(
            dual_update.coupling.charges(dual_update.asked)[site] - stiffness * batch.last_sent[agents],
            stiffness,
        )

    def best(self, agents: np.ndarray, pull: Pull) -> np.ndarray:
        """As a message can hold them."""
        return plans.rounded(self._batch.solver.against(pull, agents))

    def innovation(self, agents: np.ndarray, pull: Pull, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change in p and q."""
        return (best - self._batch.last_sent[agents]).view(float), np.ones(1)

    def exchange(self, speakers: np.ndarray, innovation: np.ndarray, censor: Censor) -> Exchange:
        """Only those who speak take up their new plan."""
        batch, rows = self._batch, self._dual_update.coupling
        batch.last_sent[speakers] += innovation.view(complex)
        said = plans.Reports(batch.numbers[speakers], innovation[:, :0], innovation.view(complex))
        on_air, _ = yield plans.encode(Kind.PLAN, said)
        heard = plans.decode(on_air.of(Kind.PLAN), 0, rows.steps)
        site = batch.all_sites[batch.medium.places(heard.sender)]
        self._dual_update.hear(summed_by_site(heard.change, site, rows.sites))
        censor.hear(heard.change.view(float))

    def update(self) -> None:
        """λ follows the excess."""
        self._dual_update.update()

    def offer(self, mean: bool) -> np.ndarray:
        """The operator has overheard them."""
        return self._batch.last_sent

    def prices(self, agents: np.ndarray) -> np.ndarray:
        """The same for all."""
        return np.tile(self._dual_update.price, (len(agents), 1))
