"""Time-series power flow: the engine steps through the horizon, and we read what it finds."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from feeders.errors import FeederError
from feeders.model import Primitive
from feeders.opendss import series
from feeders.opendss.engine import Engine, borrow, complaint, phasors, quoted, rejection
from feeders.opendss.ratings import season_factors
from feeders.opendss.series import Controls, Grid
from feeders.opendss.survey import closed_conductors
from feeders.opendss.wiring import active_primitive, engine_order, listed

_EVENT = re.compile(r"Element=(.*?), Action=(.*)")


@dataclass(frozen=True)
class Operation:
    """A protective device or a switch control acted."""

    device: str
    step: int
    action: str  # in the engine's words


@dataclass(frozen=True)
class Moment:
    """One solved step. If it did not converge, its figures are NaN."""

    converged: bool  # voltages and controls settled, and the EVs drew what was asked
    node_v: np.ndarray  # (n + 1,) complex
    current_a: np.ndarray  # (C,) complex, in the rated conductors
    load_kva: np.ndarray  # (loads,) complex
    losses_kw: float
    season: np.ndarray  # (C,) or (1,): each rating over its usual one
    taps_pu: np.ndarray
    capacitor_states: tuple[tuple[int, ...], ...]
    controlled: dict[str, Primitive]  # the elements that controls may change, as they stand
    actions: dict[str, str]  # by device


@dataclass(frozen=True)
class Flow:
    """A solved horizon: the figures of its moments, with time as the last axis."""

    converged: np.ndarray
    node_v: np.ndarray
    current_a: np.ndarray
    load_kva: np.ndarray
    losses_kw: np.ndarray
    season: np.ndarray
    controls: Controls
    controlled: tuple[dict[str, Primitive], ...]
    operations: tuple[Operation, ...]

    @staticmethod
    def of(moments: Sequence[Moment]) -> "Flow":
        """Steps in time order."""
        names = ("converged", "node_v", "current_a", "load_kva", "losses_kw", "season", "taps_pu")
        *figures, taps_pu = (np.stack([getattr(x, name) for x in moments], axis=-1) for name in names)
        converged, node_v, current_a, load_kva, losses_kw, season = figures
        return Flow(
            converged,
            node_v,
            current_a,
            load_kva,
            losses_kw,
            season,
            Controls(taps_pu, tuple(x.capacitor_states for x in moments)),
            tuple(x.controlled for x in moments),
            tuple(Operation(k, t, action) for t, x in enumerate(moments) for k, action in x.actions.items()),
        )

    def at(self, step: int) -> Moment:
        """One of its steps."""
        node_v, current_a, load_kva, season = (
            x[:, step] for x in (self.node_v, self.current_a, self.load_kva, self.season)
        )
        controls = self.controls.taps_pu[:, step], self.controls.capacitor_states[step], self.controlled[step]
        actions = {x.device: x.action for x in self.operations if x.step == step}
        return Moment(
            self.converged[step],
            node_v,
            current_a,
            load_kva,
            self.losses_kw[step],
            season,
            *controls,
            actions,
        )


@dataclass(frozen=True)
class State:
    """Where taps, capacitors, switches and storage stand."""

    commands: list[str]  # that put them there; none for a circuit that has no state
    closed: list[tuple[bool, ...]]


def run_commands(engine: Engine, commands: Iterable[str]) -> None:
    """Run commands that are expected to work."""
    for command in commands:
        try:
            engine.Text.Command(command)
        except rejection() as error:
            raise FeederError(f"OpenDSS rejects `{command[:80]}`: {complaint(error)}") from error


class Circuit:
    """A grid in the engine. Taps, capacitors, switches and storage carry over from one step to the next."""

    def __init__(self, engine: Engine, grid: Grid, site_kva: np.ndarray, held: Controls | None) -> None:
        self._engine, self._grid, self._held, feeder = engine, grid, held, grid.feeder
        self._asked_kva = grid.sites.share @ site_kva
        run_commands(engine, [*series.setup_commands(grid, site_kva, held is not None), "MakeBusList"])
        self._order, branches = engine_order(engine, feeder.nodes.index), engine.PDElements
        sizes = branches.AllNumConductors() * branches.AllNumTerminals()
        place = {name.lower(): i for i, name in enumerate(branches.AllNames())}
        self._branch = np.array([place[name] for name in feeder.conductors.element], int)
        self._picks = (np.cumsum(sizes) - sizes)[self._branch] + feeder.conductors.position
        place = {name.lower(): i for i, name in enumerate(engine.Circuit.AllElementNames())}
        names = [*(x.name for x in feeder.loads), *(f"cosim_ev_{i}" for i in range(len(self._asked_kva)))]
        self._loads = np.array([place[f"load.{name}"] for name in names], int)
        self._closed = [x.closed for x in feeder.switches]
        self._logged = len(engine.Solution.EventLog()) if feeder.switches else 0
        self._controlled = feeder.controlled
        self.complaint = ""  # the engine's last

    def draw(self, step: int, site_kva: np.ndarray) -> None:
        """Change the (S,) power that the sites will draw in a step."""
        leg_kva = self._asked_kva.copy()
        leg_kva[:, step] = self._grid.sites.share @ site_kva
        self.draw_throughout(leg_kva)

    def draw_throughout(self, leg_kva: np.ndarray) -> None:
        """Change the (L, T) power of the sites' legs."""
        shape, order = self._engine.LoadShape, self._grid.clock.points[0]
        for part, write in ((np.real, shape.PMult), (np.imag, shape.QMult)):
            for leg in np.flatnonzero((part(leg_kva) != part(self._asked_kva)).any(axis=1)).tolist():
                shape.Name(f"cosim_ev_{leg}")
                write(part(leg_kva)[leg, order])
        self._asked_kva = leg_kva

    def solve_all(self, idle: Flow | None) -> Flow:
        """Every step in time order. Where no EV draws, a circuit without memory has the `idle` flow."""
        busy = self._asked_kva.any(axis=0)
        if idle is None or self._grid.feeder.has_memory(self._held is not None):
            return Flow.of([self.solve(step) for step in range(len(busy))])
        return Flow.of([self.solve(step) if x else idle.at(step) for step, x in enumerate(busy)])

    def state(self) -> State:
        """As it is now."""
        engine, feeder = self._engine, self._grid.feeder
        commands = list(series.hold_commands(feeder, *self._positions()))
        for switch, closed in zip(feeder.switches, self._closed, strict=True):
            commands += series.switch_commands(switch, closed)
        for name in (x for x in feeder.sources if x.startswith("storage.")):
            engine.Circuit.SetActiveElement(name)
            stored, power = (engine.Properties.Value(x) for x in ("kWhstored", "kW"))
            commands.append(f"Edit {quoted(name)} kWhstored={stored} kW={power}")
        return State(commands, list(self._closed))

    def restore(self, state: State) -> None:
        """Take on an earlier state, or another copy's."""
        run_commands(self._engine, state.commands)
        self._closed = list(state.closed)

    def solve(self, step: int) -> Moment:
        """Divergence raises nothing, while hunting controls raise yet 'converge'."""
        engine, feeder = self._engine, self._grid.feeder
        try:
            for command in series.step_commands(self._grid, step, self._held):
                engine.Text.Command(command)
            converged = bool(engine.Solution.Converged())
        except rejection() as error:
            converged, self.complaint = False, complaint(error)
        node_v = np.full(len(self._order), np.nan, complex)
        current_a, kva = (np.full(len(x), np.nan, complex) for x in (self._picks, self._loads))
        if converged:
            drawn = phasors(engine.Circuit.AllElementLosses())[self._loads]
            voltage, asked = np.append(0, phasors(engine.Circuit.YNodeVArray())), self._asked_kva[:, step]
            missed = abs(drawn[len(feeder.loads) :] - asked) > 1e-3 + 1e-4 * abs(asked)
            converged = not missed.any() and bool(np.isfinite(voltage).all())
        if converged:
            node_v[self._order], kva = voltage, drawn
            current_a = (
                phasors(engine.PDElements.AllCurrents())[self._picks] if len(self._picks) else current_a
            )
        else:
            engine.YMatrix.SolutionInitialized(False)  # do not start the next step from the wreck
        losses_kw = engine.Circuit.Losses()[0] / 1000 if converged else np.nan
        season = (
            np.nan_to_num(season_factors(engine)[self._branch], nan=1.0) if feeder.seasonal else np.ones(1)
        )
        figures = node_v, current_a, kva[: len(feeder.loads)], losses_kw, season
        actions = self._actions()
        return Moment(converged, *figures, *self._positions(), self._primitives(), actions)

    def _positions(self) -> tuple[np.ndarray, tuple[tuple[int, ...], ...]]:
        engine, feeder, taps, states = self._engine, self._grid.feeder, [], []
        for transformer, winding in feeder.regulators:
            engine.Circuit.SetActiveElement(transformer)
            taps.append(float(listed(engine, "taps")[winding - 1]))
        for capacitor in feeder.switched_capacitors:
            engine.Capacitors.Name(capacitor)
            closed = not engine.CktElement.IsOpen(1, 0)
            states.append(tuple(int(state) * closed for state in engine.Capacitors.States()))
        return np.array(taps), tuple(states)

    def _primitives(self) -> dict[str, Primitive]:
        """Of the taps and capacitors, and of the switches that no longer stand as the script left them."""
        feeder, found = self._grid.feeder, {}
        unmoved = {x.element for x in feeder.switches} - {
            x.element for x, closed in zip(feeder.switches, self._closed, strict=True) if closed != x.closed
        }
        for name in self._controlled:
            if name not in unmoved or not name.startswith("line."):
                self._engine.Circuit.SetActiveElement(name)
                found[name] = active_primitive(self._engine, self._order)
        return found

    def _actions(self) -> dict[str, str]:
        """From the engine's log, which also has what was undone again, and from the terminals themselves."""
        engine, switches = self._engine, self._grid.feeder.switches
        if not switches:
            return {}
        log, words = engine.Solution.EventLog(), dict[str, list[str]]()
        for event in filter(None, map(_EVENT.search, log[self._logged :])):
            words.setdefault(event[1].lower(), []).append(event[2].strip().lower())
        self._logged, found, moved = len(log), {}, {}
        for i, switch in enumerate(switches):
            engine.Circuit.SetActiveElement(switch.element)
            closed, said = closed_conductors(engine, switch.terminal), words.get(switch.device, ())
            if acts := sorted({x for x in said if re.search("open|close|blown", x)}):
                found[switch.device] = ", ".join(acts)
            elif closed != self._closed[i]:
                moved[switch] = "closed" if all(closed) else "opened"
            self._closed[i] = closed
        explained = {(x.element, x.terminal) for x in switches if x.device in found}
        return found | {x.device: act for x, act in moved.items() if (x.element, x.terminal) not in explained}


@contextmanager
def built(grid: Grid, site_kva: np.ndarray, held: Controls | None = None, slot: int = 0) -> Iterator[Circuit]:
    """A fresh copy of the circuit, so that no run inherits another's state."""
    with borrow(grid.feeder.data_files, slot) as engine:
        yield Circuit(engine, grid, site_kva.astype(complex), held)


def solve_horizon(
    grid: Grid, p_kw: np.ndarray, q_kvar: np.ndarray, held: Controls | None = None, idle: Flow | None = None
) -> Flow:
    """With the sites drawing (S, T) power. Controls act unless `held`. `idle` is the flow without EVs."""
    with built(grid, p_kw + 1j * q_kvar, held) as circuit:
        return circuit.solve_all(idle)
