"""Time-series power flow. The commands that run here are the ones that `replay.dss` holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from feeders.errors import FeederError
from feeders.linear.admittance import engine_order
from feeders.model import Feeder
from feeders.opendss.demand import Clock, Demand, resample
from feeders.opendss.engine import Engine, borrow, complaint, phasors, rejection
from feeders.opendss.loader import SOLVER_SETTINGS
from feeders.points import Points, Sites

# Outside this range OpenDSS turns a charger into an impedance, which draws something else.
_CONSTANT_POWER = "model=1 vminpu=0.5 vlowpu=0.4 vmaxpu=1.5"


@dataclass(frozen=True)
class Grid:
    """A feeder over a horizon, with its EV sites and the points that are watched."""

    feeder: Feeder
    clock: Clock
    demand: Demand
    sites: Sites
    points: Points


@dataclass(frozen=True)
class Controls:
    """Where regulators and switched capacitors stand in each step."""

    taps_pu: np.ndarray  # (regulators, T)
    capacitor_states: tuple[tuple[tuple[int, ...], ...], ...]  # step, capacitor, bank


@dataclass(frozen=True)
class Flow:
    """A solved horizon. Steps that did not converge hold NaN."""

    node_v: np.ndarray  # (n + 1, T) complex
    current_a: np.ndarray  # (C, T) complex, in the rated conductors
    losses_kw: np.ndarray  # (T,)
    converged: np.ndarray  # (T,) voltages and controls settled, and the EVs drew what was asked
    controls: Controls


def _first_slot(clock: Clock) -> int:
    """Steps from midnight to the horizon's start. Timed controls need the real time of day."""
    return round(clock.start_hours[0] % 24 / clock.step_hours)


def _shape(name: str, clock: Clock, p: np.ndarray, q: np.ndarray | None, actual: bool = False) -> str:
    def listed(values: np.ndarray) -> str:
        return " ".join(f"{value:.10g}" for value in np.roll(values, _first_slot(clock)).tolist())

    return (
        f"New LoadShape.{name} npts={clock.steps} interval={clock.step_hours!r} mult=[{listed(p)}]"
        + ("" if q is None else f" qmult=[{listed(q)}]")
        + f" useactual={'yes' if actual else 'no'}"
    )


def _edit(element: str) -> str:
    return f"Edit {_quoted(element)}"


def _quoted(name: str) -> str:
    opening, closing = next(pair for pair in ('""', "''", "{}", "[]", "()") if pair[1] not in name)
    return opening + name + closing


def _demand_commands(grid: Grid) -> Iterator[str]:
    shapes: dict[bytes, str] = {}
    for load, p_kw, q_kvar in zip(grid.feeder.loads, grid.demand.p_kw, grid.demand.q_kvar, strict=True):
        # Load models 6 and 7 hold kvar at its nominal value, so that is kept wherever it can be.
        kw, kvar = load.kw or 1.0, load.kvar or (1.0 if q_kvar.any() else 0.0)
        p, q = np.round(p_kw / kw, 10), np.round(q_kvar / kvar if kvar else p_kw / kw, 10)
        key = p.tobytes() + q.tobytes()
        if key not in shapes:
            shapes[key] = f"cosim_load_{len(shapes)}"
            yield _shape(shapes[key], grid.clock, p, q)
        yield f"{_edit('Load.' + load.name)} daily={shapes[key]} kW={kw!r} kvar={kvar!r} status=variable"
    for i, (name, shape) in enumerate(grid.feeder.shapes.items()):
        followers = [element for element, followed in grid.feeder.sources.items() if followed == name]
        if followers:
            q_values = None if shape.q is None else resample(shape, shape.q, grid.clock)
            p_values = resample(shape, shape.p, grid.clock)
            yield _shape(f"cosim_source_{i}", grid.clock, p_values, q_values, shape.actual)
            yield from (f"{_edit(element)} daily=cosim_source_{i}" for element in followers)


def _charger_commands(grid: Grid, p_kw: np.ndarray, q_kvar: np.ndarray) -> Iterator[str]:
    legs, share = grid.sites.legs, grid.sites.share
    yield "New GrowthShape.cosim_none npts=1 year=[1] mult=[1]"
    for i, (node, base_v, p, q) in enumerate(
        zip(legs.names, legs.base_v, share @ p_kw, share @ q_kvar, strict=True)
    ):
        yield _shape(f"cosim_ev_{i}", grid.clock, p, q)
        yield (
            f"New Load.cosim_ev_{i} bus1={_quoted(node)} phases=1 kv={base_v / 1000:.8g} kW=1 kvar=1 "
            f"{_CONSTANT_POWER} daily=cosim_ev_{i} growth=cosim_none"
        )


def _setup_commands(grid: Grid, p_kw: np.ndarray, q_kvar: np.ndarray, held: Controls | None) -> Iterator[str]:
    yield from grid.feeder.commands
    yield "! The feeder's loads and generators, on one value for each step."
    yield from _demand_commands(grid)
    yield "! The EVs: one constant-power load for each pair of terminals, with kW and kvar as its shape."
    yield from _charger_commands(grid, p_kw, q_kvar)
    if held and grid.feeder.regulators:
        yield "BatchEdit RegControl..* enabled=no"
    if held and grid.feeder.switched_capacitors:
        yield "BatchEdit CapControl..* enabled=no"
    yield (
        f"Set mode=daily number=1 stepsize={grid.clock.step_hours * 3600:.10g}s "
        "loadmult=1 loadmodel=powerflow"
    )
    yield f"{SOLVER_SETTINGS} controlmode={'off' if grid.feeder.controls_off else 'static'}"


def hold_commands(feeder: Feeder, held: Controls, step: int) -> Iterator[str]:
    """Put taps and capacitors where `held` has them at `step`."""
    for (transformer, winding), tap in zip(feeder.regulators, held.taps_pu[:, step].tolist(), strict=True):
        yield f"{_edit('Transformer.' + transformer)} wdg={winding} tap={tap!r}"
    for capacitor, states in zip(feeder.switched_capacitors, held.capacitor_states[step], strict=True):
        yield f"{_edit('Capacitor.' + capacitor)} states=[{' '.join(map(str, states))}]"
        if any(states):  # a control that switches a bank off opens its terminal too
            yield f"Close {_quoted('Capacitor.' + capacitor)} 1"


def _step_commands(grid: Grid, step: int, held: Controls | None) -> Iterator[str]:
    if held:
        yield from hold_commands(grid.feeder, held, step)
    # OpenDSS advances its clock and then solves, so a step is solved at its end.
    hour, second = divmod(round((_first_slot(grid.clock) + step) * grid.clock.step_hours * 3600), 3600)
    yield f"Set hour={hour} sec={second}"
    yield "Solve"


def replay_script(grid: Grid, p_kw: np.ndarray, q_kvar: np.ndarray, held: Controls | None) -> str:
    """A script that repeats `solve_horizon` in plain OpenDSS."""
    loads = [load.name for load in grid.feeder.loads] + [
        f"cosim_ev_{i}" for i in range(len(grid.sites.legs.names))
    ]
    lines = [
        "! Repeats the replay in plain OpenDSS: Compile or Redirect this file. Each step ends in one Solve.",
        *_setup_commands(grid, p_kw, q_kvar, held),
        "! One monitor on each load and EV records its terminal voltages in every step.",
        *(
            f"New Monitor.cosim_{i} element={_quoted('Load.' + x)} terminal=1 mode=0"
            for i, x in enumerate(loads)
        ),
    ]
    for step in range(grid.clock.steps):
        lines += [f"! step {step}", *_step_commands(grid, step, held)]
    return "\n".join([*lines, "! To write the monitors to CSV files:  Export Monitors All", ""])


@contextmanager
def prepared(grid: Grid, p_kw: np.ndarray, q_kvar: np.ndarray, held: Controls | None) -> Iterator[Engine]:
    """The engine, holding a fresh copy of the circuit, so that no run inherits another's state."""
    with borrow(grid.feeder.data_files) as engine:
        for command in _setup_commands(grid, p_kw, q_kvar, held):
            try:
                engine.Text.Command(command)
            except rejection() as error:
                raise FeederError(f"OpenDSS rejects `{command[:80]}`: {complaint(error)}") from error
        engine.Text.Command("MakeBusList")
        yield engine


def solve_step(engine: Engine, grid: Grid, step: int, held: Controls | None) -> bool:
    """Solve one step. Divergence raises nothing, while hunting controls raise yet 'converge'."""
    try:
        for command in _step_commands(grid, step, held):
            engine.Text.Command(command)
    except rejection():
        return False
    return bool(engine.Solution.Converged())


def solve_horizon(grid: Grid, p_kw: np.ndarray, q_kvar: np.ndarray, held: Controls | None = None) -> Flow:
    """Solve every step in time order with the sites drawing (S, T) power. Controls act unless `held`."""
    feeder, steps = grid.feeder, grid.clock.steps
    node_v = np.full((len(feeder.nodes.names) + 1, steps), np.nan, complex)
    current_a = np.full((len(feeder.conductors.element), steps), np.nan, complex)
    losses_kw, converged = np.full(steps, np.nan), np.zeros(steps, bool)
    taps, states = np.ones((len(feeder.regulators), steps)), []
    asked_kva = grid.sites.share @ (p_kw + 1j * q_kvar)
    with prepared(grid, p_kw, q_kvar, held) as engine:
        order, picks = engine_order(engine, feeder.nodes.index), _conductor_offsets(engine, feeder)
        for step in range(steps):
            converged[step] = solve_step(engine, grid, step, held) and _delivered(engine, asked_kva[:, step])
            taps[:, step] = [_tap(engine, *regulator) for regulator in feeder.regulators]
            states.append(tuple(_states(engine, name) for name in feeder.switched_capacitors))
            if not converged[step]:
                engine.YMatrix.SolutionInitialized(False)  # do not start the next step from the wreck
                continue
            node_v[order, step] = np.append(0, phasors(engine.Circuit.YNodeVArray()))
            current_a[:, step] = phasors(engine.PDElements.AllCurrents())[picks] if len(picks) else []
            losses_kw[step] = engine.Circuit.Losses()[0] / 1000
    return Flow(node_v, current_a, losses_kw, converged, Controls(taps, tuple(states)))


def _conductor_offsets(engine: Engine, feeder: Feeder) -> np.ndarray:
    """Where each rated conductor stands in the engine's list of all currents."""
    elements = engine.PDElements
    sizes = np.multiply(elements.AllNumConductors(), elements.AllNumTerminals())
    start = dict(zip(map(str.lower, elements.AllNames()), np.cumsum(sizes) - sizes, strict=False))
    return np.array([start[name] for name in feeder.conductors.element], int) + feeder.conductors.position


def _delivered(engine: Engine, asked_kva: np.ndarray) -> bool:
    first = engine.Loads.Count() - len(asked_kva) + 1
    for leg in np.flatnonzero(asked_kva).tolist():
        engine.Loads.Idx(first + leg)
        drawn_kva = complex(*engine.CktElement.TotalPowers()[:2])
        if not abs(drawn_kva - asked_kva[leg]) <= 1e-3 + 1e-4 * abs(asked_kva[leg]):
            return False
    return True


def _tap(engine: Engine, transformer: str, winding: int) -> float:
    engine.Transformers.Name(transformer)
    engine.Transformers.Wdg(winding)
    return engine.Transformers.Tap()


def _states(engine: Engine, capacitor: str) -> tuple[int, ...]:
    engine.Capacitors.Name(capacitor)
    closed = not engine.CktElement.IsOpen(1, 0)
    return tuple(int(state) * closed for state in engine.Capacitors.States())
