"""The operator's side of the conversation: what it sends, and what it makes of what it hears."""

from collections.abc import Sequence

import numpy as np

from controllers.admm.dual_update import DualUpdate
from controllers.admm.messages import downlink, plans
from controllers.admm.messages.downlink import Aside, Keep, Pause, Poll, Roster, Rows, Stop, Welcome
from controllers.admm.operator.registry import Registry
from controllers.links.link import Link
from controllers.links.wire import Frames, Kind
from controllers.problem.coupling import Coupling

_SAMPLE = 8  # agents, whose mean is then good to about a third of their spread


class Channel:
    """Keeps the registry, and the dual update where plans can be overheard."""

    def __init__(self, link: Link, rules: Welcome, names: Sequence[str]) -> None:
        self._link, self.rules, self.registry = link, rules, Registry(names, rules.horizon_steps)
        self._outbox: list[downlink.Downlink] = [rules]
        self.dual: DualUpdate | None = None

    def _turn(self, *messages: downlink.Downlink) -> Frames:
        sent, self._outbox = [*self._outbox, *messages], []
        return self._link.turn(b"".join(map(downlink.encode, sent)))

    def enrol(self, roster: Roster) -> None:
        """Say who takes part, and take their registrations."""
        self._link.medium = roster.medium(self.rules)
        self.graph, self.dual = (
            self._link.medium.graph,
            DualUpdate(self.rules) if roster.shared else None,
        )
        self.registry.enrol(roster, self._turn(roster))

    def tell(self, rows: Rows, coupling: Coupling) -> None:
        """Send this with the next turn."""
        self._outbox.append(rows)
        self._rows = len(coupling)
        if self.dual:
            self.dual.take(rows, coupling)

    def listen(self) -> None:
        """Let the agents make one iteration."""
        heard = self._turn()
        for _ in range(self.rules.turns_per_iteration - 1):
            self._turn()
        if self.dual:
            self.dual.update(self.registry.note(plans.decode(heard.of(Kind.PLAN), 0, self.registry.steps)))

    def _some(self, turn: int = 0) -> np.ndarray:
        active = self.registry.active
        return active[np.unique((np.arange(_SAMPLE) * len(active) // _SAMPLE + turn) % len(active))]

    def multipliers(self) -> np.ndarray:
        """(M,) λ: overheard, or else the mean of what a few agents answer."""
        if self.dual or not self._rows:
            return self.dual.multipliers if self.dual else np.empty(0)
        heard = self._turn(Poll(sample=self._some())).of(Kind.PRICES)
        return plans.decode(heard, self._rows, 0).figures.mean(axis=0).clip(0)

    def ask(self, poll: Poll) -> plans.Reports:
        """Note the plans in the answers. Their one figure is the regret."""
        heard = self._turn(poll).of(Kind.ANSWER)
        said = plans.decode(heard, 1, self.registry.steps)
        self.registry.note(said)
        return said

    def regret(self, prices: np.ndarray, silent_share: float) -> float:
        """At least what all would save by their best replies. All together may keep silent about a share."""
        count = len(self.registry.active)
        answers = self.ask(
            Poll(mean=True, prices=prices.astype(np.float32), allowance=silent_share / count)
        ).figures
        return float(answers.sum()) + silent_share * (1 - len(answers) / count)

    def sampled_regret(self, prices: np.ndarray, turn: int) -> float:
        """The same, estimated from a few agents, to tell whether it is worth asking all."""
        poll = Poll(sample=self._some(turn), prices=prices.astype(np.float32))
        return len(self.registry.active) * float(self.ask(poll).figures.mean())

    def pause(self) -> None:
        """End the iterations."""
        self._turn(Pause())

    def keep(self) -> None:
        """Make the plans that were last told the ones to run."""
        self.registry.keep()
        self._outbox.append(Keep())

    def aside(self, back: bool) -> None:
        """Put the kept plans aside, or take them back."""
        self.registry.aside(back)
        self._outbox.append(Aside(back))

    def stop(self) -> None:
        """Collect the final schedules."""
        self.registry.confirm(self._turn(Stop()))
