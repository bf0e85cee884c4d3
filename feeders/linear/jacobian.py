"""The response at an operating point. Unlike LinDistFlow it knows that loads draw more as voltage sags."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feeders.linear import admittance
from feeders.linear.sensitivity import amps_drawn_per_kw, read_out
from feeders.opendss.powerflow import Flow
from feeders.opendss.series import Grid
from feeders.points import incidence, is_energised


class Jacobian:
    """Of one grid's power flow, about any of its solved steps."""

    def __init__(self, grid: Grid) -> None:
        feeder, chargers, self._grid = grid.feeder, grid.sites.legs, grid
        self._count, elements = len(feeder.nodes.names), feeder.network.elements
        self._controlled = {name: elements[name] for name in feeder.controlled}
        self._fixed = admittance.assemble(
            (x for k, x in elements.items() if k not in self._controlled), self._count
        )
        self._sources = admittance.assemble(
            (x for k, x in elements.items() if k.startswith("vsource.")), self._count
        )
        owned = [
            (i, *leg) for i, x in enumerate(feeder.loads) for leg in x.legs if is_energised(feeder.nodes, leg)
        ]
        self._owner, plus, minus = np.array(owned, int).reshape(-1, 3).T
        self._legs = incidence(np.append(plus, chargers.plus), np.append(minus, chargers.minus), self._count)
        models = [(x.leg_v, *x.range_pu, *x.voltage_exponents) for x in feeder.loads]
        self._models = np.array(models).reshape(-1, 6)[self._owner].T

    def slopes(self, flow: Flow, step: int, site_kva: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(m, S) r + jx of those rows of `read_out`, in a step in which the sites draw (S,) power."""
        elements = self._grid.feeder.network.elements | flow.controlled[step]
        return self._falls(flow, step, site_kva, read_out(self._grid, elements)[rows])

    def amps_per_kw(self, flow: Flow, step: int, site_kva: np.ndarray, conductors: np.ndarray) -> np.ndarray:
        """(m, S): as LinDistFlow's, and exact for the size of those conductors' currents."""
        feeder = self._grid.feeder
        elements = feeder.network.elements | flow.controlled[step]
        to_current = admittance.current_matrix(elements, feeder.conductors, self._count, conductors.tolist())
        return self._falls(flow, step, site_kva, to_current) / (
            -2 * flow.current_a[conductors, step, None].conj()
        )

    def marginal_losses(self, flow: Flow, step: int, site_kva: np.ndarray) -> np.ndarray:
        """(S,): the kW that the network loses per kW (real) and per kvar (imaginary).

        Its losses are Re(Vᴴ·Y·V).
        """
        controlled = admittance.assemble((self._controlled | flow.controlled[step]).values(), self._count)
        y, node_v = self._fixed - self._sources + controlled, flow.node_v[:-1, step]
        return -self._response(flow, step, site_kva, ((y + y.conj().T) @ node_v)[:, None])[0] / 1000

    def _falls(self, flow: Flow, step: int, site_kva: np.ndarray, measured: sparse.csr_array) -> np.ndarray:
        """(m, S): the fall in |measured·V|², per kW (real) and per kvar (imaginary)."""
        wanted = (measured.conj() * (2 * measured @ flow.node_v[:-1, step])[:, None]).T.toarray()
        return self._response(flow, step, site_kva, wanted)

    def _response(self, flow: Flow, step: int, site_kva: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """(m, S): the fall in Re(wantedᴴ·V), for (n, m) `wanted`."""
        grid, count, node_v = self._grid, self._count, flow.node_v[:, step]
        controlled = self._controlled | flow.controlled[step]
        shared_kva = flow.load_kva[self._owner, step] / np.bincount(self._owner)[self._owner]
        direct, mirrored = self._devices(node_v, 1000 * np.append(shared_kva, grid.sites.share @ site_kva))
        direct = direct + admittance.anchored(self._fixed + admittance.assemble(controlled.values(), count))
        # direct·ΔV + mirrored·conj(ΔV) = −ΔI, in real and imaginary parts
        plus, minus = direct + mirrored, direct - mirrored
        jacobian = sparse.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csr")
        adjoint = splu(jacobian.T, relax=1, panel_size=1).solve(np.vstack([wanted.real, wanted.imag]))
        return (amps_drawn_per_kw(grid, node_v).T @ (adjoint[:count] - 1j * adjoint[count:])).T

    def _exponents(self, leg_v: np.ndarray) -> np.ndarray:
        """(2, legs): the powers of voltage that the loads' P and Q go with just now.

        Outside its range OpenDSS makes a load an impedance, and from Vminpu to Vlowpu its current falls
        linearly.
        """
        rated_v, low, least, most, *own = self._models
        v_pu = leg_v / rated_v
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = (least ** (np.array(own) - 1) - low) / (least - low)
            falling = 1 + slope * v_pu / (low + slope * (v_pu - low))
        return np.select([(v_pu <= low) | (v_pu > most), v_pu <= least], [2.0, falling], own)

    def _devices(self, node_v: np.ndarray, power_va: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The change in drawn current per ΔV and per conj(ΔV), from I = conj(S(|V|) / V)."""
        v = self._legs @ node_v[:-1]
        alpha, beta = np.pad(
            self._exponents(abs(v[: len(self._owner)])), ((0, 0), (0, len(v) - len(self._owner)))
        )
        v = np.where(abs(v) > 1, v, np.inf)  # a switch has cut the leg off
        half_slope = (alpha * power_va.real - 1j * beta * power_va.imag) / 2
        direct, mirrored = half_slope / abs(v) ** 2, (half_slope - power_va.conj()) * (1 / v.conj()) ** 2
        return (
            self._legs.T @ sparse.diags_array(direct) @ self._legs,
            self._legs.T @ sparse.diags_array(mirrored) @ self._legs,
        )
