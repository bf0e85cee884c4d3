"""Load a feeder, and mend or refuse whatever would make its voltages silently wrong."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from feeders.errors import FeederError
from feeders.linear import admittance
from feeders.model import GROUND, Feeder, Load, Nodes
from feeders.opendss import modes, plausibility, ratings, supply, survey
from feeders.opendss.bases import at_nominal, settle_bases
from feeders.opendss.engine import Engine, borrow, complaint, each, of_class, phasors, quoted, rejection
from feeders.opendss.script import Command, Script, stage
from feeders.opendss.shapes import read_shapes
from feeders.opendss.wiring import engine_order, read_wiring

BUILTIN_FOLDER = Path(__file__).parents[1] / "builtin"
_BUILTIN_NETWORKS = {"european-lv": "pandapower:ieee_european_lv_asymmetric"}
_MANY_NODES, _ITERATIONS = 5000, 300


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
    lines = [*(x.as_written or x.text for x in script.commands), *script.mode_line]
    return "\n".join(lines).encode(), script.data_files


def load_feeder(
    source: str,
    voltage_bases_kv: Sequence[float] | None = None,
    frequency_hz: float | None = None,
    nominal_volts: float | None = None,
    edits: Sequence[str] = (),
) -> Feeder:
    """Load a script, a pandapower .json, `pandapower:<network>` or `builtin:<name>`, and apply `edits`."""
    script = read_script(source)
    script.commands += [Command(x, source) for x in edits]
    notes = list(script.notes)
    with borrow(script.data_files) as engine:
        try:
            commands = _build_at_one_frequency(engine, script, frequency_hz, source, notes)
            try:
                return _describe(engine, script, commands, voltage_bases_kv, nominal_volts, notes)
            except FeederError as error:
                raise FeederError(f"{source}: {error}") from error
        except rejection() as error:
            raise FeederError(f"{source}: OpenDSS cannot solve the circuit: {complaint(error)}") from error


def _build(
    engine: Engine, script: Script, frequency_hz: float, source: str
) -> tuple[list[Command], list[str]]:
    """Run the script from a clean engine. Returns the commands that ran, and notes on those that did not."""
    # The default frequency survives Clear, and can only be set while a circuit exists.
    reset = ["Clear", "New Circuit.reset", f"Set DefaultBaseFrequency={frequency_hz:g}", "Clear"]
    done, notes = [], []
    for command in [Command(text, source) for text in reset] + script.commands:
        try:
            engine.Text.Command(command.text)
            done.append(command)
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
) -> list[Command]:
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


def _describe(
    engine: Engine,
    script: Script,
    commands: list[Command],
    given_kv: Sequence[float] | None,
    nominal_v: float | None,
    notes: list[str],
) -> Feeder:
    controls_off = int(engine.Solution.ControlMode()) == -1
    survey.refuse_unmodelled(engine)
    shapes = modes.shapes_named(engine, script)
    carried, left = modes.carried_over(script, shapes, mode := modes.chosen_mode(script, shapes))
    notes += left
    carried += _repeatable_algorithm(engine, notes)
    for command in (*carried, "MakeBusList"):
        engine.Text.Command(command)
    engine.Text.Command(solver_settings := _solver_settings(engine))
    engine.Solution.BuildYMatrix(2, True)
    names = tuple(name.lower() for name in engine.Circuit.AllNodeNames())
    order = engine_order(engine, {name: i for i, name in enumerate(names)})
    branches, network = read_wiring(engine, order)
    if faulty := [name for name, x in network.elements.items() if not np.isfinite(x.y).all()]:
        raise FeederError(f"{_some(faulty)} has no finite admittance. Check its impedance and ratings.")
    factors = admittance.factorise(network.elements.values(), len(names))
    systems = supply.systems_of(names, branches)
    nodes = supply.classified(names, branches, systems, np.append(factors.solve(network.source_a), 0))
    if not nodes.live.any():
        raise FeederError("no node is energised. Check the circuit's source.")
    loads, stated_v = survey.loads(engine, order, mode), survey.base_voltages(engine, names)
    notes += settle_bases(nodes, systems, loads, stated_v, given_kv)
    notes += at_nominal(nodes, loads, nominal_v)
    for command in (earthing := list(_earthing_of_dead_loads(nodes, loads))):
        engine.Text.Command(command)
    carried += earthing
    conductors, by_name = ratings.conductors(engine, branches, nodes), {x.name: x for x in branches}
    engine.Text.Command("Get SeasonRating")
    seasonal = engine.Text.Result().lower().startswith(("y", "t"))
    feeder = Feeder(
        name=engine.Circuit.Name(),
        commands=(*(x.text for x in commands), *carried, *_base_commands(nodes, stated_v)),
        as_written=(*(x.as_written or x.text for x in commands), *carried),
        data_files=script.data_files,
        frequency_hz=engine.Solution.Frequency(),
        load_multiplier=engine.Solution.LoadMult(),
        mode=mode,
        asked_mode=modes.asked_mode(script, shapes),
        solver_settings=solver_settings,
        controls_off=controls_off,
        seasonal=seasonal,
        network=network,
        nodes=nodes,
        loads=loads,
        sources=survey.sources(engine),
        shapes=read_shapes(engine),
        conductors=conductors,
        regulators=survey.regulators(engine, by_name),
        sensors=survey.sensors(engine, by_name, conductors),
        switched_capacitors=survey.switched_capacitors(engine, by_name),
        switches=survey.switches(engine),
        edges=survey.edges(branches),
        source_bus=branches[0].buses[0],
        coordinates=survey.coordinates(engine),
        base_case_v=_base_case(engine, order, controls_off),
        notes=(),
    )
    return replace(feeder, notes=(*notes, *plausibility.doubts(engine, feeder, shapes), *_warnings(feeder)))


def _solver_settings(engine: Engine) -> str:
    """Ours, or the script's where those are stricter.

    On a large feeder the last digits cost much of the run.
    """
    solution = engine.Solution
    tolerance = min(solution.Convergence(), 2e-6 if engine.Circuit.NumNodes() > _MANY_NODES else 1e-8)
    flow, control = (max(x, _ITERATIONS) for x in (solution.MaxIterations(), solution.MaxControlIterations()))
    return f"Set tolerance={tolerance:g} maxiterations={flow} maxcontroliter={control}"


def _repeatable_algorithm(engine: Engine, notes: list[str]) -> Iterator[str]:
    """Under Newton a storage controller acts a step late or not, depending on what was read in between."""
    if engine.Solution.Algorithm() and any(of_class(engine, "StorageController")):
        notes.append("The normal algorithm replaces Newton's, under which storage controllers act late.")
        yield "Set algorithm=normal"


def _earthing_of_dead_loads(nodes: Nodes, loads: Sequence[Load]) -> Iterator[str]:
    """A dead load between phases has no voltage to earth, and would make the power flow singular."""
    floating = {
        x.legs[0][0]
        for x in loads
        if all(GROUND not in leg and not nodes.live[list(leg)].any() for leg in x.legs)
    }
    for i, node in enumerate(sorted(floating)):
        yield f"New Reactor.cosim_earth_{i} phases=1 bus1={quoted(nodes.names[node])} R=1e6 X=0"


def _base_commands(nodes: Nodes, stated_v: np.ndarray) -> Iterator[str]:
    """So that OpenDSS's own per-unit figures in `replay.dss` mean the same as ours."""
    for bus, (first, *_) in nodes.of_bus.items():
        if abs(nodes.base_v[first] - stated_v[first]) > 0.01 * stated_v[first]:
            yield f"SetkVBase bus={quoted(bus)} kVLN={nodes.base_v[first] / 1000:.8g}"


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
    if feeder.controls_off and (feeder.regulators or feeder.switched_capacitors):
        found.append("The script turns controls off, so taps and capacitors stay as it leaves them.")
    if feeder.base_case_v is None:
        found.append("The power flow does not converge at the script's nominal load.")
    return found


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (", …" if len(names) > 5 else "")
