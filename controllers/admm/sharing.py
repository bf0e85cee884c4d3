"""The five steps where all hear all. A broadcast is a change of plan, and silence means "my plan stands"."""

import numpy as np

from controllers.admm.board import Board
from controllers.admm.censoring import Censor, share_in_turn
from controllers.admm.messages import plans
from controllers.admm.messages.downlink import Rows
from controllers.admm.seats import Seats
from controllers.admm.steps import Exchange
from controllers.coupling import Coupling
from controllers.links.wire import Kind
from controllers.local.solver import Pull
from controllers.schedule import summed_by_site


class Sharing:
    """A `View` with one λ for all."""

    def __init__(self, seats: Seats) -> None:
        self._seats, self._board = seats, Board(share_in_turn(seats.rules))

    def watch(self, rows: Rows, coupling: Coupling) -> None:
        """The board holds all that there is to know of the rows."""
        self._board.watch(rows, coupling)

    def pull(self, agents: np.ndarray) -> Pull:
        """The rows' prices as charges, and a spring of stiffness ρ to the plan that the others know."""
        board, seats, site = self._board, self._seats, self._seats.site[agents]
        kva = np.maximum(seats.charging.fleet.inverter_kva[agents, None], 1e-9)
        stiffness = board.coupling.touched[site] * board.stiffness / kva
        return Pull(board.coupling.charges(board.asked)[site] - stiffness * seats.told[agents], stiffness)

    def best(self, agents: np.ndarray, pull: Pull) -> np.ndarray:
        """As a message can hold them."""
        return plans.rounded(self._seats.solver.against(pull, agents))

    def news(self, agents: np.ndarray, pull: Pull, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change in p and q."""
        return (best - self._seats.told[agents]).view(float), np.ones(1)

    def exchange(self, speakers: np.ndarray, news: np.ndarray, censor: Censor) -> Exchange:
        """Only those who speak take up their new plan."""
        seats, rows = self._seats, self._board.coupling
        seats.told[speakers] += news.view(complex)
        said = plans.Reports(seats.numbers[speakers], news[:, :0], news.view(complex))
        on_air, _ = yield plans.encode(Kind.PLAN, said)
        heard = plans.decode(on_air.of(Kind.PLAN), 0, rows.steps)
        site = seats.all_sites[seats.medium.places(heard.sender)]
        self._board.hear(summed_by_site(heard.change, site, rows.sites))
        censor.hear(heard.change.view(float))

    def update(self) -> None:
        """λ follows the excess."""
        self._board.update()

    def offer(self, mean: bool) -> np.ndarray:
        """The operator has overheard them."""
        return self._seats.told

    def prices(self, agents: np.ndarray) -> np.ndarray:
        """The same for all."""
        return np.tile(self._board.price, (len(agents), 1))
