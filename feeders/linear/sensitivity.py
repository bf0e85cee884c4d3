"""How voltages and currents respond to the power drawn at EV sites.

Only the columns of the impedance matrix that belong to sites are ever solved for.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from feeders.linear import admittance
from feeders.opendss.powerflow import Flow, Grid, prepared, solve_step
from feeders.points import is_energised, points_across

_BLOCK = 128  # right-hand sides solved at once


@dataclass(frozen=True)
class Sensitivity:
    """LinDistFlow: v² = baseline² − r·P − x·Q, and I = baseline + amps_per_kw·(P − jQ)."""

    r: np.ndarray  # (K, S) p.u.² per kW
    x: np.ndarray  # (K, S) p.u.² per kvar
    amps_per_kw: np.ndarray | None  # (C, S) complex


def lindistflow(grid: Grid, baseline: Flow, currents: bool = False) -> Sensitivity:
    """r + jx = 2·conj(V_k)·Z_kj / conj(V_j) / base_k², with no-load phasors V."""
    feeder, points, sites, count = grid.feeder, grid.points, grid.sites, len(grid.feeder.nodes.names)
    elements, factors, node_v = unloaded(grid, baseline)
    drawn_a = sparse.csc_array(amps_drawn_per_kw(grid, node_v))
    read_out = sparse.diags_array(2 * points.across(node_v).conj() / points.base_v**2) @ points.incidence(
        count
    )
    to_current = admittance.current_matrix(elements, feeder.conductors, count) if currents else None
    r, x = np.empty((2, len(points.names), len(sites.names)))
    amps = np.empty((len(feeder.conductors.element), len(sites.names)), complex) if currents else None
    for start in range(0, len(sites.names), _BLOCK):
        block = slice(start, start + _BLOCK)
        drop_v = factors.solve(drawn_a[:, block].toarray())
        response = read_out @ drop_v
        r[:, block], x[:, block] = response.real, response.imag
        if amps is not None:
            amps[:, block] = -(to_current @ drop_v)
    return Sensitivity(r, x, amps)


def unloaded(grid: Grid, baseline: Flow) -> tuple[dict[str, admittance.Primitive], SuperLU, np.ndarray]:
    """The network, its factors and its no-load voltages, with the controls of the step of median load."""
    idle, step = np.zeros((len(grid.sites.names), grid.clock.steps)), grid.demand.median_step
    with prepared(grid, idle, idle, baseline.controls) as engine:
        solve_step(engine, grid, step, baseline.controls)
        order = admittance.engine_order(engine, grid.feeder.nodes.index)
        elements = admittance.primitives(engine, order)
        factors = admittance.factorise(elements.values(), len(grid.feeder.nodes.names))
        return elements, factors, admittance.no_load_voltage(engine, order, factors)


def amps_drawn_per_kw(grid: Grid, node_v: np.ndarray) -> sparse.csr_array:
    """(n, S): the current that leaves each node for 1 kW at each site."""
    legs = grid.sites.legs
    per_leg = sparse.diags_array(1000 / legs.across(node_v).conj())
    return legs.incidence(len(node_v) - 1).T @ per_leg @ grid.sites.share


def at_operating_point(
    grid: Grid, flow: Flow, p_kw: np.ndarray, q_kvar: np.ndarray, point: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """r and x (m, S) of m (point, step) pairs, from the power flow's Jacobian at `flow`.

    Unlike LinDistFlow this knows that loads and chargers draw more current as the voltage sags.
    """
    count = len(grid.feeder.nodes.names)
    r, x = np.empty((2, len(point), len(grid.sites.names)))
    incidence = grid.points.incidence(count)
    devices = _Devices(grid, p_kw, q_kvar)
    with prepared(grid, p_kw, q_kvar, flow.controls) as engine:
        order, elements = admittance.engine_order(engine, grid.feeder.nodes.index), None
        for t in np.unique(step).tolist():
            solve_step(engine, grid, t, flow.controls)
            elements = elements or admittance.primitives(engine, order)
            for name in _controlled(grid):
                engine.Circuit.SetActiveElement(name)
                elements[name] = admittance.active_primitive(engine, order)
            node_v, rows = flow.node_v[:, t], np.flatnonzero(step == t)
            direct, mirrored = devices.linearised(node_v, t)
            direct = direct + admittance.anchored(admittance.assemble(elements.values(), count))
            # direct·ΔV + mirrored·conj(ΔV) = −ΔI, in real and imaginary parts
            plus, minus = direct + mirrored, direct - mirrored
            jacobian = sparse.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csc")
            gradient = (2 * grid.points.across(node_v) / grid.points.base_v**2)[point[rows]]
            wanted = incidence[point[rows]].T.toarray() * gradient
            adjoint = splu(jacobian).solve(np.vstack([wanted.real, wanted.imag]), trans="T")
            response = (amps_drawn_per_kw(grid, node_v).T @ (adjoint[:count] - 1j * adjoint[count:])).T
            r[rows], x[rows] = response.real, response.imag
    return r, x


def _controlled(grid: Grid) -> list[str]:
    transformers = [f"transformer.{name}" for name, _ in grid.feeder.regulators]
    return transformers + [f"capacitor.{name}" for name in grid.feeder.switched_capacitors]


class _Devices:
    """The legs of loads and chargers, with the power that each draws and how it varies with voltage."""

    def __init__(self, grid: Grid, p_kw: np.ndarray, q_kvar: np.ndarray) -> None:
        nodes, loads = grid.feeder.nodes, grid.feeder.loads
        owned = [(i, leg) for i, load in enumerate(loads) for leg in load.legs if is_energised(nodes, leg)]
        pairs = points_across(nodes, [leg for _, leg in owned])
        row = {
            frozenset(leg): k
            for k, leg in enumerate(zip(pairs.plus.tolist(), pairs.minus.tolist(), strict=True))
        }
        owner, pair = np.array([(i, row[frozenset(leg)]) for i, leg in owned], int).reshape(-1, 2).T
        leg_count = np.array([len(load.legs) for load in loads], int)[owner, None]
        count, chargers = len(nodes.names), grid.sites.legs
        self.incidence = sparse.vstack([pairs.incidence(count)[pair], chargers.incidence(count)]).tocsr()
        self.base_v = np.concatenate([pairs.base_v[pair], chargers.base_v])
        load_kva = (grid.demand.p_kw + 1j * grid.demand.q_kvar)[owner] / leg_count
        self.power_va = 1000 * np.vstack([load_kva, grid.sites.share @ (p_kw + 1j * q_kvar)])
        exponents = np.array([load.voltage_exponents for load in loads]).reshape(-1, 2)[owner]
        self.exponents = np.vstack([exponents, np.zeros((len(chargers.names), 2))]).T

    def linearised(self, node_v: np.ndarray, step: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The change in drawn current per ΔV and per conj(ΔV), from I = conj(S(|V|) / V)."""
        v = self.incidence @ node_v[:-1]
        alpha, beta = self.exponents
        p = self.power_va[:, step].real * (abs(v) / self.base_v) ** alpha
        q = self.power_va[:, step].imag * (abs(v) / self.base_v) ** beta
        half_slope = (alpha * p - 1j * beta * q) / 2
        direct, mirrored = half_slope / abs(v) ** 2, (half_slope - (p - 1j * q)) / v.conj() ** 2
        return (
            self.incidence.T @ sparse.diags_array(direct) @ self.incidence,
            self.incidence.T @ sparse.diags_array(mirrored) @ self.incidence,
        )
