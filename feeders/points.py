"""Where voltage is measured and where chargers connect: pairs of terminals, with their bases."""

import difflib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy import sparse

from feeders.errors import FeederError
from feeders.model import GROUND, Feeder, Leg, Load, Nodes, bus_of

_ONE_LEG_V = 150  # under this, a supply is one leg of a North American one


@dataclass(frozen=True)
class Points:
    """K pairs of terminals."""

    names: tuple[str, ...]  # OpenDSS notation: "34.1", "7331.1.4", "701.1.2"
    plus: np.ndarray  # (K,) node
    minus: np.ndarray  # (K,) node
    base_v: np.ndarray  # (K,) for that connection
    phase: tuple[str, ...]  # "a", "b", "c", or two of them; a secondary takes its primary's

    @property
    def keys(self) -> list[frozenset[int]]:
        """Each pair, whichever way round."""
        return [frozenset(x) for x in zip(self.plus.tolist(), self.minus.tolist(), strict=True)]

    def only(self, chosen: np.ndarray) -> "Points":
        """The pairs that an index picks."""
        names, phase = (tuple(x[i] for i in chosen) for x in (self.names, self.phase))
        return Points(names, self.plus[chosen], self.minus[chosen], self.base_v[chosen], phase)

    def across(self, node_v: np.ndarray) -> np.ndarray:
        """Complex volts across each pair, from node voltages (n + 1, ...)."""
        return node_v[self.plus] - node_v[self.minus]

    def per_unit(self, node_v: np.ndarray) -> np.ndarray:
        """Voltage magnitude of each pair, in p.u."""
        return (abs(self.across(node_v)).T / self.base_v).T

    def incidence(self, node_count: int) -> sparse.csr_array:
        """(K, n): +1 at each pair's first terminal and −1 at its second."""
        return incidence(self.plus, self.minus, node_count)


def incidence(plus: np.ndarray, minus: np.ndarray, node_count: int) -> sparse.csr_array:
    """The matrix that takes node voltages to those across these pairs."""
    pairs, nodes = np.arange(len(plus)), np.concatenate([plus, minus]) % (node_count + 1)
    signs, shape = np.repeat([1.0, -1.0], len(pairs)), (len(pairs), node_count + 1)
    return sparse.csr_array((signs, (np.tile(pairs, 2), nodes)), shape=shape)[:, :node_count]


@dataclass(frozen=True)
class Sites:
    """The S distinct connections that EVs use, and their L legs."""

    names: tuple[str, ...]
    legs: Points
    share: sparse.csr_array  # (L, S): the part of a site's power that each leg draws

    def only(self, chosen: np.ndarray) -> "Sites":
        """The sites that an index picks, with their legs."""
        share = self.share[:, chosen]
        legs = np.array(list(dict.fromkeys(share.tocsc().indices.tolist())), int)
        return Sites(tuple(self.names[i] for i in chosen), self.legs.only(legs), share[legs])


def is_energised(nodes: Nodes, leg: Leg) -> bool:
    """Whether there is a supply across the leg."""
    (a, b), live, neutral = leg, nodes.live, nodes.neutral
    return bool(a != b and ((live[a] and (live[b] or neutral[b])) or (live[b] and neutral[a])))


def leg_name(nodes: Nodes, leg: Leg) -> str:
    """The leg in OpenDSS notation."""
    name = nodes.names[leg[0]]
    return name if leg[1] == GROUND else f"{name}.{nodes.names[leg[1]].rsplit('.', 1)[1]}"


def opposed(nodes: Nodes, leg: Leg) -> bool:
    """Whether the leg spans the two halves of a centre-tapped winding."""
    a, b = nodes.no_load_v[leg[0]], nodes.no_load_v[leg[1]]
    return bool(nodes.live[leg[0]] and nodes.live[leg[1]] and (a / b).real < -0.87 * abs(a / b))


def span(nodes: Nodes, leg: Leg) -> float:
    """The leg's base over its bus's."""
    if nodes.live[leg[0]] and nodes.live[leg[1]]:
        return 2 if nodes.split[leg[0]] else math.sqrt(3)
    # The high leg of a delta, or a phase of one that is earthed at a corner, is further from earth.
    across_v = abs(nodes.no_load_v[leg[0]] - nodes.no_load_v[leg[1]])
    return math.sqrt(3) if across_v > 1.45 * nodes.base_v[leg[0]] else 1


def _phase(nodes: Nodes, leg: Leg) -> str:
    ends = [node for node in leg if nodes.live[node]]
    bus = [node for node in nodes.of_bus[bus_of(nodes.names[ends[0]])] if nodes.live[node]]
    if len(bus) == 2 and opposed(nodes, (bus[0], bus[1])):
        # Node numbers on a secondary say nothing of its phase; the angle of its first half does.
        turn = np.angle(nodes.no_load_v[bus[0]] / nodes.no_load_v[np.argmax(nodes.live)], deg=True)
        return "abc"[round((-turn - 15) / 120) % 3]
    return "".join(sorted("abc"[(int(nodes.names[node].rsplit(".", 1)[1]) - 1) % 3] for node in ends))


def points_across(nodes: Nodes, legs: Iterable[Leg]) -> Points:
    """One point for each distinct leg, whichever way round it is given."""
    distinct: dict[frozenset[int], Leg] = {}
    for leg in legs:
        distinct.setdefault(frozenset(leg), leg)
    kept = list(distinct.values())
    return Points(
        names=tuple(leg_name(nodes, leg) for leg in kept),
        plus=np.array([leg[0] for leg in kept], int),
        minus=np.array([leg[1] for leg in kept], int),
        base_v=np.array([nodes.base_v[leg[0]] * span(nodes, leg) for leg in kept]),
        phase=tuple(_phase(nodes, leg) for leg in kept),
    )


def _supply_legs(nodes: Nodes, bus: str) -> list[Leg]:
    """A bus's natural legs: between phases if it has no neutral, otherwise phase to neutral."""
    phases = [node for node in nodes.of_bus[bus] if nodes.live[node]]
    if phases and nodes.ungrounded[phases[0]]:
        return list(combinations(phases, 2))
    neutral = next(
        (node for node in nodes.of_bus[bus] if nodes.neutral[node] and not nodes.floating[node]), GROUND
    )
    return [(phase, neutral) for phase in phases]


def _outer_legs(nodes: Nodes, load: Load) -> Iterable[Leg]:
    """A star point that is wired to nothing lies inside the load, whose supply is then between the phases."""
    if len(load.legs) > 1 and nodes.floating[load.legs[0][1]] and len({leg[1] for leg in load.legs}) == 1:
        return combinations([leg[0] for leg in load.legs], 2)
    return load.legs


def watched_points(feeder: Feeder, sites: Sites | None = None, everywhere: bool = False) -> Points:
    """Each energised phase of each load and EV, and with `everywhere` those of every bus too."""
    nodes = feeder.nodes
    legs = [leg for load in feeder.loads for leg in _outer_legs(nodes, load) if is_energised(nodes, leg)]
    if sites:
        legs += zip(sites.legs.plus.tolist(), sites.legs.minus.tolist(), strict=True)
    if everywhere:
        legs += [leg for bus in nodes.of_bus for leg in _supply_legs(nodes, bus)]
    return points_across(nodes, legs)


def sockets(feeder: Feeder, load: Load) -> list[str]:
    """Where a single-phase charger at this customer could connect.

    That is across both halves of a centre tap, or two phases of a 120 V star. Otherwise it is as the load is
    connected, unless its return is one that no charger could use.
    """
    nodes = feeder.nodes
    legs = [leg for leg in load.legs if is_energised(nodes, leg)]
    if not legs:
        return []
    supply = _supply_legs(nodes, bus := bus_of(nodes.names[legs[0][0]]))
    phases = [node for node in nodes.of_bus[bus] if nodes.live[node]]
    halves = [pair for pair in combinations(phases, 2) if nodes.split[pair[0]] and opposed(nodes, pair)]
    if not halves and nodes.base_v[legs[0][0]] * span(nodes, legs[0]) < _ONE_LEG_V:  # 208 V, on a 120 V star
        ring = list(zip(phases, phases[1:] + phases[:1], strict=True))[
            : len(phases) if len(phases) > 2 else len(phases) - 1
        ]
        own = [pair for pair in ring if len(ring) == 1 or any(pair[0] == leg[0] for leg in legs)]
        legs = own or legs
    usable = halves[:1] or [leg for leg in legs if _refusal(nodes, leg) is None]
    usable = usable or [leg for leg in supply if any(leg[0] in own for own in legs)]
    return [leg_name(nodes, leg) for leg in usable if _refusal(nodes, leg) is None]


def three_phase_socket(feeder: Feeder, socket: str) -> str:
    """The three-phase node at the bus of a single-phase one, or "" if it has none."""
    nodes, bus = feeder.nodes, bus_of(socket)
    live = {nodes.names[x].rsplit(".", 1)[1] for x in nodes.of_bus[bus] if nodes.live[x]}
    return f"{bus}.1.2.3" if live >= {"1", "2", "3"} else ""


@lru_cache(maxsize=1)
def customers(feeder: Feeder) -> list[list[str]]:
    """Each energised customer's sockets. Two loads on the halves of one centre-tapped supply are one home."""
    found, unpaired = [], dict[str, list[Leg]]()
    for load in (x for x in feeder.loads if not x.generates):
        own = sockets(feeder, load)
        on_a_half = feeder.nodes.split[load.legs[0][0]] and not feeder.nodes.live[load.legs[0][1]]
        if len(load.legs) == len(own) == 1 and on_a_half:
            halves = unpaired.setdefault(own[0], [])
            if halves and halves[-1] != load.legs[0]:
                halves.pop()
                continue
            halves.append(load.legs[0])
        found += [own] if own else []
    return found


def _refusal(nodes: Nodes, leg: Leg) -> str | None:
    if not is_energised(nodes, leg):
        return "has no supply across it (it is dead, or both ends are the same conductor)"
    if nodes.floating[leg[0]] or nodes.floating[leg[1]]:
        return "returns through a star point that is wired to nothing; connect it to a neutral or to earth"
    if nodes.ungrounded[leg[0]] and leg[1] == GROUND:
        return "connects to earth on a system without a neutral; connect it across two phases, as in bus.1.2"
    return None


def parse_node(nodes: Nodes, text: str) -> list[Leg]:
    """The legs of a charger at `text`, which is in OpenDSS notation."""
    bus, *numbers = text.strip().lower().split(".")
    if bus not in nodes.of_bus:
        near = difflib.get_close_matches(bus, list(nodes.of_bus), n=1)
        hint = f"did you mean {near[0]!r}?" if near else "`cosim inspect --json` lists the customer points"
        raise FeederError(f"node {text!r} is unknown: the feeder has no bus {bus!r}; {hint}")
    numbers = numbers or ["1", "2", "3"]
    if len(numbers) > 4 or any(x != "0" and f"{bus}.{x}" not in nodes.index for x in numbers):
        there = ", ".join(nodes.names[node] for node in nodes.of_bus[bus])
        raise FeederError(f"node {text!r} is unknown: bus {bus!r} has {there}")
    ends = [GROUND if number == "0" else nodes.index[f"{bus}.{number}"] for number in numbers]
    if len(ends) == 1:
        ends.append(GROUND)
    if len(ends) == 3 and nodes.live[ends].all() and len(set(ends)) == 3:
        legs = [leg for leg in _supply_legs(nodes, bus) if leg[0] in ends]
    else:
        legs = [(ends[-1], end) if end == GROUND else (end, ends[-1]) for end in ends[:-1]]
    if len(ends) == 3 and nodes.live[ends[-1]] and not nodes.live[ends].all():
        legs = [(end, GROUND) for end in ends]  # so that the dead phase is refused below
    for leg in legs:
        if refusal := _refusal(nodes, leg):
            raise FeederError(f"node {text!r} {refusal}")
    return legs


def place(feeder: Feeder, ev_ids: Sequence[str], ev_nodes: Sequence[str]) -> tuple[Sites, np.ndarray]:
    """The sites that a fleet uses, and the site of each EV. Reports all bad nodes at once."""
    legs_of: dict[str, list[Leg]] = {}
    faults: dict[str, str] = {}
    for ev_id, text in zip(ev_ids, ev_nodes, strict=True):
        if text not in legs_of and text not in faults and len(faults) < 10:
            try:
                legs_of[text] = parse_node(feeder.nodes, text)
            except FeederError as error:
                faults[text] = f"EV {ev_id}: {error}"
    if faults:
        raise FeederError("\n".join(faults.values()))
    legs = points_across(feeder.nodes, (leg for site in legs_of.values() for leg in site))
    row = {key: i for i, key in enumerate(legs.keys)}
    share = sparse.lil_array((len(row), len(legs_of)))
    for column, site in enumerate(legs_of.values()):
        for leg in site:
            share[row[frozenset(leg)], column] += 1 / len(site)
    column_of = {text: column for column, text in enumerate(legs_of)}
    return Sites(tuple(legs_of), legs, share.tocsr()), np.array([column_of[text] for text in ev_nodes], int)
