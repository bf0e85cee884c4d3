"""What is known about a feeder once it has loaded. Plain data; no engine is needed to read it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

GROUND = -1
"""The node index of earth. Voltage arrays end in a zero, so that it indexes like any other node."""

Leg = tuple[int, int]
"""The two nodes across which one phase of a device is connected."""


@dataclass(frozen=True)
class Nodes:
    """The circuit's n nodes. Arrays have n + 1 entries, the last being earth."""

    names: tuple[str, ...]  # "bus.1"
    base_v: np.ndarray  # line-to-neutral base of the node's bus
    no_load_v: np.ndarray  # complex
    live: np.ndarray  # an energised phase conductor
    neutral: np.ndarray  # a return conductor of an energised bus, or earth
    ungrounded: np.ndarray  # on a system with no neutral, where voltage to earth means nothing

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
    shape: str  # "" when it has none
    status: str  # "variable", "fixed" or "exempt"
    voltage_exponents: tuple[float, float]  # P and Q vary as V to these powers


@dataclass(frozen=True)
class Shape:
    """An OpenDSS load shape: each value holds up to its hour, and the series repeats."""

    hours: np.ndarray
    p: np.ndarray
    q: np.ndarray | None
    actual: bool  # kW and kvar rather than multipliers


@dataclass(frozen=True)
class Conductors:
    """The C rated phase conductors of lines and transformer windings."""

    element: tuple[str, ...]  # "transformer.tr1"
    label: tuple[str, ...]  # element, and the node that the conductor meets
    position: np.ndarray  # (C,) among the element's own conductors
    rating_a: np.ndarray  # (C,)
    element_rating: np.ndarray  # (C,) as the script states it: kVA for a transformer, A for a line
    default_rating: np.ndarray  # (C,) True where the script states none


@dataclass(frozen=True)
class Sensor:
    """A regulator control, which moves its tap to keep |per_volt·V + per_amp·I| near 1."""

    regulator: int  # among the feeder's
    leg: Leg  # V is across it
    conductor: int  # I flows through it, into the winding
    per_volt: float
    per_amp: complex


@dataclass(frozen=True)
class Feeder:
    """A loaded circuit, with the commands that build it again."""

    name: str
    commands: tuple[str, ...]
    data_files: dict[str, bytes]
    frequency_hz: float
    load_multiplier: float
    controls_off: bool
    nodes: Nodes
    loads: tuple[Load, ...]
    sources: dict[str, str]  # PV, generators, storage and the like, each with its shape or ""
    shapes: dict[str, Shape]
    conductors: Conductors
    regulators: tuple[tuple[str, int], ...]  # transformer and tapped winding
    sensors: tuple[Sensor, ...]
    switched_capacitors: tuple[str, ...]
    edges: tuple[tuple[str, str], ...]  # pairs of buses
    source_bus: str
    coordinates: dict[str, tuple[float, float]]
    base_case_v: np.ndarray | None  # (n + 1,) complex, at nominal load; None if that diverges
    notes: tuple[str, ...]


def bus_of(node: str) -> str:
    """The bus part of a node or terminal name."""
    return node.split(".", 1)[0]
