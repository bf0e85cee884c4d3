"""Read the circuit's loads, generators and controls from the engine into plain data."""

import math

import numpy as np

from feeders.errors import FeederError
from feeders.model import GROUND, Conductors, Leg, Load, Sensor, Switch, bus_of
from feeders.opendss.engine import Engine, each, of_class
from feeders.opendss.wiring import Branch

_SOURCE_CLASSES = ("PVSystem", "Generator", "Storage", "Isource", "Vsource", "IndMach012", "VCCS")
_SWITCH_CLASSES = ("Fuse", "Relay", "Recloser", "SwtControl")
_UNMODELLED = ("UPFC", "VSConverter", "GICLine", "GICsource", "GICTransformer")
_EXPONENTS = {2: (2.0, 2.0), 3: (0.0, 2.0), 5: (1.0, 1.0), 7: (0.0, 2.0)}


def refuse_unmodelled(engine: Engine) -> None:
    """These join buses, or drive them, in ways that no admittance matrix at one frequency holds."""
    if found := [name for kind in _UNMODELLED for name in of_class(engine, kind)]:
        raise FeederError(f"{', '.join(found[:5])} cannot be modelled. Disable it, or replace it by a line.")


def base_voltages(engine: Engine, names: tuple[str, ...]) -> np.ndarray:
    """(n + 1,) line-to-neutral base volts; 0 where the script set none."""
    base_v = {}
    for i in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(i)
        base_v[engine.Bus.Name().lower()] = 1000 * engine.Bus.kVBase()
    return np.array([base_v[bus_of(name)] for name in names] + [0.0])


def loads(engine: Engine, order: np.ndarray, mode: str) -> tuple[Load, ...]:
    """Every enabled load, with the legs that OpenDSS gives it."""
    found = []
    for name in each(engine.Loads):
        load, phases = engine.Loads, engine.CktElement.NumPhases()
        ends = order[engine.CktElement.NodeRef()].tolist()
        if delta := load.IsDelta():
            legs: list[Leg] = [(ends[i], ends[(i + 1) % len(ends)]) for i in range(phases)]
        else:
            legs = [(ends[i], ends[-1]) for i in range(phases)]
        found.append(
            Load(
                name=name,
                legs=tuple((b, a) if a == GROUND else (a, b) for a, b in legs),
                kw=load.kW(),
                kvar=load.kvar(),
                leg_v=1000 * load.kV() / (1 if delta or phases == 1 else math.sqrt(3)),
                shape=getattr(load, mode.title())().lower(),
                fixed=int(load.Status()) == 1,
                voltage_exponents=_voltage_exponents(load),
                range_pu=(float(engine.Properties.Value("Vlowpu")), load.Vminpu(), load.Vmaxpu()),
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


def sources(engine: Engine) -> tuple[str, ...]:
    """Elements other than loads that give or take power."""
    return tuple(name for kind in _SOURCE_CLASSES for name in of_class(engine, kind))


def _tapped(engine: Engine, branches: dict[str, Branch]) -> tuple[str, int]:
    name = engine.RegControls.Transformer().lower().removeprefix("autotrans.").removeprefix("transformer.")
    kind = "transformer" if f"transformer.{name}" in branches else "autotrans"
    return f"{kind}.{name}", engine.RegControls.TapWinding()


def regulators(engine: Engine, branches: dict[str, Branch]) -> tuple[tuple[str, int], ...]:
    """The windings that a regulator control taps."""
    tapped = dict.fromkeys(_tapped(engine, branches) for _ in each(engine.RegControls))
    return tuple(x for x in tapped if x[0] in branches)


def sensors(engine: Engine, branches: dict[str, Branch], conductors: Conductors) -> tuple[Sensor, ...]:
    """The controls that watch one phase of their own winding, with or without line-drop compensation."""
    row = {
        pair: i for i, pair in enumerate(zip(conductors.element, conductors.position.tolist(), strict=True))
    }
    control, tapped, found = engine.RegControls, regulators(engine, branches), []
    for _ in each(control):
        phase, other_rule = engine.Properties.Value("PTphase"), float(engine.Properties.Value("LDC_Z"))
        own, winding, vreg = _tapped(engine, branches), control.Winding() - 1, control.ForwardVreg()
        if not phase.isdigit() or other_rule or control.MonitoredBus() or control.IsReversible():
            continue
        if own not in tapped or not own[0].startswith("transformer.") or vreg <= 0:
            continue
        branch, i = branches[own[0]], int(phase) - 1
        conductor = row.get((own[0], winding * branch.nodes.shape[1] + i))
        if conductor is None or (branch.phases > 1 and branch.windings[winding].delta):
            continue
        found.append(
            Sensor(
                regulator=tapped.index(own),
                leg=(int(branch.nodes[winding, i]), int(branch.nodes[winding, -1])),
                conductor=conductor,
                per_volt=1 / (control.PTRatio() * vreg),
                per_amp=complex(control.ForwardR(), control.ForwardX()) / (control.CTPrimary() * vreg),
                band=control.ForwardBand() / 2 / vreg,
            )
        )
    return tuple(found)


def switched_capacitors(engine: Engine, branches: dict[str, Branch]) -> tuple[str, ...]:
    """The capacitors that a control switches."""
    names = dict.fromkeys(engine.CapControls.Capacitor().lower() for _ in each(engine.CapControls))
    return tuple(name for name in names if f"capacitor.{name}" in branches)


def switches(engine: Engine) -> tuple[Switch, ...]:
    """Every device that can open a terminal."""
    found = []
    for device in [name for kind in _SWITCH_CLASSES for name in of_class(engine, kind)]:
        engine.Circuit.SetActiveElement(device)
        element, terminal = (engine.Properties.Value(x).lower() for x in ("SwitchedObj", "SwitchedTerm"))
        if engine.Circuit.SetActiveElement(element) >= 0 and engine.CktElement.Enabled():
            found.append(Switch(device, element, int(terminal), closed_conductors(engine, int(terminal))))
    return tuple(found)


def closed_conductors(engine: Engine, terminal: int) -> tuple[bool, ...]:
    """Of one terminal of the active element."""
    element = engine.CktElement
    return tuple(not element.IsOpen(terminal, i + 1) for i in range(element.NumConductors()))


def edges(branches: list[Branch]) -> tuple[tuple[str, str], ...]:
    """Pairs of buses that an element joins."""
    pairs = ((x.buses[0], other) for x in branches for other in x.buses[1:] if other != x.buses[0])
    return tuple(dict.fromkeys(pairs))


def coordinates(engine: Engine) -> dict[str, tuple[float, float]]:
    """Positions of the buses that have one."""
    found = {}
    for i in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(i)
        if engine.Bus.Coorddefined():
            found[engine.Bus.Name().lower()] = (engine.Bus.X(), engine.Bus.Y())
    return found
