"""A completed pandapower network, written as an OpenDSS circuit.

A bus keeps its index as its name. An element is named for its table and index, as in `load_7`.
"""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

import networkx as nx

from feeders.errors import FeederError
from feeders.opendss.script import Command, Script
from feeders.pandapower.network import DEVICES, Network, filled, read_network

_SHORT_PU = 1e-8  # on 1 MVA: an impedance that stands for none
_VOLTAGE_FACTOR = 1.1  # pandapower's c, between short-circuit power and impedance
_ANY_VOLTAGE = "vminpu=0.5 vmaxpu=1.5"

Row = Any
"""One element, as `itertuples` gives it."""


def convert(place: str) -> Script:
    """The script for a .json file or `pandapower:<name>`."""
    net, notes = read_network(place)
    parts = (
        _sources(net),
        _lines(net),
        _switches(net),
        _transformers(net, notes),
        _shunts(net),
        _devices(net),
    )
    texts = [f"Set DefaultBaseFrequency={net.f_hz:g}", *(text for part in parts for text in part)]
    if unknown := next((x for x in texts if re.search(r"[=\[ ]-?(nan|inf)\b", x)), None):
        raise FeederError(f"{place}: {unknown.split()[1]} has a missing value. Fill in its row of the table.")
    wired = set(re.findall(r"(?:bus[12]=|buses=\[(?:(\d+) )?)(\d*)", " ".join(texts)))
    texts += _buses(net, {int(bus) for pair in wired for bus in pair if bus})
    commands = [Command(text, place) for text in texts]
    return Script(commands, notes=notes)


def _pair(z: complex) -> str:
    return f"[{z.real:.12g} {z.imag:.12g}]"


def _short_ohm(kv: float) -> complex:
    return 1j * _SHORT_PU * kv**2


def _sources(net: Network) -> Iterator[str]:
    """As in pandapower, the positive sequence is stiff, and the others have the short-circuit impedance."""
    for number, x in enumerate(net.ext_grid.itertuples()):
        kv = net.bus.vn_kv[x.bus]
        reactance = max(_VOLTAGE_FACTOR / x.s_sc_max_mva, _SHORT_PU) * kv**2 / math.hypot(1, x.rx_max)
        z2, z0 = reactance * (x.rx_max + 1j), reactance * x.x0x_max * (x.r0x0_max + 1j)
        name = f"Vsource.ext_grid_{x.Index}" if number else "Circuit." + re.sub(r"\W", "_", str(net.name))
        yield (
            f"New {name} bus1={x.bus} basekv={kv} pu={x.vm_pu} angle={x.va_degree} "
            f"Z1={_pair(_short_ohm(kv))} Z0={_pair(z0)} Z2={_pair(z2)}"
        )


def _open_ends(net: Network, kind: str) -> set[tuple[int, int]]:
    """Element and bus of each open switch of one kind."""
    opened = net.switch[(net.switch.et == kind) & ~net.switch.closed.astype(bool)]
    return set(zip(opened.element, opened.bus, strict=True))


def _lines(net: Network) -> Iterator[str]:
    opened = _open_ends(net, "l")
    for x in net.line.itertuples():
        ends = [f"line_{x.Index}_open" if (x.Index, bus) in opened else bus for bus in (x.from_bus, x.to_bus)]
        km, short = x.length_km / x.parallel, _short_ohm(net.bus.vn_kv[x.from_bus])
        z1 = km * complex(x.r_ohm_per_km, x.x_ohm_per_km) or short
        z0 = km * complex(x.r0_ohm_per_km, x.x0_ohm_per_km) or short
        c1, c0 = (c * x.length_km * x.parallel for c in (x.c_nf_per_km, x.c0_nf_per_km))
        if ends[0] != ends[1]:
            yield _line(f"line_{x.Index}", ends, z1, z0, 1000 * x.max_i_ka * x.df * x.parallel, c1, c0)


def _line(
    name: str, ends: list[Any], z1: complex, z0: complex, amps: float, c1: float = 0, c0: float = 0
) -> str:
    return (
        f"New Line.{name} bus1={ends[0]} bus2={ends[1]} length=1 r1={z1.real:.12g} x1={z1.imag:.12g} "
        f"r0={z0.real:.12g} x0={z0.imag:.12g} c1={c1:.12g} c0={c0:.12g} "
        f"normamps={amps if math.isfinite(amps) else 0:.12g}"
    )


def _couplers(net: Network) -> Any:
    return net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool)]


def _switches(net: Network) -> Iterator[str]:
    closed = _couplers(net)
    for x in closed.assign(z_ohm=filled(closed, "z_ohm"), in_ka=filled(closed, "in_ka")).itertuples():
        z = x.z_ohm * (2 + 1j) / math.sqrt(5) or _short_ohm(net.bus.vn_kv[x.bus])  # pandapower's R/X of 2
        yield _line(f"switch_{x.Index}", [x.bus, x.element], z, z, 1000 * x.in_ka)


def _working_transformers(net: Network) -> Any:
    return net.trafo.drop({element for element, _ in _open_ends(net, "t")})


def _transformers(net: Network, notes: list[str]) -> Iterator[str]:
    table = _working_transformers(net)
    zeros = {
        name: filled(table, name) for name in ("shift_degree", "rn_ohm", "xn_ohm", "pfe_kw", "i0_percent")
    }
    turned = []
    for x in table.assign(**zeros).itertuples():
        conns = [
            "wye" if x.vector_group.startswith("YN") else "delta",
            "wye" if x.vector_group[-1] == "n" else "delta",
        ]
        taps = [1, x.ratio] if str(x.tap_side) == "lv" else [x.ratio, 1]
        # Windings give 0° or ±30°, and passing the phases on by one place gives 120° more.
        clock = round(x.shift_degree / 30) % 12
        own = 0 if conns[0] == conns[1] else -1 if clock % 4 == 3 else 1
        places, rest = divmod(clock - own, 4)
        turned += [str(x.Index)] if rest else []
        nodes = ".".join(str((i - places) % 3 + 1) for i in range(3))
        earthing = list(_zero_sequence(x, taps[1] * x.vn_lv_kv)) if conns[1] == "wye" else []
        kva, loss = 1000 * x.sn_mva * x.parallel, x.pfe_kw / x.sn_mva / 10
        yield (
            f"New Transformer.trafo_{x.Index} phases=3 windings=2 "
            f"buses=[{x.hv_bus} {f'trafo_{x.Index}_winding' if earthing else x.lv_bus}.{nodes}] "
            f"conns=[{' '.join(conns)}] kVs=[{x.vn_hv_kv} {x.vn_lv_kv}] kVAs=[{kva} {kva}] "
            f"taps=[{taps[0]} {taps[1]}] %loadloss={x.vkr_percent} "
            f"xhl={_leakage(x.vk_percent, x.vkr_percent).imag} "
            f"%noloadloss={loss} %imag={_leakage(x.i0_percent, loss).imag} "
            f"leadlag={'lead' if own < 0 else 'lag'} normhkva={kva * x.df}"
        )
        yield from earthing
    if turned:
        notes.append(
            f"Assumed: trafo {', '.join(turned[:5])} shifts the phases by what its vector group allows, "
            "not by its shift_degree. In a radial network that changes no magnitude under balanced load."
        )


def _leakage(size: float, real: float) -> complex:
    return complex(real, math.sqrt(max(size**2 - real**2, 0)))


def _zero_sequence(x: Row, kv: float) -> Iterator[str]:
    """Reactors after the winding that only zero-sequence current feels. With it they form pandapower's T."""
    ohm = kv**2 / x.sn_mva / x.parallel / 100
    z1 = ohm * _leakage(x.vk_percent, x.vkr_percent)
    z0 = ohm * _leakage(x.vk0_percent, x.vkr0_percent) + 3 * complex(x.rn_ohm, x.xn_ohm)
    core = ohm * x.vk0_percent * x.mag0_percent / 100 * (x.mag0_rx + 1j) / math.hypot(1, x.mag0_rx)
    magnetised = x.vector_group != "Yzn" and 0 < abs(core) < 1e4 * abs(z0)
    if not magnetised and abs(z0 - z1) < 1e-6 * abs(z1):
        return
    name, short = f"trafo_{x.Index}", _short_ohm(kv)
    parts = [
        ("hv", f"bus1={name}_winding bus2={name}_core", short, x.si0_hv_partial * z0 - z1 + short),
        ("lv", f"bus1={name}_core bus2={x.lv_bus}", short, (1 - x.si0_hv_partial) * z0 + short),
        *([("core", f"bus1={name}_core", 1e6j * abs(z1), core)] if magnetised else []),
    ]
    for part, buses, positive, zero in parts:
        # As matrices, since OpenDSS converts a reactor's sequence impedances with only six digits.
        own, mutual = complex(zero + 2 * positive) / 3, complex(zero - positive) / 3
        matrices = f"rmatrix={_cyclic(own.real, mutual.real)} xmatrix={_cyclic(own.imag, mutual.imag)}"
        yield f"New Reactor.{name}_{part} {buses} {matrices}"


def _cyclic(own: float, mutual: float) -> str:
    return f"[{own} | {mutual} {own} | {mutual} {mutual} {own}]"


def _shunts(net: Network) -> Iterator[str]:
    rated_kv = filled(net.shunt, "vn_kv", net.bus.vn_kv[net.shunt.bus].to_numpy())
    for x in net.shunt.assign(vn_kv=rated_kv).itertuples():
        if drawn := x.step * complex(x.p_mw, -x.q_mvar):
            yield f"New Reactor.shunt_{x.Index} bus1={x.bus} conn=delta Z={_pair(3 * x.vn_kv**2 / drawn)}"


def _earthed_buses(net: Network) -> set[Any]:
    trafo, couplers = _working_transformers(net), _couplers(net)
    graph = nx.Graph(list(zip(net.line.from_bus, net.line.to_bus, strict=True)))
    graph.add_edges_from(zip(couplers.bus, couplers.element, strict=True))
    starred = [x.lv_bus for x in trafo.itertuples() if x.vector_group[-1] == "n"]
    graph.add_edges_from(("earth", bus) for bus in (*net.ext_grid.bus, *starred))
    return nx.node_connected_component(graph, "earth")


def _devices(net: Network) -> Iterator[str]:
    """An asymmetric device becomes one for each phase that it uses."""
    earthed = _earthed_buses(net)
    for table in DEVICES:
        kind = "Load" if table.endswith("load") else "Generator"
        for x in net[table].itertuples():
            kv, delta = net.bus.vn_kv[x.bus], x.type == "delta" or x.bus not in earthed
            conn, model = "delta" if delta else "wye", _load_model(x) if kind == "Load" else "model=1"
            if table.startswith("asymmetric"):
                powers = [complex(getattr(x, f"p_{p}_mw"), getattr(x, f"q_{p}_mvar")) for p in "abc"]
                legs = {
                    f"_{'abc'[i]} bus1={x.bus}.{i + 1}.{(i + 1) % 3 + 1 if delta else 0} phases=1 "
                    f"kv={kv if delta else kv / math.sqrt(3)}": mva
                    for i, mva in enumerate(powers)
                    if mva or not any(powers)
                }
            else:
                legs = {f" bus1={x.bus} phases=3 kv={kv}": complex(x.p_mw, x.q_mvar)}
            for leg, mva in legs.items():
                kva = 1000 * x.scaling * mva
                yield (
                    f"New {kind}.{table}_{x.Index}{leg} conn={conn} kW={kva.real:.12g} kvar={kva.imag:.12g} "
                    f"{model} {_ANY_VOLTAGE}"
                )


def _zip_shares(load: Row) -> list[float]:
    """The parts of P, then of Q, that are constant impedance, current and power."""
    z_p, i_p, z_q, i_q = (getattr(load, f"const_{x}_percent", 0) / 100 for x in ("z_p", "i_p", "z_q", "i_q"))
    return [z_p, i_p, 1 - z_p - i_p, z_q, i_q, 1 - z_q - i_q]


def _load_model(load: Row) -> str:
    shares = _zip_shares(load)
    return "model=1" if shares[2] == shares[5] == 1 else f"model=8 zipv=[{' '.join(map(str, shares))} 0]"


def _buses(net: Network, wired: set[int]) -> Iterator[str]:
    yield f"Set VoltageBases=[{' '.join(map(str, sorted(set(net.bus.vn_kv))))}]"
    yield "CalcVoltageBases"
    for x in net.bus.loc[sorted(wired)].itertuples():
        yield f"SetkVBase bus={x.Index} kVLL={x.vn_kv}"
        if isinstance(geo := getattr(x, "geo", None), str) and (found := _position(geo)):
            yield f"SetBusXY bus={x.Index} x={found[0]} y={found[1]}"


def _position(geo: str) -> tuple[float, float] | None:
    try:
        x, y = map(float, json.loads(geo)["coordinates"][:2])
    except (ValueError, TypeError, KeyError):
        return None
    return (x, y) if math.isfinite(x + y) else None
