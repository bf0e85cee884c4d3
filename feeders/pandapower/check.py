"""A replay on a converted network, against pandapower's own three-phase power flow."""

import numpy as np

from feeders.model import GROUND, Leg, bus_of
from feeders.opendss.loader import locate
from feeders.opendss.powerflow import Flow, Grid
from feeders.pandapower.conversion import zip_shares
from feeders.pandapower.network import Network, quietly, read_network

AGREEMENT_PU = 5e-4
_STEPS = 3  # besides those of the highest and lowest voltage


def compare(
    source: str, grid: Grid, flow: Flow, p_kw: np.ndarray, q_kvar: np.ndarray
) -> tuple[str, int, float | None]:
    """The method, the number of steps compared, and the largest difference at any bus and phase in p.u.

    If there is no comparison, the difference is None and the method says why.
    """
    import pandapower

    net, nodes = read_network(locate(source))[0], grid.feeder.nodes
    if others := set(net.trafo.vector_group) - {"Dyn", "YNyn", "Yzn"}:
        return f"its three-phase flow has no {min(others)} transformer", 0, None
    if not flow.converged.any():
        return "no step of the replay converged", 0, None
    shares = {f"load_{x.Index}": zip_shares(x) for x in net.load.itertuples()}
    net.load = net.load[:0]
    cells = [(i, name) for i, name in enumerate(nodes.names) if nodes.live[i] and bus_of(name).isdigit()]
    ours = np.array([i for i, _ in cells])
    buses, phases = np.array([name.split(".") for _, name in cells], int).T
    v_pu, differences = abs(flow.node_v[ours]) / nodes.base_v[ours, None], []
    for step in _telling_steps(v_pu, flow.converged):
        with quietly():
            _set_loads(net, grid, _drawn_kva(grid, flow, p_kw + 1j * q_kvar, shares, step))
            try:
                pandapower.runpp_3ph(net, numba=False, max_iteration=100)
            except Exception as error:  # it raises many kinds, for networks that it cannot solve
                return f"its three-phase flow failed ({type(error).__name__})", 0, None
        theirs = net.res_bus_3ph.loc[buses, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy(float)
        differences.append(abs(theirs[np.arange(len(ours)), phases - 1] - v_pu[:, step]).max())
    if np.isnan(differences).any():  # which pandapower calls converged
        return "its three-phase flow gave no numbers", 0, None
    return "runpp_3ph", len(differences), float(max(differences))


def _telling_steps(v_pu: np.ndarray, converged: np.ndarray) -> list[int]:
    solved = np.flatnonzero(converged)
    extremes = [v_pu[:, solved].min(axis=0).argmin(), v_pu[:, solved].max(axis=0).argmax()]
    return np.unique(solved[[*extremes, *np.linspace(0, len(solved) - 1, _STEPS, dtype=int)]]).tolist()


def _drawn_kva(
    grid: Grid, flow: Flow, site_kva: np.ndarray, shares: dict[str, list[float]], step: int
) -> list[tuple[Leg, complex]]:
    """Each leg's power. pandapower's three-phase loads ignore voltage, so they get it from the replay."""
    legs, nodes, node_v = grid.sites.legs, grid.feeder.nodes, flow.node_v[:, step]
    drawn = list(
        zip(zip(legs.plus, legs.minus, strict=True), grid.sites.share @ site_kva[:, step], strict=True)
    )
    for load, p, q in zip(
        grid.feeder.loads, grid.demand.p_kw[:, step], grid.demand.q_kvar[:, step], strict=True
    ):
        terms = np.reshape(shares.get(load.name, [0, 0, 1] * 2), (2, 3))
        for plus, minus in (leg for leg in load.legs if nodes.live[leg[0]]):
            v_pu = abs(node_v[plus] - node_v[minus]) / nodes.base_v[plus] / (1 if minus == GROUND else 3**0.5)
            by_p, by_q = terms @ [v_pu**2, v_pu, 1]
            drawn.append(((plus, minus), complex(p * by_p, q * by_q) / len(load.legs)))
    return drawn


def _set_loads(net: Network, grid: Grid, drawn: list[tuple[Leg, complex]]) -> None:
    import pandas as pd

    rows, names = [], grid.feeder.nodes.names
    for (plus, minus), kva in drawn:
        bus, phase = map(int, names[plus].split("."))
        if minus != GROUND and (other := int(names[minus].split(".")[1])) != phase % 3 + 1:
            phase = other  # pandapower names a delta leg for its leading phase
        mva = {x: kva / 1000 * (x == "abc"[phase - 1]) for x in "abc"}
        powers = {f"p_{x}_mw": s.real for x, s in mva.items()} | {
            f"q_{x}_mvar": s.imag for x, s in mva.items()
        }
        rows.append({"bus": bus, "type": "wye" if minus == GROUND else "delta", **powers})
    net.asymmetric_load = pd.DataFrame(rows).assign(scaling=1.0, in_service=True)
