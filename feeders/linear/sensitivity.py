"""How voltages and currents respond to the power drawn at EV sites, on the network without load.

Only the columns of the impedance matrix that belong to sites are ever solved for.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from feeders.linear import admittance
from feeders.linear.unbalance import ThreePhaseBuses
from feeders.model import Feeder, Primitive
from feeders.opendss.powerflow import Flow
from feeders.opendss.series import Grid

_BLOCK = 128  # right-hand sides solved at once


@dataclass(frozen=True)
class Sensitivity:
    """LinDistFlow: v² = baseline² − r·P − x·Q, and I = baseline + amps_per_kw·(P − jQ)."""

    r: np.ndarray  # (K + J, S) p.u.² per kW, at the points and then at the regulators' sensors
    x: np.ndarray  # (K + J, S) p.u.² per kvar
    amps_per_kw: np.ndarray | None  # (C, S) complex
    unbalance_per_kw: np.ndarray | None = None  # (B, S) likewise, of negative over positive sequence
    losses: np.ndarray | None = None  # (S, S) A: the EVs' currents alone lose (P − jQ)ᴴ·A·(P − jQ) kW


def read_out(grid: Grid, elements: Mapping[str, Primitive]) -> sparse.csr_array:
    """(K + J, n): from node voltages to p.u. at the points, and to the sensors' shares of set point."""
    feeder, count = grid.feeder, len(grid.feeder.nodes.names)
    at_points = grid.points.incidence(count) / grid.points.base_v[:, None]
    if not feeder.sensors:
        return at_points.tocsr()
    to_current = admittance.current_matrix(
        elements, feeder.conductors, count, [x.conductor for x in feeder.sensors]
    )
    across = sparse.lil_array((len(feeder.sensors), count + 1))
    for i, x in enumerate(feeder.sensors):
        across[i, list(x.leg)] = x.per_volt, -x.per_volt
    sensed = across.tocsr()[:, :count] + to_current * np.array([x.per_amp for x in feeder.sensors])[:, None]
    return sparse.vstack([at_points, sensed], format="csr")


def readings(feeder: Feeder, flow: Flow) -> np.ndarray:
    """(J, T): what each regulator's control measures, as a share of its set point."""
    found = [
        x.per_volt * (flow.node_v[x.leg[0]] - flow.node_v[x.leg[1]]) + x.per_amp * flow.current_a[x.conductor]
        for x in feeder.sensors
    ]
    return abs(np.reshape(found, (len(found), len(flow.converged))))


def median_step(flow: Flow) -> int:
    """The step of median total load."""
    return int(np.argsort(flow.load_kva.real.sum(axis=0), kind="stable")[len(flow.converged) // 2])


class Unloaded:
    """A feeder's factorised network, with these taps and capacitors and no load. Any fleet can use it."""

    def __init__(self, feeder: Feeder, controlled: Mapping[str, Primitive]) -> None:
        self._feeder, self.elements = feeder, {**feeder.network.elements, **controlled}
        self.factors = admittance.factorise(self.elements.values(), len(feeder.nodes.names))
        self.node_v = self.factors.solve(feeder.network.source_a)

    @cached_property
    def to_current(self) -> sparse.csr_array:
        """(C, n): the current in each rated conductor, per volt at each node."""
        return admittance.current_matrix(self.elements, self._feeder.conductors, len(self.node_v))


def lindistflow(
    grid: Grid,
    network: Unloaded,
    currents: bool = False,
    buses: ThreePhaseBuses | None = None,
    losses: bool = False,
) -> Sensitivity:
    """r + jx = 2·conj(V_k)·Z_kj / conj(V_j) / base_k², with no-load V."""
    feeder, sites, node_v = grid.feeder, len(grid.sites.names), network.node_v
    measured = read_out(grid, network.elements)
    drawn_a = sparse.csc_array(amps_drawn_per_kw(grid, np.append(node_v, 0)))
    twice_v = 2 * (measured @ node_v).conj()[:, None]
    r, x = np.empty((2, measured.shape[0], sites))
    amps = np.empty((len(feeder.conductors.element), sites), complex) if currents else None
    unbalance = np.empty((len(buses.names), sites), complex) if buses else None
    lost = np.empty((sites, sites), complex) if losses else None
    for start in range(0, sites, _BLOCK):
        block = slice(start, start + _BLOCK)
        drop_v = network.factors.solve(drawn_a[:, block].toarray())
        response = twice_v * (measured @ drop_v)
        r[:, block], x[:, block] = response.real, response.imag
        if amps is not None:
            amps[:, block] = -(network.to_current @ drop_v)
        if buses and unbalance is not None:
            unbalance[:, block] = -buses.sequences(drop_v)[1] / buses.sequences(node_v[:, None])[0]
        if lost is not None:
            lost[:, block] = drawn_a.conj().T @ drop_v / 1000
    return Sensitivity(r, x, amps, unbalance, None if lost is None else (lost + lost.conj().T) / 2)


def amps_drawn_per_kw(grid: Grid, node_v: np.ndarray) -> sparse.csr_array:
    """(n, S): the current that leaves each node for 1 kW at each site."""
    legs = grid.sites.legs
    per_leg = sparse.diags_array(1000 / legs.across(node_v).conj())
    return legs.incidence(len(node_v) - 1).T @ per_leg @ grid.sites.share
