"""Read the circuit in the engine into plain data."""

import json
import math

import networkx as nx
import numpy as np

from feeders.model import GROUND, Conductors, Leg, Load, Nodes, Sensor, Shape, bus_of
from feeders.opendss.engine import Engine, each

# A conductor under this share of its bus's base, without load, is a neutral or is dead.
LIVE_PU = 0.45
_EARTH = "."  # a name that no bus can have
_SOURCE_CLASSES = ("PVSystem", "Generator", "Storage", "Isource", "Vsource", "IndMach012")
_EXPONENTS = {2: (2.0, 2.0), 3: (0.0, 2.0), 5: (1.0, 1.0), 7: (0.0, 2.0)}


def base_voltages(engine: Engine, names: tuple[str, ...]) -> np.ndarray:
    """(n + 1,) line-to-neutral base volts; 0 where the script set none."""
    base_v = {}
    for i in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(i)
        base_v[engine.Bus.Name().lower()] = 1000 * engine.Bus.kVBase()
    return np.array([base_v[bus_of(name)] for name in names] + [0.0])


def nominal_levels_kv(engine: Engine) -> list[float]:
    """Line-to-line voltage levels implied by the sources and the transformer windings."""
    levels = [
        engine.Vsources.BasekV() * (math.sqrt(3) if engine.Vsources.Phases() == 1 else 1)
        for _ in each(engine.Vsources)
    ]
    for _ in each(engine.Transformers):
        single_phase = engine.CktElement.NumPhases() == 1
        for winding, numbers in enumerate(_terminals(engine), start=1):
            engine.Transformers.Wdg(winding)
            to_neutral = single_phase and not _between_phases(numbers)
            levels.append(engine.Transformers.kV() * (math.sqrt(3) if to_neutral else 1))
    distinct: list[float] = []
    for level in levels:
        if all(abs(level / known - 1) > 0.02 for known in distinct):
            distinct.append(round(level, 6))
    return sorted(distinct, reverse=True)


def _terminals(engine: Engine) -> list[list[int]]:
    return np.reshape(engine.CktElement.NodeOrder(), (engine.CktElement.NumTerminals(), -1)).tolist()


def _between_phases(numbers: list[int]) -> bool:
    return all(1 <= number <= 3 for number in numbers)


def _buses(engine: Engine) -> list[str]:
    return [bus_of(name).lower() for name in engine.CktElement.BusNames()]


def nodes(engine: Engine, names: tuple[str, ...], no_load_v: np.ndarray) -> Nodes:
    """Tell phases from neutrals and dead conductors."""
    base_v = base_voltages(engine, names)
    buses = [bus_of(name) for name in names]
    live = (base_v > 0) & (abs(no_load_v) > LIVE_PU * base_v)
    live_buses = {bus for bus, alive in zip(buses, live, strict=False) if alive}
    grounded, star_points = _grounding(engine)
    neutral = [
        not alive and bus in live_buses and (int(name.rsplit(".", 1)[1]) > 3 or name in star_points)
        for name, bus, alive in zip(names, buses, live, strict=False)
    ]
    ungrounded = [bus not in grounded for bus in buses]
    return Nodes(names, base_v, no_load_v, live, np.array([*neutral, True]), np.array([*ungrounded, False]))


def _grounding(engine: Engine) -> tuple[set[str], set[str]]:
    """Buses whose system has a neutral, and the nodes wired to a transformer's neutral."""
    systems, wires = nx.Graph(), nx.Graph()
    systems.add_edges_from((_EARTH, _buses(engine)[0]) for _ in each(engine.Vsources))
    wires.add_node(_EARTH)
    for name in each(engine.PDElements):
        buses = _buses(engine)
        if len(buses) == 2 and buses[0] != buses[1] and not name.lower().startswith("transformer."):
            systems.add_edge(*buses)
            ends = zip(*_terminals(engine), strict=True)
            wires.add_edges_from((f"{buses[0]}.{a}", f"{buses[1]}.{b}") for a, b in ends)
    for _ in each(engine.Transformers):
        single_phase = engine.CktElement.NumPhases() == 1
        for winding, (bus, numbers) in enumerate(zip(_buses(engine), _terminals(engine), strict=True), 1):
            engine.Transformers.Wdg(winding)
            if not (_between_phases(numbers) if single_phase else engine.Transformers.IsDelta()):
                systems.add_edge(_EARTH, bus)
            if single_phase or not engine.Transformers.IsDelta():
                wires.add_edge(_EARTH, f"{bus}.{numbers[-1]}")
    return nx.node_connected_component(systems, _EARTH), nx.node_connected_component(wires, _EARTH)


def _shape_name(engine: Engine) -> str:
    known = {name.lower() for name in engine.CktElement.AllPropertyNames()}
    values = (engine.Properties.Value(key).lower() for key in ("yearly", "daily", "duty") if key in known)
    return next((value for value in values if value not in ("", "none")), "")


def loads(engine: Engine, order: np.ndarray) -> tuple[Load, ...]:
    """Every enabled load, with the legs that OpenDSS gives it."""
    found = []
    for name in each(engine.Loads):
        load, phases = engine.Loads, engine.CktElement.NumPhases()
        ends = [int(node) for node in order[np.asarray(engine.CktElement.NodeRef())]]
        if load.IsDelta():
            legs: list[Leg] = [(ends[i], ends[(i + 1) % len(ends)]) for i in range(phases)]
        else:
            legs = [(ends[i], ends[-1]) for i in range(phases)]
        found.append(
            Load(
                name=name,
                legs=tuple((b, a) if a == GROUND else (a, b) for a, b in legs),
                kw=load.kW(),
                kvar=load.kvar(),
                shape=(load.Yearly() or load.Daily() or load.Duty()).lower(),
                status=("variable", "fixed", "exempt")[int(load.Status())],
                voltage_exponents=_voltage_exponents(load),
            )
        )
    return tuple(found)


def _voltage_exponents(load: Engine) -> tuple[float, float]:
    model = int(load.Model())
    if model == 4:
        return load.CVRwatts(), load.CVRvars()
    if model == 8:
        zipv = load.ZipV()
        return 2 * zipv[0] + zipv[1], 2 * zipv[3] + zipv[4]
    return _EXPONENTS.get(model, (0.0, 0.0))


def sources(engine: Engine) -> dict[str, str]:
    """Elements other than loads that can follow a shape, each with the shape that it follows."""
    found = {}
    for kind in _SOURCE_CLASSES:
        engine.Circuit.SetActiveClass(kind)
        for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else []:
            engine.Circuit.SetActiveElement(f"{kind}.{name}")
            if engine.CktElement.Enabled():
                found[f"{kind}.{name}".lower()] = _shape_name(engine)
    return found


def shape(engine: Engine, name: str) -> Shape:
    """One load shape, by name."""
    curve = engine.LoadShape
    curve.Name(name)
    p, q, interval = np.array(curve.PMult()), np.array(curve.QMult()), curve.HrInterval()
    hours = interval * np.arange(1, len(p) + 1) if interval > 0 else np.array(curve.TimeArray())
    has_q = len(q) == len(p) and (len(q) > 1 or q[0] != 0)
    return Shape(hours, p, q if has_q else None, bool(curve.UseActual()))


def conductors(engine: Engine) -> Conductors:
    """Phase conductors at one end of each line and at every winding of each transformer."""
    rows: list[tuple[str, str, int, float, float, bool]] = []

    def add(element: str, terminal: int, rating_a: float, stated: float, default: bool) -> None:
        numbers, bus = _terminals(engine)[terminal], _buses(engine)[terminal]
        for i in range(engine.CktElement.NumPhases() if rating_a > 0 else 0):
            label = f"{element} at {bus}.{numbers[i] or numbers[-1]}"
            rows.append((element, label, terminal * len(numbers) + i, rating_a, stated, default))

    for name in each(engine.Lines):
        amps = engine.Lines.NormAmps()
        add(f"line.{name}", 0, amps, amps, amps == 400)
    for name in each(engine.Transformers):
        unit = engine.Transformers
        unit.Wdg(1)
        normal_kva = float(engine.Properties.Value("normhkva"))
        overload = normal_kva / unit.kVA()
        default = math.isclose(overload, 1.1) and "NormHkVA" not in json.loads(engine.Element.ToJSON())
        for winding in range(unit.NumWindings()):
            unit.Wdg(winding + 1)
            phases = engine.CktElement.NumPhases()
            amps = overload * unit.kVA() / phases / (unit.kV() / (math.sqrt(3) if phases > 1 else 1))
            add(f"transformer.{name}", winding, amps, normal_kva, default)
    element, label, *numbers = zip(*rows, strict=True) if rows else [()] * 6
    kinds = (int, float, float, bool)
    return Conductors(element, label, *(np.array(x, kind) for x, kind in zip(numbers, kinds, strict=True)))


def regulators(engine: Engine) -> tuple[tuple[str, int], ...]:
    """The transformer windings that a regulator control taps."""
    control = engine.RegControls
    return tuple(dict.fromkeys((control.Transformer().lower(), control.TapWinding()) for _ in each(control)))


def sensors(engine: Engine, order: np.ndarray, conductors: Conductors) -> tuple[Sensor, ...]:
    """The controls that watch one phase of their own winding, with or without line-drop compensation."""
    row = {
        pair: i for i, pair in enumerate(zip(conductors.element, conductors.position.tolist(), strict=True))
    }
    control, tapped, found = engine.RegControls, regulators(engine), []
    for _ in each(control):
        phase, other_rule = engine.Properties.Value("PTphase"), float(engine.Properties.Value("LDC_Z"))
        if not phase.isdigit() or other_rule or control.MonitoredBus() or control.IsReversible():
            continue
        vreg, element = control.ForwardVreg(), f"transformer.{control.Transformer().lower()}"
        per_volt = 1 / (control.PTRatio() * vreg)
        per_amp = complex(control.ForwardR(), control.ForwardX()) / (control.CTPrimary() * vreg)
        regulator = tapped.index((control.Transformer().lower(), control.TapWinding()))
        engine.Transformers.Name(control.Transformer())
        engine.Transformers.Wdg(winding := control.Winding())
        ends = order[np.reshape(engine.CktElement.NodeRef(), (engine.CktElement.NumTerminals(), -1))][
            winding - 1
        ]
        if engine.CktElement.NumPhases() > 1 and engine.Transformers.IsDelta():
            continue
        if (conductor := row.get((element, (winding - 1) * len(ends) + int(phase) - 1))) is not None:
            found.append(
                Sensor(regulator, (int(ends[int(phase) - 1]), int(ends[-1])), conductor, per_volt, per_amp)
            )
    return tuple(found)


def switched_capacitors(engine: Engine) -> tuple[str, ...]:
    """The capacitors that a control switches."""
    return tuple(dict.fromkeys(engine.CapControls.Capacitor().lower() for _ in each(engine.CapControls)))


def edges(engine: Engine) -> tuple[tuple[str, str], ...]:
    """Pairs of buses that an element joins."""
    pairs = []
    for _ in each(engine.PDElements):
        first, *others = _buses(engine)
        pairs += [(first, other) for other in others if other != first]
    return tuple(dict.fromkeys(pairs))


def source_bus(engine: Engine) -> str:
    """The bus of the circuit's own source."""
    engine.Vsources.First()
    return _buses(engine)[0]


def coordinates(engine: Engine) -> dict[str, tuple[float, float]]:
    """Positions of the buses that have one."""
    found = {}
    for i in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(i)
        if engine.Bus.Coorddefined():
            found[engine.Bus.Name().lower()] = (engine.Bus.X(), engine.Bus.Y())
    return found
