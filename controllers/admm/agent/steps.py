"""The five steps of Communication-Censored ADMM, for any number of agents side by side.

Row n of every array belongs to agent n. Only messages carry anything from one row to another.
"""

from collections.abc import Generator
from typing import Protocol

import numpy as np

from controllers.admm.agent.censoring import Censor
from controllers.admm.messages.downlink import Rows
from controllers.links.wire import Frames
from controllers.local.solver import Pull
from controllers.problem.coupling import Coupling

Exchange = Generator[bytes, tuple[Frames, int], None]
"""Yields what is sent in a turn, and is given all that was on the air in that turn, with its number."""


class Form(Protocol):
    """What agents make of the others from their broadcasts. Its methods are the steps."""

    def watch(self, rows: Rows, coupling: Coupling) -> None:
        """Take the operator's word on the rows."""

    def pull(self, agents: np.ndarray) -> Pull:
        """What the rows add to these agents' costs."""

    def best(self, agents: np.ndarray, pull: Pull) -> np.ndarray:
        """Their best plans under it."""

    def innovation(self, agents: np.ndarray, pull: Pull, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What listeners do not know yet, and the weight of each of its columns."""

    def exchange(self, speakers: np.ndarray, innovation: np.ndarray, censor: Censor) -> Exchange:
        """Broadcast, and listen."""

    def update(self) -> None:
        """Move the dual variables by what is now known."""

    def offer(self, mean: bool) -> np.ndarray:
        """(n, T): the agents' present plans, or their recent mean."""

    def prices(self, agents: np.ndarray) -> np.ndarray:
        """(n, M): these agents' multipliers."""


def iterate(form: Form, censor: Censor, iteration: int) -> Exchange:
    """One iteration. `neighbours.py` has the paper's formulas, and `dual_update.py` those for one shared λ."""
    agents = censor.in_turn(iteration)
    pull = form.pull(agents)  # 1. a = −w/N − ν + c·Σₘ(λ̂ₙ + λ̂ₘ)
    best = form.best(agents, pull)  # 2. (p, q) minimise own cost + ‖max(0, Γp + Ξq + a)‖² / (4cd)
    innovation, weight = form.innovation(agents, pull, best)  # 3. λ = max(0, Γp + Ξq + a) / (2cd)
    speaking = censor.speaking(iteration, agents, innovation, weight)  # 4. broadcast, if λ − λ̂ is large
    yield from form.exchange(agents[speaking], innovation[speaking], censor)
    form.update()  # 5. ν += c·Σₘ(λ̂ₙ − λ̂ₘ)
