"""The system admittance matrix of the circuit in the engine, without loads and generators.

OpenDSS's system Y is the sum of every element's primitive matrix. Summing those of the network
and its sources alone takes the loads out exactly, with no cancellation error.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from feeders.model import GROUND, Conductors
from feeders.opendss.engine import Engine, each, phasors


@dataclass(frozen=True)
class Primitive:
    """One element's admittance between its own conductors."""

    nodes: np.ndarray  # (c,) node of each conductor
    y: np.ndarray  # (c, c) siemens


def engine_order(engine: Engine, index: dict[str, int]) -> np.ndarray:
    """Our node index for each of the engine's node references; reference 0 is earth."""
    return np.array([GROUND] + [index[name.lower()] for name in engine.Circuit.YNodeOrder()])


def active_primitive(engine: Engine, order: np.ndarray) -> Primitive:
    """The primitive matrix of the active element."""
    nodes = order[np.asarray(engine.CktElement.NodeRef())]
    return Primitive(nodes, phasors(engine.CktElement.YPrim()).reshape(len(nodes), len(nodes)).T)


def primitives(engine: Engine, order: np.ndarray) -> dict[str, Primitive]:
    """Primitive matrices of all lines, transformers, shunts, faults and voltage sources."""
    found = {name.lower(): active_primitive(engine, order) for name in each(engine.PDElements)}
    for name in each(engine.Vsources):
        found[f"vsource.{name}"] = active_primitive(engine, order)
    engine.Circuit.SetActiveClass("Fault")
    for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else []:
        engine.Circuit.SetActiveElement(f"fault.{name}")
        if engine.CktElement.Enabled():
            found[f"fault.{name}"] = active_primitive(engine, order)
    return found


def assemble(elements: Iterable[Primitive], node_count: int) -> sparse.csc_array:
    """Sum primitive matrices into an n-by-n sparse matrix."""
    parts = list(elements)
    rows = np.concatenate([np.repeat(part.nodes, len(part.nodes)) for part in parts])
    columns = np.concatenate([np.tile(part.nodes, len(part.nodes)) for part in parts])
    values = np.concatenate([part.y.ravel() for part in parts])
    keep = (rows != GROUND) & (columns != GROUND)
    shape = (node_count, node_count)
    return sparse.csc_array((values[keep], (rows[keep], columns[keep])), shape=shape)


def anchored(y: sparse.csc_array) -> sparse.csc_array:
    """`y` with a negligible leak to earth, so that dead and floating parts do not make it singular."""
    return sparse.csc_array(y + sparse.diags_array(1e-14 * abs(y.diagonal()) + 1e-12))


def factorise(elements: Iterable[Primitive], node_count: int) -> SuperLU:
    """Sparse LU factors of the assembled matrix."""
    return splu(anchored(assemble(elements, node_count)))


def no_load_voltage(engine: Engine, order: np.ndarray, factors: SuperLU) -> np.ndarray:
    """Node voltages (n + 1,) with only the voltage sources driving the network."""
    engine.YMatrix.ZeroInjCurr()
    engine.YMatrix.GetSourceInjCurrents()
    injected = np.zeros(len(order), complex)
    injected[order] = phasors(engine.YMatrix.getI())
    return np.append(factors.solve(injected[:-1]), 0)


def current_matrix(
    elements: dict[str, Primitive], conductors: Conductors, node_count: int
) -> sparse.csr_array:
    """(C, n): the current in each rated conductor per volt at each node."""
    rows, columns, values = [], [], []
    for row, (name, position) in enumerate(zip(conductors.element, conductors.position, strict=True)):
        element = elements[name]
        keep = element.nodes != GROUND
        rows += [row] * int(keep.sum())
        columns += list(element.nodes[keep])
        values += list(element.y[position, keep])
    return sparse.csr_array(
        (values, (rows, columns)), shape=(len(conductors.element), node_count), dtype=complex
    )
