"""What the loops ask of a controller."""

from collections.abc import Callable

import numpy as np

from controllers.admm.loop import Admm
from controllers.admm.record import Record
from controllers.central import Central
from controllers.local.rounding import runnable
from controllers.local.solver import nearest_feasible
from controllers.problem.statement import Problem
from controllers.rules.envelopes import envelopes
from controllers.rules.open_loop import FALLBACKS, price_only
from controllers.schedule import Schedule, as_kva, from_kva
from validation.replay import Replay

Callback = Callable[[Problem], Schedule]


class Controller:
    """A function from problem to schedule, which needs telling nothing else."""

    negotiates = False

    def __init__(
        self, schedule: Callback, heeds_network: bool = True, ours: bool = True, looks_ahead: bool = True
    ) -> None:
        self.looks_ahead = looks_ahead  # False if its plan for a step is the same however far it sees
        self.schedule, self.heeds_network = schedule, heeds_network
        self.ours = ours  # a user's controller is judged on its own schedules
        self.record = Record()

    @property
    def agreed(self) -> bool:
        """Whether the last schedule was finished, not cut short."""
        return True

    def turn_to(self, numbers: np.ndarray, start: int, withheld_kwh: np.ndarray) -> None:
        """The next problems are for these EVs, from this step on.

        Each has stored so much less than was planned.
        """

    def try_with(self, replay: Callable[[Schedule], Replay]) -> None:
        """Take the means to try schedules for the next problems in a power flow."""

    def runnable(self, problem: Problem, schedule: Schedule, share: float = 1.0) -> Schedule:
        """The last schedule, as a share of the chargers with a minimum current can run it."""
        return from_kva(runnable(problem, as_kva(schedule), share))

    def standing(self, problem: Problem, plan: Schedule) -> Schedule:
        """What runs if no new plan is made: the last, changed as little as the EVs' own limits allow."""
        return from_kva(runnable(problem, nearest_feasible(problem, as_kva(plan))))

    @property
    def multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """The keys of the last problem's working set, and each constraint's shadow price per p.u."""
        return np.empty(0, np.int64), np.empty(0)

    def keep(self, schedule: Schedule) -> None:
        """The last schedule is accepted."""

    def aside(self, back: bool = False) -> None:
        """Put a copy of the kept schedule aside, or take that `back`."""

    def ignoring_network(self, problem: Problem) -> Schedule:
        """Each EV's own optimum."""
        return price_only(problem)

    def propose(self, fallback: str, problem: Problem) -> Schedule:
        """The schedule of one of `FALLBACKS`, which `keep` then makes the one to run."""
        return FALLBACKS[fallback](problem)

    def finish(self) -> None:
        """The schedule that was last kept is final."""

    def close(self) -> None:
        """Free whatever was started, finished or not."""


class Envelopes(Controller):
    """`envelopes`, whose operator finds the limits by power flow, so that nothing is left to correct."""

    def __init__(self, tolerance_pu: float) -> None:
        super().__init__(lambda problem: envelopes(problem, self._harm_pu, tolerance_pu), heeds_network=False)

    def try_with(self, replay: Callable[[Schedule], Replay]) -> None:
        """It makes several trials for each plan."""
        self._replay = replay

    def _harm_pu(self, schedule: Schedule) -> np.ndarray:
        replay = self._replay(schedule)
        (low, high), others = replay.case.harmless_pu, replay.harm_pu[1:]
        return np.vstack([low - replay.v_pu, replay.v_pu - high, *others])


class Centralised(Controller):
    """`central`, which keeps its rows from one round to the next."""

    def __init__(self, solver: str, tolerance_pu: float) -> None:
        self._central = Central(solver, tolerance_pu)
        super().__init__(self._central)

    @property
    def multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """The solver's duals."""
        return self._central.keys, self._central.multipliers

    def keep(self, schedule: Schedule) -> None:
        """It centres its trust region there."""
        self._central.keep(schedule)

    def turn_to(self, numbers: np.ndarray, start: int, withheld_kwh: np.ndarray) -> None:
        """Its constraints move back in time."""
        self._central.turn_to(start)


class Negotiated(Controller):
    """`cc-admm` or `admm`, whose agents must be told what becomes of their plans."""

    negotiates = True

    def __init__(self, admm: Admm) -> None:
        super().__init__(admm)
        self._admm, self.record = admm, admm.record

    @property
    def multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """As the operator last heard them."""
        return self._admm.operator.working_set.keys, self._admm.operator.multipliers

    @property
    def agreed(self) -> bool:
        """Within `max_iterations`."""
        return self._admm.agreed

    def turn_to(self, numbers: np.ndarray, start: int, withheld_kwh: np.ndarray) -> None:
        """They get a new roster with the next round."""
        self._admm.turn_to(numbers, start, withheld_kwh)

    def runnable(self, problem: Problem, schedule: Schedule, share: float = 1.0) -> Schedule:
        """Every EV makes its own choice, and tells it if its plan changes."""
        return self._admm.propose(None, share)

    def standing(self, problem: Problem, plan: Schedule) -> Schedule:
        """What they keep."""
        return self._admm.kept

    def keep(self, schedule: Schedule) -> None:
        """One message."""
        self._admm.keep()

    def aside(self, back: bool = False) -> None:
        """One message."""
        self._admm.aside(back)

    def ignoring_network(self, problem: Problem) -> Schedule:
        """As the operator heard it at registration."""
        return self._admm.registered

    def propose(self, fallback: str, problem: Problem) -> Schedule:
        """Every EV tells its own."""
        return self._admm.propose(fallback)

    def finish(self) -> None:
        """Every EV confirms its schedule."""
        self._admm.finish()

    def close(self) -> None:
        """Stop the agents' processes, if they have any."""
        self._admm.close()
