"""A converted network against pandapower's own power flows."""

import numpy as np

from feeders.model import GROUND, Feeder, Leg, bus_of
from feeders.opendss.loader import locate
from feeders.opendss.plain import telling_steps
from feeders.opendss.powerflow import Flow
from feeders.opendss.series import Grid
from feeders.pandapower import network
from feeders.pandapower.network import Network, quietly, read_network

AGREEMENT_PU, AS_GIVEN_PU = 5e-4, 1e-3


def _cells(feeder: Feeder, net: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Our node, and pandapower's bus and phase, for every phase of the network's own buses."""
    known = set(map(str, net.bus.index))
    cells = [
        (i, *map(int, name.split("."))) for i, name in enumerate(feeder.nodes.names) if bus_of(name) in known
    ]
    ours, buses, phases = np.array(cells, int).T
    return ours, buses, phases


def _base_v(net: Network, buses: np.ndarray) -> np.ndarray:
    return np.asarray(1000 * net.bus.vn_kv[buses] / np.sqrt(3))


def as_given(source: str, feeder: Feeder) -> float | None:
    """The largest difference in p.u. at nominal load from `runpp` on the user's network, untouched.

    That flow is balanced, so it is our positive sequence that is compared.
    """
    import pandapower

    net = network.as_given(locate(source))
    try:
        with quietly():
            pandapower.runpp(net, numba=False)
    except pandapower.LoadflowNotConverged:
        return None
    if feeder.base_case_v is None:
        return None
    ours, buses, phases = _cells(feeder, net)
    turned = feeder.base_case_v[ours] / _base_v(net, buses) * np.exp(2j * np.pi / 3 * (phases - 1))
    positive = np.zeros(len(net.bus), complex)
    np.add.at(positive, net.bus.index.get_indexer(buses), turned * feeder.nodes.live[ours] / 3)
    compared = net.bus.index.isin([*buses, *(x for table in network.DEVICES for x in net[table].bus)])
    difference = abs(abs(positive) - net.res_bus.vm_pu[net.bus.index].fillna(0).to_numpy())[compared].max()
    # Unbalance itself costs the positive sequence something, of the order of its square.
    unbalanced = abs(turned - positive[net.bus.index.get_indexer(buses)])[feeder.nodes.live[ours]].max()
    return float(max(difference - unbalanced**2, 0))


def compare(source: str, grid: Grid, flow: Flow, site_kva: np.ndarray) -> tuple[str, int, float | None]:
    """The method, the number of steps compared, and the largest difference at any bus and phase in p.u.

    If there is no comparison, the difference is None and the method says why.
    """
    import pandapower

    net, nodes = read_network(locate(source))[0], grid.feeder.nodes
    if others := set(net.trafo.vector_group) - {"Dyn", "YNyn", "Yzn"}:
        return f"its three-phase flow has no {min(others)} transformer", 0, None
    if not flow.converged.any():
        return "no step of the replay converged", 0, None
    net.load = net.load[:0]
    # As in the conversion. pandapower's own Yzn has no path for zero sequence but its magnetising branch.
    zigzag = net.trafo.vector_group == "Yzn"
    net.trafo.loc[zigzag, ["vector_group", "mag0_percent"]] = "Dyn", network.NO_MAGNETISING_PERCENT
    ours, buses, phases = (x[nodes.live[_cells(grid.feeder, net)[0]]] for x in _cells(grid.feeder, net))
    v_pu, differences = abs(flow.node_v[ours]) / _base_v(net, buses)[:, None], []
    for step in telling_steps(v_pu, flow.converged, 3):
        with quietly():
            _set_loads(net, grid, _drawn_kva(grid, flow, site_kva, step))
            try:
                pandapower.runpp_3ph(net, numba=False, max_iteration=100)
            except Exception as error:  # it raises many kinds, for networks that it cannot solve
                return f"its three-phase flow failed ({type(error).__name__})", 0, None
        theirs = net.res_bus_3ph.loc[buses, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy(float)
        differences.append(abs(theirs[np.arange(len(ours)), phases - 1] - v_pu[:, step]).max())
    if np.isnan(differences).any():  # which pandapower calls converged
        return "its three-phase flow gave no numbers", 0, None
    return "runpp_3ph", len(differences), float(max(differences))


def _drawn_kva(grid: Grid, flow: Flow, site_kva: np.ndarray, step: int) -> list[tuple[Leg, complex]]:
    """Each leg's power. pandapower's three-phase loads ignore voltage, so they get it from the replay."""
    legs, live = grid.sites.legs, grid.feeder.nodes.live
    drawn = list(
        zip(zip(legs.plus, legs.minus, strict=True), grid.sites.share @ site_kva[:, step], strict=True)
    )
    for load, kva in zip(grid.feeder.loads, flow.load_kva[:, step], strict=True):
        drawn += [(leg, kva / len(load.legs)) for leg in load.legs if live[leg[0]]]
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
