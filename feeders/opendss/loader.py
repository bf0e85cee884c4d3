"""Load a feeder, and mend or refuse whatever would make its voltages silently wrong."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from feeders.errors import FeederError
from feeders.linear import admittance
from feeders.model import Feeder, bus_of
from feeders.opendss import survey
from feeders.opendss.engine import Engine, borrow, complaint, each, phasors, rejection
from feeders.opendss.script import Command, Script, stage
from feeders.points import is_energised

BUILTIN_FOLDER = Path(__file__).parents[1] / "builtin"
SOLVER_SETTINGS = "Set tolerance=1e-8 maxiterations=300 maxcontroliter=300"
# Without load, regulators at full boost and capacitors can lift a far bus well above its base,
# but some bus of every voltage level stays close to it.
_PLAUSIBLE_BUS_PU = (0.7, 1.5)
_PLAUSIBLE_LEVEL_ERROR = 0.2
_BUILTIN_NETWORKS = {"european-lv": "pandapower:ieee_european_lv_asymmetric"}


def builtin_names() -> list[str]:
    """Names that can follow `builtin:`."""
    return sorted([path.stem for path in BUILTIN_FOLDER.glob("*.dss")] + list(_BUILTIN_NETWORKS))


def locate(source: str) -> str:
    """What `source` stands for: a file's path, or `pandapower:<name>`."""
    if not source.startswith("builtin:"):
        return source
    name = source.removeprefix("builtin:")
    if name not in builtin_names():
        raise FeederError(f"There is no bundled feeder {name!r}. Choose from: {', '.join(builtin_names())}.")
    return _BUILTIN_NETWORKS.get(name) or str(BUILTIN_FOLDER / f"{name}.dss")


def is_pandapower(source: str) -> bool:
    """Whether `source` is a pandapower network rather than an OpenDSS script."""
    return locate(source).startswith("pandapower:") or source.lower().endswith(".json")


def read_script(source: str) -> Script:
    """The commands that build the feeder `source`."""
    place = locate(source)
    if not place.startswith("pandapower:") and not Path(place).is_file():
        raise FeederError(f"The feeder file {place} does not exist. Check feeder.source.")
    if is_pandapower(source):
        from feeders.pandapower.conversion import convert

        return convert(place)
    return stage(Path(place).resolve())


def portable_files(path: str) -> tuple[bytes, dict[str, bytes]]:
    """The feeder as one file, and the data files that it names by relative path."""
    if is_pandapower(path) and Path(path).is_file():
        return Path(path).read_bytes(), {}
    script = read_script(path)
    return "\n".join(command.text for command in script.commands).encode(), script.data_files


def load_feeder(
    source: str, voltage_bases_kv: Sequence[float] | None = None, frequency_hz: float | None = None
) -> Feeder:
    """Load an OpenDSS script, a pandapower .json, `pandapower:<network>` or `builtin:<name>`."""
    script = read_script(source)
    notes = list(script.notes)
    with borrow(script.data_files) as engine:
        try:
            commands = _build_at_one_frequency(engine, script, frequency_hz, source, notes)
            return _describe(engine, script, commands, voltage_bases_kv, source, notes)
        except rejection() as error:
            raise FeederError(f"{source}: OpenDSS cannot solve the circuit: {complaint(error)}") from error


def _build(engine: Engine, script: Script, frequency_hz: float, source: str) -> tuple[list[str], list[str]]:
    """Run the script from a clean engine. Returns the commands that ran, and notes on those that did not."""
    # The default frequency survives Clear, and can only be set while a circuit exists.
    reset = ["Clear", "New Circuit.reset", f"Set DefaultBaseFrequency={frequency_hz:g}", "Clear"]
    done, notes = [], []
    for command in [Command(text, source) for text in reset] + script.commands:
        try:
            engine.Text.Command(command.text)
            done.append(command.text)
        except rejection() as error:
            if not command.optional:
                raise FeederError(
                    f"{command.origin}: OpenDSS rejects `{command.text[:80]}`: {complaint(error)} "
                    "Mend that line of the script."
                ) from error
            notes.append(f"Left out `{command.text}`, which failed: {complaint(error)}")
    if not engine.Basic.NumCircuits():
        raise FeederError(f"{source} defines no circuit. Give the master file, which has `New Circuit`.")
    return done, notes


def _build_at_one_frequency(
    engine: Engine, script: Script, asked_hz: float | None, source: str, notes: list[str]
) -> list[str]:
    """A source at another frequency than the solution gives zero volts everywhere, and 'converges'."""

    def source_frequencies() -> set[float]:
        return {engine.Vsources.Frequency() for _ in each(engine.Vsources)}

    first_hz = asked_hz or 60.0
    commands, skipped = _build(engine, script, first_hz, source)
    if source_frequencies() != {engine.Solution.Frequency()} and asked_hz is None:
        meant_hz = next(iter({engine.Solution.Frequency(), *source_frequencies()} - {first_hz}), first_hz)
        commands, skipped = _build(engine, script, meant_hz, source)
        notes.append(
            f"The script mixes {first_hz:g} Hz and {meant_hz:g} Hz; all is solved at {meant_hz:g} Hz."
        )
    found = source_frequencies() | {engine.Solution.Frequency()} | ({asked_hz} if asked_hz else set())
    if len(found) > 1:
        raise FeederError(
            f"{source}: the source, the solution and feeder.frequency_hz must share one frequency, but "
            f"they use {' and '.join(f'{hz:g} Hz' for hz in sorted(found))}. Mend the script or the setting."
        )
    notes += skipped
    return commands


def _implausible_bus(engine: Engine, names: tuple[str, ...], no_load_v: np.ndarray) -> str | None:
    """Describe an energised bus whose base voltage is missing or far from its no-load voltage."""
    base_v = survey.base_voltages(engine, names)
    phases: dict[str, list[int]] = {}
    # The floor passes over neutrals, and the stray voltage on dead buses.
    for node in np.flatnonzero(abs(no_load_v) > 50).tolist():
        phases.setdefault(bus_of(names[node]), []).append(node)
    energised = {bus: (_to_neutral_v(no_load_v[own]), base_v[own[0]]) for bus, own in phases.items()}
    levels: dict[float, dict[str, float]] = {}
    for bus, (volts, base) in energised.items():
        if base == 0:
            return f"bus {bus} has no voltage base"
        levels.setdefault(base, {})[bus] = volts / base
    low, high = _PLAUSIBLE_BUS_PU
    for level in levels.values():
        all_off = all(abs(pu - 1) > _PLAUSIBLE_LEVEL_ERROR for pu in level.values())
        for bus, pu in level.items():
            if all_off or pu > high or survey.LIVE_PU < pu < low:
                return f"bus {bus} sits at {pu:.2f} p.u. without load"
    return None


def _to_neutral_v(phase_v: np.ndarray) -> float:
    """Three phases are measured from their own centre, since an open delta floats off earth."""
    balanced = (
        len(phase_v) == 3 and abs(phase_v - phase_v.mean()).min() > 0.9 * abs(phase_v - phase_v.mean()).max()
    )
    return float(abs(phase_v - balanced * phase_v.mean()).max())


def _settle_bases(
    engine: Engine,
    names: tuple[str, ...],
    no_load_v: np.ndarray,
    given_kv: Sequence[float] | None,
    source: str,
    notes: list[str],
) -> list[str]:
    """Make sure that per-unit values mean something. Returns the commands that it took."""
    fault = _implausible_bus(engine, names, no_load_v)
    if fault is None and not given_kv:
        return []
    levels = ", ".join(f"{kv:g}" for kv in given_kv or survey.nominal_levels_kv(engine))
    commands = [f"Set VoltageBases=[{levels}]", "CalcVoltageBases"]
    for command in commands:
        engine.Text.Command(command)
    if still := _implausible_bus(engine, names, no_load_v):
        raise FeederError(
            f"{source}: with voltage bases of {levels} kV, {still}. "
            "Set feeder.voltage_bases_kv to the line-to-line kV of every voltage level."
        )
    if not given_kv:
        notes.append(
            f"In the script, {fault}, so bases of {levels} kV were inferred from the source and the "
            "transformers. Set feeder.voltage_bases_kv if the nominal voltages differ."
        )
    return commands


def _describe(
    engine: Engine,
    script: Script,
    commands: list[str],
    voltage_bases_kv: Sequence[float] | None,
    source: str,
    notes: list[str],
) -> Feeder:
    controls_off = int(engine.Solution.ControlMode()) == -1
    engine.Text.Command(SOLVER_SETTINGS)
    engine.Text.Command("MakeBusList")
    engine.Solution.BuildYMatrix(2, True)
    names = tuple(name.lower() for name in engine.Circuit.AllNodeNames())
    order = admittance.engine_order(engine, {name: i for i, name in enumerate(names)})
    factors = admittance.factorise(admittance.primitives(engine, order).values(), len(names))
    no_load_v = admittance.no_load_voltage(engine, order, factors)
    commands = commands + _settle_bases(engine, names, no_load_v, voltage_bases_kv, source, notes)
    loads, sources = survey.loads(engine, order), survey.sources(engine)
    shape_names = sorted(({load.shape for load in loads} | set(sources.values())) - {""})
    conductors = survey.conductors(engine)
    feeder = Feeder(
        name=engine.Circuit.Name(),
        commands=tuple(commands),
        data_files=script.data_files,
        frequency_hz=engine.Solution.Frequency(),
        load_multiplier=engine.Solution.LoadMult(),
        controls_off=controls_off,
        nodes=survey.nodes(engine, names, no_load_v),
        loads=loads,
        sources=sources,
        shapes={name: survey.shape(engine, name) for name in shape_names},
        conductors=conductors,
        regulators=survey.regulators(engine),
        sensors=survey.sensors(engine, order, conductors),
        switched_capacitors=survey.switched_capacitors(engine),
        edges=survey.edges(engine),
        source_bus=survey.source_bus(engine),
        coordinates=survey.coordinates(engine),
        base_case_v=_base_case(engine, order, controls_off),
        notes=(),
    )
    if not feeder.nodes.live.any():
        raise FeederError(f"{source}: no node is energised. Check the circuit's source.")
    return replace(feeder, notes=(*notes, *_warnings(feeder)))


def _base_case(engine: Engine, order: np.ndarray, controls_off: bool) -> np.ndarray | None:
    try:
        engine.Text.Command(f"Solve mode=snapshot controlmode={'off' if controls_off else 'static'}")
    except rejection():
        return None
    voltage = np.zeros(len(order), complex)
    voltage[order[1:]] = phasors(engine.Circuit.YNodeVArray())
    return voltage if engine.Solution.Converged() and math.isfinite(abs(voltage).sum()) else None


def _warnings(feeder: Feeder) -> list[str]:
    found = []
    dead = [load.name for load in feeder.loads if not all(is_energised(feeder.nodes, x) for x in load.legs)]
    if dead:
        found.append(f"{len(dead)} loads have a dead phase, whose point is left out: {_some(dead)}.")
    flat = [name for name, shape in feeder.sources.items() if name.startswith("pvsystem.") and not shape]
    if flat:
        found.append(f"{len(flat)} PV systems have no shape, so they produce day and night: {_some(flat)}.")
    if feeder.controls_off and (feeder.regulators or feeder.switched_capacitors):
        found.append("The script turns controls off, so taps and capacitors stay as it leaves them.")
    if feeder.base_case_v is None:
        found.append("The power flow does not converge at the script's nominal load.")
    return found


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (", …" if len(names) > 5 else "")
