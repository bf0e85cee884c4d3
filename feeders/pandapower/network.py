"""A pandapower network, read and completed: what it lacks is assumed aloud, and what we lack is refused."""

import copy
import functools
import inspect
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from feeders.errors import FeederError
from feeders.opendss.script import MAX_FILE_BYTES, decode

Network = Any
"""A pandapowerNet."""

DEVICES = ("load", "asymmetric_load", "sgen", "asymmetric_sgen")
_CONVERTED = {"bus", "ext_grid", "line", "trafo", "switch", "shunt", "gen", "storage", "controller", *DEVICES}
_VECTOR_GROUPS = ("Dyn", "Yzn", "YNyn", "YNd", "Dd", "Yy")
_STIFF_MVA = 1e9
NO_MAGNETISING_PERCENT = 1e7


@contextmanager
def quietly() -> Iterator[None]:
    """pandapower warns and logs about its own internals."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def as_given(place: str) -> Network:
    """The network in a .json or at `pandapower:<name>`, untouched."""
    with quietly():
        if place.startswith("pandapower:"):
            return copy.deepcopy(_by_name(place.removeprefix("pandapower:")))
        return _file(place)


def read_network(place: str) -> tuple[Network, list[str]]:
    """The network with only what is in service, completed, and the assumptions."""
    net = as_given(place)
    with quietly():
        _refuse_unsupported(_without_idle(copy.deepcopy(net)), place)
        _take_effective_values(net, place)
        net = _without_idle(net)
        steps = (
            _fix_generators,
            _complete_sources,
            _complete_lines,
            _complete_transformers,
            _simplifications,
        )
        notes = [note for step in steps for note in step(net, place)]
    for table in DEVICES:  # pandapower's three-phase flow passes over any other type, such as "PV"
        net[table]["type"] = np.where(net[table]["type"].astype(str) == "delta", "delta", "wye")
    return net, notes


def _take_effective_values(net: Network, place: str) -> None:
    """Let pandapower apply its rules for temperature, taps and the user's options, and read the results."""
    import pandapower
    from pandapower.pypower.idx_brch import BR_R, TAP

    try:
        pandapower.runpp(net, numba=False)
    except Exception as error:  # it raises many kinds. Its model is built even where the flow diverges.
        if net.gen.in_service.any() or not isinstance(error, pandapower.LoadflowNotConverged):
            missing = net.line.index[
                net.line[["length_km", "r_ohm_per_km", "x_ohm_per_km"]].isna().any(axis=1)
            ]
            cause = (
                f"line_{missing[0]} has a missing value"
                if len(missing)
                else f"{type(error).__name__}: {error}"
            )
            raise FeederError(
                f"{place}: pandapower's own power flow fails ({cause}). Mend that first."
            ) from error
    _take_voltage_dependence(net)
    net.user_pf_options = {}  # what they ask for is about to be in the tables
    branch, rows, kv = net._ppc["branch"].real, net._pd2ppc_lookups["branch"], net.bus.vn_kv
    line, trafo = net.line, net.trafo
    if len(line):
        ohm = branch[slice(*rows["line"]), BR_R] * kv[line.from_bus].to_numpy() ** 2 / net.sn_mva
        line["r_ohm_per_km"] = (ohm * line.parallel / line.length_km).where(
            line.length_km > 0, line.r_ohm_per_km
        )
    of_buses = kv[trafo.hv_bus].to_numpy() / kv[trafo.lv_bus].to_numpy()
    turns = branch[slice(*rows.get("trafo", (0, 0))), TAP] * of_buses * trafo.vn_lv_kv / trafo.vn_hv_kv
    trafo["ratio"] = turns.where(trafo.tap_side.astype(str) != "lv", 1 / turns).round(12)


def _take_voltage_dependence(net: Network) -> None:
    """pandapower gives a bus's net power its loads' mean ZIP shares.

    So a generator there becomes a negative load.
    """
    import pandapower
    from pandapower.pypower import idx_bus

    columns = {"z_p": idx_bus.CZD_P, "i_p": idx_bus.CID_P, "z_q": idx_bus.CZD_Q, "i_q": idx_bus.CID_Q}
    shares = 100 * net._ppc["bus"][net._pd2ppc_lookups["bus"]][:, list(columns.values())].real
    moved = net.sgen[shares[net.sgen.bus.to_numpy(int)].any(axis=1)]
    for x in moved.itertuples():
        pandapower.create_load(net, x.bus, -x.p_mw, -x.q_mvar, scaling=x.scaling, in_service=x.in_service)
    net.sgen = net.sgen.drop(moved.index)
    net.load[[f"const_{x}_percent" for x in columns]] = shares[net.load.bus.to_numpy(int)]


def _without_numba(module: ModuleType) -> AbstractContextManager[object]:
    """Some ready networks run a power flow as they are made, and compiling it takes ten times as long."""
    if not hasattr(module, "runpp"):
        return nullcontext()
    return patch.object(module, "runpp", functools.partial(module.runpp, numba=False))


@functools.cache
def _by_name(name: str) -> Network:
    import pandapower.networks

    make = getattr(pandapower.networks, name, None)
    if inspect.isfunction(make) and make.__module__.startswith("pandapower.networks"):
        asked = inspect.signature(make).parameters.values()
        if all(x.default is not x.empty or x.kind is x.VAR_KEYWORD for x in asked):
            with _without_numba(sys.modules[make.__module__]):
                net = make()
            if isinstance(net, pandapower.pandapowerNet):
                net.name = name
                return net
    raise FeederError(
        f"pandapower.networks has no ready network {name!r}. Try case33bw or create_cigre_network_lv, "
        "or save yours with pandapower.to_json."
    )


def _file(place: str) -> Network:
    import pandapower

    path = Path(place)
    if path.stat().st_size > MAX_FILE_BYTES:
        raise FeederError(f"{path} is over the limit of {MAX_FILE_BYTES // 10**6} MB for one file.")
    try:
        net = pandapower.from_json_string(decode(path.read_bytes()), convert=True)
        if not isinstance(net, pandapower.pandapowerNet) or not len(net.bus):
            raise ValueError("it has no buses")
    except Exception as error:  # pandapower passes on whatever its decoders raise
        raise FeederError(
            f"{place} is not a pandapower network ({error}). Save it with pandapower.to_json."
        ) from error
    net.name = net.name or path.stem
    return net


def _element_tables(net: Network) -> list[str]:
    tables = (x for x in net if isinstance(net[x], pd.DataFrame) and not x.startswith(("res_", "_")))
    return [x for x in tables if "in_service" in net[x]]


def _without_idle(net: Network) -> Network:
    """A line to a bus that is out of service is open at that end, and still charged from the other."""
    import pandapower

    for end, other in (("from_bus", "to_bus"), ("to_bus", "from_bus")):
        working = net.bus.in_service.astype(bool)
        hanging = ~working[net.line[end]].to_numpy() & working[net.line[other]].to_numpy()
        for line in net.line.index[hanging]:
            net.line.loc[line, end] = pandapower.create_bus(net, net.bus.vn_kv[net.line.loc[line, other]])
    live = net.bus.index[net.bus["in_service"].astype(bool)]
    for table in _element_tables(net):
        keep = net[table]["in_service"].astype(bool)
        for column in {"bus", "hv_bus", "lv_bus", "from_bus", "to_bus"} & set(net[table]):
            keep &= net[table][column].isin(live)
        net[table] = net[table][keep].copy()
    switch, ends = net.switch, {"b": live, "l": net.line.index, "t": net.trafo.index}
    found = [element in ends.get(kind, ()) for kind, element in zip(switch.et, switch.element, strict=True)]
    net.switch = switch[switch.bus.isin(live) & np.array(found, bool)].copy()
    return net


def filled(table: pd.DataFrame, column: str, default: Any = 0.0) -> pd.Series:
    """A column of numbers, with `default` where it or a value is missing."""
    values = table[column].astype(float) if column in table else pd.Series(np.nan, table.index)
    return values.where(values.notna(), default)


def _some(table: str, rows: pd.Series) -> str:
    index = rows.index[rows.to_numpy(bool)]
    return f"{table} {', '.join(map(str, index[:5]))}" + (
        f" and {len(index) - 5} more" if len(index) > 5 else ""
    )


def _refuse_unsupported(net: Network, place: str) -> None:
    found = [
        _some(x, net[x]["in_service"]) for x in _element_tables(net) if x not in _CONVERTED and len(net[x])
    ]
    trafo = net.trafo
    features = {
        ("trafo", "a phase-shifting tap"): (filled(trafo, "tap_step_degree") != 0)
        | trafo["tap_changer_type"].isin(["Ideal"]),
        ("trafo", "a second tap changer"): filled(trafo, "tap2_pos") != filled(trafo, "tap2_neutral"),
        ("trafo", "a tap table"): filled(trafo, "tap_dependency_table") != 0,
        ("trafo", "a shift that is no multiple of 30°"): filled(trafo, "shift_degree").round(3) % 30 != 0,
        ("shunt", "a step table"): filled(net.shunt, "step_dependency_table") != 0,
    }
    found += [f"{_some(table, rows)} ({what})" for (table, what), rows in features.items() if rows.any()]
    if found:
        raise FeederError(
            f"{place}: these cannot be converted to OpenDSS: {'; '.join(found)}. "
            "Replace them, or take them out of service."
        )
    if not len(net.ext_grid):
        raise FeederError(f"{place} has no ext_grid in service. Add one at the feeder's head.")


def _assume(table: pd.DataFrame, defaults: dict[str, Any]) -> pd.Series:
    """Fill the columns. Returns the rows in which any was missing."""
    missing = pd.Series(False, table.index)
    for column, default in defaults.items():
        missing |= filled(table, column, np.nan).isna()
        table[column] = filled(table, column, default)
    return missing


def _fix_generators(net: Network, place: str) -> Iterator[str]:
    """Turn voltage-controlled generators and storage into fixed injections."""
    import pandapower

    if len(net.gen):
        power = net.res_gen.loc[net.gen.index].fillna(0)
        pandapower.create_sgens(net, net.gen.bus.to_numpy(), power.p_mw.to_numpy(), power.q_mvar.to_numpy())
        yield (
            f"Assumed: {_some('gen', net.gen.in_service)} keep their base-case power, and "
            "do not hold the voltage."
        )
    if len(store := net.storage):
        p_mw, q_mvar = (-(store[x] * store.scaling).to_numpy() for x in ("p_mw", "q_mvar"))
        pandapower.create_sgens(net, store.bus.to_numpy(), p_mw, q_mvar)
    net.gen, net.storage = net.gen[:0], net.storage[:0]
    if len(net.sgen) or len(net.asymmetric_sgen):
        yield "Assumed: static generators and storage keep their stated power day and night."


def _complete_sources(net: Network, place: str) -> Iterator[str]:
    if (rows := _assume(net.ext_grid, {"s_sc_max_mva": _STIFF_MVA})).any():
        yield (
            f"Assumed: {_some('ext_grid', rows)} has no s_sc_max_mva, so it is stiff in all three sequences."
        )
    if (_assume(net.ext_grid, {"rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}) & ~rows).any():
        yield "Assumed where an ext_grid does not say: R/X and R0/X0 of 0.1, and X0 equal to X."


def _complete_lines(net: Network, place: str) -> Iterator[str]:
    line = net.line
    ratio = np.where(net.bus.vn_kv[line.from_bus] < 1, 4, 3)
    defaults = {f"{x}0_ohm_per_km": ratio * line[f"{x}_ohm_per_km"] for x in "rx"}
    if (rows := _assume(line, defaults | {"c0_nf_per_km": line.c_nf_per_km})).any():
        yield (
            f"Assumed where {_some('line', rows)} lack zero-sequence data: R0 and X0 are 4 times R and X "
            "under 1 kV (a neutral like the phases) and 3 times above, and C0 equals C."
        )


def _complete_transformers(net: Network, place: str) -> Iterator[str]:
    trafo = net.trafo
    stated = [
        re.sub(r"\d+$", "", x) if isinstance(x, str) else "" for x in trafo.get("vector_group", trafo.index)
    ]
    unstated = pd.Series([x in ("", "nan", "None") for x in stated], trafo.index, bool)
    guess = np.where((filled(trafo, "shift_degree").round() % 60 != 0) | (trafo.vn_lv_kv < 1), "Dyn", "YNyn")
    known = {x.lower(): x for x in _VECTOR_GROUPS}
    trafo["vector_group"] = np.where(unstated, guess, [known.get(x.lower(), x) for x in stated])
    if (rows := ~trafo.vector_group.isin(_VECTOR_GROUPS)).any():
        raise FeederError(
            f"{place}: {_some('trafo', rows)} has vector group "
            f"{trafo.vector_group[rows].iloc[0]}, which cannot "
            f"be converted. These can: {', '.join(_VECTOR_GROUPS)}."
        )
    for group in sorted(set(guess[unstated])):
        yield f"Assumed: {_some('trafo', unstated & (guess == group))}, with no vector group, is {group}."
    for name in ("vk", "vkr"):  # to pandapower, 0 means "as in the positive sequence"
        trafo[f"{name}0_percent"] = filled(trafo, f"{name}0_percent").replace(0, np.nan)
    defaults = {"vk0_percent": trafo.vk_percent, "vkr0_percent": trafo.vkr_percent, "si0_hv_partial": 0.9}
    if (rows := _assume(trafo, defaults | {"mag0_percent": NO_MAGNETISING_PERCENT, "mag0_rx": 0.0})).any():
        yield (
            f"Assumed where {_some('trafo', rows)} lacks zero-sequence data: its impedance is as in the "
            "positive sequence, with no magnetising branch."
        )


def _simplifications(net: Network, place: str) -> Iterator[str]:
    if len(net.controller):
        yield "Assumed: pandapower's controllers do not act, so taps stay as the network has them."
    if len(net.shunt):
        yield "Assumed: shunts are not earthed, so they carry no zero-sequence current."
    if (rows := filled(net.line, "g_us_per_km") != 0).any():
        yield f"Assumed: {_some('line', rows)} have no conductance to earth."
    if (rows := net.trafo.vector_group == "Yzn").any():
        yield (
            f"Assumed: {_some('trafo', rows)} (Yzn) acts as a Dyn whose zero-sequence "
            "impedance is vk0_percent."
        )
