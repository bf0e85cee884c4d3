"""The system admittance matrix without loads and generators.

OpenDSS's system Y is the sum of every element's primitive matrix. Summing those of the network
and its sources alone takes the loads out exactly, with no cancellation error.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from feeders.model import GROUND, Conductors, Primitive


def assemble(elements: Iterable[Primitive], node_count: int) -> sparse.csc_array:
    """Sum primitive matrices into an n-by-n sparse matrix."""
    by_size: dict[int, list[Primitive]] = {}
    for part in elements:
        by_size.setdefault(len(part.nodes), []).append(part)
    total = sparse.csc_array((node_count, node_count), dtype=complex)
    for size, parts in by_size.items():
        nodes, values = np.array([x.nodes for x in parts]), np.array([x.y for x in parts]).ravel()
        rows, columns = np.repeat(nodes, size), np.tile(nodes, size).ravel()
        keep = (rows != GROUND) & (columns != GROUND)
        total = total + sparse.csc_array((values[keep], (rows[keep], columns[keep])), shape=total.shape)
    return total


def anchored(y: sparse.csc_array) -> sparse.csc_array:
    """`y` with a negligible leak to earth, so that dead and floating parts do not make it singular."""
    return sparse.csc_array(y + sparse.diags_array(1e-14 * abs(y.diagonal()) + 1e-12))


def factorise(elements: Iterable[Primitive], node_count: int) -> SuperLU:
    """Sparse LU factors of the assembled matrix."""
    return splu(anchored(assemble(elements, node_count)))


def current_matrix(
    elements: Mapping[str, Primitive],
    conductors: Conductors,
    node_count: int,
    chosen: Iterable[int] | None = None,
) -> sparse.csr_array:
    """(C, n): the current in each rated conductor, or in the `chosen`, per volt at each node."""
    rows = range(len(conductors.element)) if chosen is None else chosen
    parts = [(elements[conductors.element[i]], conductors.position[i]) for i in rows]
    columns = np.concatenate([np.empty(0, int), *(x.nodes for x, _ in parts)]) % (node_count + 1)
    values = np.concatenate([np.empty(0, complex), *(x.y[position] for x, position in parts)])
    starts = np.cumsum([0, *(len(x.nodes) for x, _ in parts)])
    return sparse.csr_array((values, columns, starts), shape=(len(parts), node_count + 1))[:, :node_count]
