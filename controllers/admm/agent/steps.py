"""The five steps of Communication-Censored ADMM, for any number of agents side by side.

Row n of every array belongs to agent n. Only messages carry anything from one row to another.
"""

from collections.abc import Generator
from typing import Protocol

import numpy as np

from controllers.admm.agent.censoring import Censor
from controllers.admm.messages.downlink import Rows
from controllers.links.wire import Frames
from controllers.local.solver import NetworkTerms
from controllers.problem.coupling import Coupling

Exchange = Generator[bytes, tuple[Frames, int], None]
"""Yields what is sent in a turn, and is given all that was on the air in that turn, with its number."""


class Form(Protocol):
    """What agents make of the others from their broadcasts. Its methods are the steps."""

    def take(self, rows: Rows, coupling: Coupling) -> None:
        """Take the operator's word on the working set."""

    def in_turn(self, iteration: int) -> np.ndarray:
        """The agents that may speak. `iteration` counts from 1 in each round."""

    def terms(self, agents: np.ndarray) -> NetworkTerms:
        """What the rows add to these agents' costs."""

    def best(self, agents: np.ndarray, terms: NetworkTerms) -> np.ndarray:
        """Their best plans under it."""

    def innovation(self, agents: np.ndarray, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What listeners do not know yet, and its size for each agent."""

    def exchange(self, speakers: np.ndarray, innovation: np.ndarray, censor: Censor) -> Exchange:
        """Broadcast, and listen."""

    def update(self) -> None:
        """Move the dual variables by what is now known."""

    def offer(self, mean: bool) -> np.ndarray:
        """(n, T): the agents' present plans, or their recent mean."""

    def prices(self, agents: np.ndarray) -> np.ndarray:
        """(n, M): these agents' multipliers."""


def iterate(form: Form, censor: Censor, iteration: int) -> Exchange:
    """One iteration. The formulas are those of `consensus.py`, which is the paper's form."""
    agents = form.in_turn(iteration)
    terms = form.terms(agents)  # 1. a = −w/N − ν + c·Σₘ(λ̂ₙ + λ̂ₘ)
    best = form.best(agents, terms)  # 2. (p, q) minimise own cost + ‖max(0, Γp + Ξq + a)‖² / (4cd)
    innovation, size = form.innovation(agents, best)  # 3. λ = max(0, Γp + Ξq + a) / (2cd)
    speaking = np.asarray(censor.speaking(iteration, agents, size), bool)  # 4. broadcast, if λ − λ̂ is large
    yield from form.exchange(agents[speaking], innovation[speaking], censor)
    form.update()  # 5. ν += c·Σₘ(λ̂ₙ − λ̂ₘ)
