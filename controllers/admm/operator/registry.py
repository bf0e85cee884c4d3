"""All that the operator knows of the fleet. Every figure in it came in a message."""

from collections.abc import Sequence

import numpy as np

from controllers.admm.messages import plans
from controllers.admm.messages.downlink import Roster, check_protocol
from controllers.errors import MessageError
from controllers.links.medium import places_in
from controllers.links.wire import Frames, Kind
from controllers.schedule import plugged_in, summed_by_site


class Registry:
    """Stays, ratings and plans, by agent's number. Plans are p + jq."""

    def __init__(self, names: Sequence[str], horizon_steps: int) -> None:
        self.names, self.named = names, np.zeros(len(names), bool)
        self.last_sent, self.kept, self.registered = np.zeros((3, len(names), horizon_steps), complex)
        self._figures = {name: np.full(len(names), np.nan) for name in plans.REGISTERED}
        self.window = slice(0, 0)
        self._aside = self.kept.copy()

    def enrol(self, roster: Roster, heard: Frames) -> None:
        """Take the registrations that answer a roster."""
        self.roster, window = roster, slice(roster.start, roster.end)
        if window != self.window:
            self.last_sent[:, window], self.window = self.kept[:, window], window
        registrations = heard.of(Kind.REGISTRATION)
        for i in (
            np.flatnonzero(registrations.length >= 8)[[0, -1]] if (registrations.length >= 8).any() else ()
        ):
            check_protocol(
                np.frombuffer(registrations.payload(i), "<f8", 1)[0], f"agent {registrations.sender[i]}"
            )
        said = plans.decode(registrations, len(plans.REGISTERED), roster.end - roster.start)
        places_in(roster.members, said.sender)
        for sender, protocol in zip(
            *(x[said.figures[:, 0] != said.figures[:1, 0]] for x in (said.sender, said.figures[:, 0])),
            strict=True,
        ):
            check_protocol(protocol, f"agent {sender}")
        if len(twice := said.sender[1:][np.diff(said.sender) == 0]):
            raise MessageError(
                f"EV {self.names[twice[0]]} registered twice. Give each EV to one group of agents"
            )
        for values, column in zip(self._figures.values(), said.figures.T, strict=True):
            values[said.sender] = column
        if len(absent := roster.members[np.isnan(self._figures["protocol"][roster.members])]):
            raise MessageError(
                f"{len(absent)} EVs did not register, the first being {self.names[absent[0]]}. Give "
                "each EV to one group of agents"
            )
        self.named[roster.named] = True
        self.last_sent[said.sender, window] += said.change
        self.kept[said.sender, window] = self.registered[said.sender, window] = self.last_sent[
            said.sender, window
        ]
        self._add_up()

    def _add_up(self) -> None:
        roster, figures = self.roster, self._figures
        self.active, site = roster.members[roster.active > 0], roster.site[roster.active > 0]
        first, end = (figures[x][self.active] - roster.start for x in ("first_step", "end_step"))
        plugged, kva = plugged_in(first, end, self.steps), figures["inverter_kva"][self.active]
        # (S, T) each: the active chargers, their ratings, and the power of all members and of the cut off.
        self.plugged = summed_by_site(1.0 * plugged, site, roster.sites)
        self.plugged_kva = summed_by_site(plugged * kva[:, None], site, roster.sites)
        self.site_kva = summed_by_site(self.present, roster.site, roster.sites)
        off = roster.active == 0
        self.fixed_kva = summed_by_site(
            self.last_sent[roster.members[off], self.window], roster.site[off], roster.sites
        )
        self.reactive = bool(figures["reactive"][self.active].any())
        self.curvature = float(np.median(figures["curvature"][self.active])) if len(kva) else 1.0
        self.typical_kva = float(np.median(kva)) if len(kva) else 1.0

    @property
    def steps(self) -> int:
        """T."""
        return self.window.stop - self.window.start

    @property
    def present(self) -> np.ndarray:
        """(N, T) of the members."""
        return self.last_sent[self.roster.members, self.window]

    def note(self, said: plans.Reports) -> np.ndarray:
        """Add changes of plan. Returns their (S, T) sum."""
        site = self.roster.site[places_in(self.roster.members, said.sender)]
        self.last_sent[said.sender, self.window] += said.change
        change = summed_by_site(said.change, site, self.roster.sites)
        self.site_kva += change
        return change

    def keep(self) -> None:
        """As the agents do on `Keep`."""
        self.kept[:, self.window] = self.last_sent[:, self.window]

    def aside(self, back: bool) -> None:
        """As they do on `Aside`."""
        self.kept[:] = self._aside[:] = self._aside if back else self.kept

    def revert(self) -> None:
        """As they do when a round opens with a trust region."""
        self.last_sent[:, self.window] = self.kept[:, self.window]
        self._add_up()

    def confirm(self, heard: Frames) -> None:
        """The schedules that the EVs will run must be the ones that were judged."""
        said = plans.decode(heard.of(Kind.SCHEDULE), 0, self.kept.shape[1])
        if not np.array_equal(said.sender, np.flatnonzero(self.named)):
            raise MessageError("not every EV confirmed its schedule")
        if len(other := said.sender[(said.change != self.kept[said.sender]).any(axis=1)]):
            raise MessageError(
                f"EV {self.names[other[0]]} keeps another schedule than the one it told the operator"
            )
