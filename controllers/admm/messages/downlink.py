"""What the operator says. Each message goes to every agent.

A payload is its fields in order. Each is a type letter, a 4-byte count, and that many values. Fields are
only ever added at the end, and a listener passes over those that it does not know.
"""

from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from controllers.admm.messages import PROTOCOL
from controllers.errors import MessageError
from controllers.links.graph import Graph, from_pairs
from controllers.links.medium import Medium
from controllers.links.wire import OPERATOR, Frames, Kind, frame, malformed
from controllers.problem.coupling import Coupling
from controllers.problem.penalty import Penalty

_TYPES = {ord(k): np.dtype(x) for k, x in zip("Bhifd", ("u1", "<i2", "<i4", "<f4", "<f8"), strict=True)}
_LEVELS = 32767
_NEGLIGIBLE = 1e-3  # of a row's largest sensitivity
_FADE = 120  # iterations. Rounds on the reference cases take under half of this.


def fading(iteration: int) -> float:
    """From 1 to 0: censoring fades in a long round, which so ends as plain ADMM. Its sum is finite."""
    return float(np.exp(-((iteration / _FADE) ** 2)))


def _nothing() -> Any:
    return field(default_factory=lambda: np.empty(0, np.int32))


@dataclass(frozen=True)
class Welcome:
    """The rules of the negotiation, once."""

    kind: ClassVar = Kind.WELCOME
    protocol: int = PROTOCOL
    horizon_steps: int = 0
    censored: bool = True
    gamma: float = 0.0  # with epsilon, the paper's threshold; 0 for the adaptive one
    epsilon: float = 0.0
    exact: bool = False  # multipliers travel as whole vectors of doubles
    all_rows: bool = False
    loss_probability: float = 0.0
    beacons: bool = True
    seed: int = 0
    turn_share: float = 1.0  # of the iterations in which an agent may speak, in the sharing form
    terms_digest: int = 0  # of the run's tariff and costs; 0 if it is not to be checked

    def share_in_turn(self, iteration: int) -> float:
        """Of the agents. In a long round it rises to all."""
        return 1 - (1 - self.turn_share) * fading(iteration)

    @property
    def turns_per_iteration(self) -> int:
        """Lossy links need two more, for requests and resending."""
        return 3 if self.loss_probability else 1


@dataclass(frozen=True)
class Roster:
    """Who takes part from now on, and over which steps. It is sent again when either changes."""

    kind: ClassVar = Kind.ROSTER
    start: int
    end: int
    sites: int
    members: np.ndarray  # (N,) ascending numbers
    site: np.ndarray  # (N,)
    active: np.ndarray  # (N,) 0 for an EV that is cut off
    named: np.ndarray  # the numbers that are given out now
    names: np.ndarray  # their ev_id in UTF-8, each ended by a zero byte
    shared: bool  # all hear all, and hold one price for each row
    complete: bool
    links: np.ndarray  # otherwise, pairs of places among the active
    afresh: bool = False  # unused
    # (N,) by which each has stored less than its kept plan says, or empty.
    withheld_kwh: np.ndarray = _nothing()

    def __post_init__(self) -> None:
        fits = len(self.members) == len(self.site) == len(self.active) and len(self.links) % 2 == 0
        fits = fits and len(self.withheld_kwh) in (0, len(self.members))
        fits = fits and 0 <= self.start < self.end and (self.names == 0).sum() == len(self.named)
        if not (fits and _under(self.site, self.sites) and _under(self.links, int((self.active > 0).sum()))):
            raise ValueError("the fields do not fit each other")

    def naming(self) -> list[tuple[int, str]]:
        """Each number that is given out, with its ev_id."""
        names = self.names.astype(np.uint8).tobytes().decode(errors="replace").split("\0")
        return list(zip(self.named.tolist(), names, strict=False))

    def medium(self, rules: Welcome) -> Medium:
        """The links among the active."""
        numbers = self.members[self.active > 0]
        graph = Graph(len(numbers)) if self.complete else from_pairs(len(numbers), self.links)
        return Medium(numbers, graph, rules.loss_probability, rules.seed)


def _under(values: np.ndarray, limit: int) -> bool:
    return bool(((values >= 0) & (values < limit)).all())


@dataclass(frozen=True)
class Rows:
    """A change to the working set. An array that is shorter than the rows is for the last of them."""

    kind: ClassVar = Kind.ROWS
    opens: bool = False  # iterations begin, from `prices`
    dropped: np.ndarray = _nothing()  # positions among the old rows
    shift: int = 0  # steps by which the old rows move back
    step: np.ndarray = _nothing()  # of each new row
    scale: np.ndarray = _nothing()  # of each new row's levels
    present: np.ndarray = _nothing()  # bits, by new row and site
    levels: np.ndarray = _nothing()  # Γ and Ξ for each bit that is set
    excess: np.ndarray = _nothing()  # under the plans that the operator was last told
    bound: np.ndarray = _nothing()  # for agents with neighbours
    plugged_kva: np.ndarray = _nothing()  # (S, T), for agents that share prices
    step_size: np.ndarray = _nothing()
    prices: np.ndarray = _nothing()
    tether: np.ndarray = _nothing()  # (T,) with `opens`: start from the kept plans, with this proximal weight
    threshold: float = 0.0  # unused
    group: np.ndarray = _nothing()  # of each new row, in the penalty
    linear: np.ndarray = _nothing()  # with `opens`, the penalty's weights for each group
    quadratic: np.ndarray = _nothing()
    radius: np.ndarray = _nothing()  # (T,) with `tether`: stay within this share of the rating from them
    site_charges: np.ndarray = _nothing()  # (S, T, 2) with `opens`: per kW and per kvar, for the losses

    @property
    def penalty(self) -> Penalty:
        """Of a message that opens a round."""
        if len(self.linear) != len(self.quadratic) or (self.quadratic <= 0).any():
            raise MessageError("a ROWS message from the operator is malformed")
        return Penalty(self.linear.astype(float), self.quadratic.astype(float))

    def new_rows(self, sites: int, steps: int) -> Coupling:
        """The sensitivities, as they decode."""
        count = len(self.step)
        present = np.unpackbits(self.present.astype(np.uint8))[: count * sites]
        whole = (
            len(present) == count * sites
            and len(self.scale) == len(self.group) == count
            and (self.group >= 0).all()
        )
        if not whole or 2 * present.sum() != len(self.levels) or not _under(self.step, steps):
            raise MessageError("a ROWS message from the operator is malformed")
        row, site = np.nonzero(present.reshape(count, sites))
        values = (self.levels.astype(float) * np.repeat(self.scale[row], 2)).view(complex)
        by_site = sparse.csr_array((values, site, np.searchsorted(row, np.arange(count + 1))), (count, sites))
        return Coupling(self.step.astype(np.int64), by_site, steps, self.group.astype(np.int64))

    def applied_to(self, old: Coupling, sites: int, steps: int) -> Coupling:
        """The working set after this message."""
        if len(self.dropped) == len(old):
            return self.new_rows(sites, steps)
        if self.opens:
            old = old.only(np.delete(np.arange(len(old)), self.dropped))
            old = Coupling(old.step - self.shift, old.by_site, steps, old.group)
        return old.followed_by(self.new_rows(sites, steps))


def with_tail(old: np.ndarray, tail: np.ndarray, count: int) -> np.ndarray:
    """`count` values: the old ones, then zeros, with the last of them replaced by `tail`."""
    if len(tail) > count:
        raise MessageError("a ROWS message from the operator is malformed")
    values = np.append(old, np.zeros(count - len(old)))
    values[count - len(tail) :] = tail
    return values


def packed_rows(step: np.ndarray, group: np.ndarray, by_site: np.ndarray, exact: bool) -> dict[str, Any]:
    """The fields of `Rows` for (m, S) Γ + jΞ. Sites that hardly move a row are left out of it."""
    size = abs(by_site)
    largest = size.max(axis=1, initial=1e-30)
    present = size > (0 if exact else _NEGLIGIBLE) * largest[:, None]
    scale = np.ones(len(step)) if exact else (largest / _LEVELS).astype(np.float32)
    levels = (by_site / scale[:, None])[present].view(float)
    levels = levels if exact else np.rint(levels).astype(np.int16)
    return {
        "step": step,
        "group": group.astype(np.uint8),
        "scale": scale,
        "present": np.packbits(present),
        "levels": levels,
    }


@dataclass(frozen=True)
class Poll:
    """A question. No iteration is made in its turn."""

    kind: ClassVar = Kind.POLL
    sample: np.ndarray = _nothing()  # if any, only these answer: of `prices`, or else with their λ
    mean: bool = False  # offer the recent mean of the plans, not the last
    prices: np.ndarray = _nothing()  # (M,): what would you save by your best reply to these?
    allowance: float = 0.0  # an EV with no new plan, and no more than this to save, stays silent
    weights: np.ndarray = _nothing()  # unused
    # if not 0, take up the plan of this fallback, or after the last the nearest that can be run; and tell it
    rule: int = 0
    share: float = 1.0  # of the EVs, which take up the plan that can be run


@dataclass(frozen=True)
class Pause:
    """Iterations end, while the operator replays the plans."""

    kind: ClassVar = Kind.PAUSE


@dataclass(frozen=True)
class Keep:
    """The plans that were last told are the ones to run, unless a later `Keep` replaces them."""

    kind: ClassVar = Kind.KEEP


@dataclass(frozen=True)
class Aside:
    """Put a copy of the kept plans aside, so that a search can leave them and lose nothing."""

    kind: ClassVar = Kind.ASIDE
    back: bool = False  # instead, keep that copy again


@dataclass(frozen=True)
class Stop:
    """It is over. Every EV confirms the schedule that it keeps."""

    kind: ClassVar = Kind.STOP


Downlink = Welcome | Roster | Rows | Poll | Pause | Keep | Aside | Stop
_BY_KIND: dict[int, Any] = {x.kind: x for x in (Welcome, Roster, Rows, Poll, Pause, Keep, Aside, Stop)}


def encode(message: Downlink) -> bytes:
    """The message's frame."""
    parts = []
    for each in fields(message):
        values = np.ravel(getattr(message, each.name))
        letter = ord("d" if each.type is float else {"?": "B"}.get(values.dtype.char, values.dtype.char))
        letter = letter if letter in _TYPES else ord("i")
        parts += [bytes([letter]), len(values).to_bytes(4, "little"), values.astype(_TYPES[letter]).tobytes()]
    return frame(message.kind, OPERATOR, b"".join(parts))


def decode(frames: Frames) -> list[Downlink]:
    """The messages, in the order in which they were sent."""
    return [_decoded(frames, i) for i in np.argsort(frames.start).tolist()]


def _decoded(frames: Frames, i: int) -> Downlink:
    payload, at, values = frames.payload(i), 0, dict[str, Any]()
    try:
        for each in fields(kind := _BY_KIND[frames.kind[i]]):
            count = int.from_bytes(payload[at + 1 : at + 5], "little")
            found = np.frombuffer(payload, _TYPES[payload[at]], count, at + 5)
            at += 5 + found.nbytes
            found = found.astype(float if found.dtype.kind == "f" else np.int64)
            values[each.name] = each.type(found.item()) if each.type in (int, bool, float) else found
            if each.name == "protocol":
                check_protocol(values["protocol"], "the operator")
        if all(np.isfinite(x).all() for x in values.values()):
            return kind(**values)
    except (KeyError, IndexError, ValueError) as error:
        raise malformed(frames, i) from error
    raise malformed(frames, i)


def check_protocol(protocol: float, speaker: str) -> None:
    """Refuse the messages of a release that writes them otherwise."""
    if protocol != PROTOCOL:
        raise MessageError(
            f"{speaker} speaks protocol {protocol:g}, and this release speaks {PROTOCOL}. "
            "Install the same release of opendss-cosim everywhere"
        )
