"""What is known about a feeder once it has loaded. Plain data; no engine is needed to read it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

GROUND = -1
"""The node index of earth. Voltage arrays end in a zero, so that it indexes like any other node."""

LOW_VOLTAGE_V = 1000 / 3**0.5
"""A base from line to neutral that is under this is low voltage."""

Leg = tuple[int, int]
"""The two nodes across which one phase of a device is connected."""


@dataclass(frozen=True)
class Nodes:
    """The circuit's n nodes. Arrays have n + 1 entries, the last being earth."""

    names: tuple[str, ...]  # "bus.1"
    base_v: np.ndarray  # line-to-neutral base of the node's bus; behind a centre tap, that of one half
    no_load_v: np.ndarray  # complex
    live: np.ndarray  # an energised phase conductor
    neutral: np.ndarray  # a return conductor of an energised bus, or earth
    floating: np.ndarray  # wired to neither a supply nor earth, as a load's own star point may be
    ungrounded: np.ndarray  # on a system with no neutral, where voltage to earth means nothing
    split: np.ndarray  # on a system whose phases are twice the base apart, as behind a centre tap

    @cached_property
    def index(self) -> dict[str, int]:
        """Position of each node by name."""
        return {name: i for i, name in enumerate(self.names)}

    @cached_property
    def of_bus(self) -> dict[str, list[int]]:
        """The nodes of each bus, in order of name."""
        buses: dict[str, list[int]] = {}
        for name, i in sorted(self.index.items()):
            buses.setdefault(bus_of(name), []).append(i)
        return buses


@dataclass(frozen=True)
class Load:
    """One of the feeder's own loads."""

    name: str
    legs: tuple[Leg, ...]
    kw: float
    kvar: float
    leg_v: float  # its rating across each leg
    shape: str  # "" when it has none
    fixed: bool  # it follows no shape
    voltage_exponents: tuple[float, float]  # P and Q vary as V to these powers
    range_pu: tuple[float, float, float]  # Vlowpu, Vminpu and Vmaxpu: they do so between the last two

    @property
    def generates(self) -> bool:
        """Whether it stands for generation, which is no customer."""
        return self.kw < 0


@dataclass(frozen=True)
class Shape:
    """One of the script's series of multipliers, temperatures or prices. It repeats after its last hour."""

    hours: np.ndarray
    values: dict[str, np.ndarray]  # by the name of their property
    between: str  # a point's value holds "before" it or "after" it, or is joined to the next by a "line"
    actual: bool  # kW and kvar rather than multipliers


@dataclass(frozen=True)
class Primitive:
    """One element's admittance between its own conductors."""

    nodes: np.ndarray  # (c,) node of each conductor
    y: np.ndarray  # (c, c) siemens


@dataclass(frozen=True)
class Network:
    """The circuit without its loads and generators, as the script leaves it."""

    elements: dict[str, Primitive]
    source_a: np.ndarray  # (n,) the current that the voltage sources inject


@dataclass(frozen=True)
class Switch:
    """A fuse, relay, recloser or switch control, and the terminal that it opens."""

    device: str
    element: str
    terminal: int
    closed: tuple[bool, ...]  # each conductor, as the script leaves it


@dataclass(frozen=True)
class Conductors:
    """The C phase conductors that have a rating, at every terminal of their elements."""

    element: tuple[str, ...]  # "transformer.tr1"
    owner: tuple[str, ...]  # whose rating it is: the element's, or a protective device's that watches it
    label: tuple[str, ...]  # owner, and the node that the conductor meets
    position: np.ndarray  # (C,) among the element's own conductors
    rating_a: np.ndarray  # (C,)
    element_rating: np.ndarray  # (C,) as the script states it: kVA for a transformer, otherwise A
    default_rating: np.ndarray  # (C,) True where the script states none


@dataclass(frozen=True)
class Sensor:
    """A regulator control, which moves its tap to keep |per_volt·V + per_amp·I| near 1."""

    regulator: int  # among the feeder's
    leg: Leg  # V is across it
    conductor: int  # I flows through it, into the winding
    per_volt: float
    per_amp: complex
    band: float  # the distance from 1 at which it acts


@dataclass(frozen=True, eq=False)
class Feeder:
    """A loaded circuit, with the commands that build it again."""

    name: str
    commands: tuple[str, ...]
    as_written: tuple[str, ...]  # the same, with nothing mended but the names of files
    data_files: dict[str, bytes]
    frequency_hz: float
    load_multiplier: float
    mode: str  # "yearly", "daily" or "duty": whose shapes the elements follow
    asked_mode: str  # the same by the script's own word, or "" if it has none
    solver_settings: str  # a command
    controls_off: bool
    seasonal: bool  # ratings change with the season
    network: Network
    nodes: Nodes
    loads: tuple[Load, ...]
    sources: tuple[str, ...]  # PV, generators, storage and the like
    shapes: dict[str, Shape]  # by class and name
    conductors: Conductors
    regulators: tuple[tuple[str, int], ...]  # "transformer.reg1" and its tapped winding
    sensors: tuple[Sensor, ...]
    switched_capacitors: tuple[str, ...]
    switches: tuple[Switch, ...]
    edges: tuple[tuple[str, str], ...]  # pairs of buses
    source_bus: str
    coordinates: dict[str, tuple[float, float]]
    base_case_v: np.ndarray | None  # (n + 1,) complex, at nominal load; None if that diverges
    notes: tuple[str, ...]

    @property
    def controlled(self) -> list[str]:
        """The elements whose admittance a control may change."""
        capacitors = (f"capacitor.{name}" for name in self.switched_capacitors)
        names = (*(x for x, _ in self.regulators), *capacitors, *(x.element for x in self.switches))
        return [name for name in dict.fromkeys(names) if name in self.network.elements]

    def has_memory(self, controls_held: bool) -> bool:
        """Whether one step's flow may depend on the steps before, through a control, a switch or a device."""
        controls = self.regulators or self.switched_capacitors
        devices = any(not x.startswith("vsource.") for x in self.sources)
        return bool(devices or self.switches or (controls and not controls_held))


def bus_of(node: str) -> str:
    """The bus part of a node or terminal name."""
    return node.split(".", 1)[0]
