"""The elements that carry current from bus to bus, read from the engine once."""

import math
from dataclasses import dataclass

import numpy as np

from feeders.model import GROUND, Network, Primitive, bus_of
from feeders.opendss.engine import Engine, each, of_class, phasors

_WOUND = ("transformer", "autotrans")


@dataclass(frozen=True)
class Winding:
    """A transformer's winding, or a voltage source."""

    kv: float  # between phases, or across it if it has one phase
    kva: float
    delta: bool


@dataclass(frozen=True)
class Branch:
    """A line, transformer, reactor, capacitor or voltage source."""

    name: str  # "line.main"
    buses: tuple[str, ...]  # of each terminal
    nodes: np.ndarray  # (terminals, conductors)
    closed: np.ndarray  # (terminals, conductors)
    phases: int
    windings: tuple[Winding, ...]  # for each terminal of a transformer, and the first of a source

    @property
    def kind(self) -> str:
        """Its class."""
        return self.name.split(".", 1)[0]

    def coil_v(self, terminal: int) -> float:
        """The rating across a single phase's winding, or from phase to neutral."""
        return 1000 * self.windings[terminal].kv / (math.sqrt(3) if self.phases > 1 else 1)


def engine_order(engine: Engine, index: dict[str, int]) -> np.ndarray:
    """Our node index for each of the engine's node references; reference 0 is earth."""
    return np.array([GROUND] + [index[name.lower()] for name in engine.Circuit.YNodeOrder()])


def active_primitive(engine: Engine, order: np.ndarray) -> Primitive:
    """The primitive matrix of the active element."""
    nodes = order[engine.CktElement.NodeRef()]
    return Primitive(nodes, phasors(engine.CktElement.YPrim()).reshape(len(nodes), len(nodes)).T)


def listed(engine: Engine, name: str) -> list[str]:
    """The words of one of the active element's array properties."""
    return engine.Properties.Value(name).strip("[] ").replace(",", " ").split()


def read_wiring(engine: Engine, order: np.ndarray) -> tuple[list[Branch], Network]:
    """Every enabled branch, and the network that they make with any faults."""
    branches, elements = [], {}
    for names in (of_class(engine, "Vsource"), each(engine.PDElements), of_class(engine, "Fault")):
        for name in map(str.lower, names):
            elements[name] = active_primitive(engine, order)
            branches.append(_branch(engine, name, elements[name].nodes))
    engine.YMatrix.ZeroInjCurr()
    engine.YMatrix.GetSourceInjCurrents()
    source_a = np.zeros(len(order), complex)
    source_a[order] = phasors(engine.YMatrix.getI())
    return branches, Network(elements, source_a[:-1])


def _branch(engine: Engine, name: str, nodes: np.ndarray) -> Branch:
    element = engine.CktElement
    buses = tuple(bus_of(x).lower() for x in element.BusNames())
    nodes = nodes.reshape(len(buses), -1)
    closed = np.ones(nodes.shape, bool)
    for terminal in range(len(buses)):
        if element.IsOpen(terminal + 1, 0):
            closed[terminal] = [not element.IsOpen(terminal + 1, i + 1) for i in range(nodes.shape[1])]
    windings: tuple[Winding, ...] = ()
    if name.startswith(_WOUND):
        columns = zip(*(listed(engine, x) for x in ("kvs", "kvas", "conns")), strict=True)
        windings = tuple(Winding(float(kv), float(kva), conn == "delta") for kv, kva, conn in columns)
    elif name.startswith("vsource."):
        windings = (Winding(float(engine.Properties.Value("basekv")), math.inf, False),)
    return Branch(name, buses, nodes, closed, element.NumPhases(), windings)
