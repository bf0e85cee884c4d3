"""The commands of a time series in OpenDSS. They are also what `replay.dss` holds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feeders.model import Feeder, Switch
from feeders.opendss.demand import Demand, demand_commands
from feeders.opendss.engine import quoted
from feeders.opendss.modes import following
from feeders.opendss.shapes import Clock, averaging_commands, by_step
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

    @cached_property
    def overrides(self) -> list[str]:
        """The commands for all that the scenario changes, but for the EVs."""
        return [
            *averaging_commands(self.feeder.shapes, self.clock),
            *demand_commands(self.feeder, self.clock, self.demand),
        ]


@dataclass(frozen=True)
class Controls:
    """Where regulators and switched capacitors stand in each step."""

    taps_pu: np.ndarray  # (regulators, T)
    capacitor_states: tuple[tuple[tuple[int, ...], ...], ...]  # step, capacitor, bank


def _charger_commands(grid: Grid, site_kva: np.ndarray) -> Iterator[str]:
    legs = grid.sites.legs
    for i, (node, base_v, kva) in enumerate(
        zip(legs.names, legs.base_v, grid.sites.share @ site_kva, strict=True)
    ):
        yield f"New LoadShape.cosim_ev_{i} {by_step(grid.clock, mult=kva.real, qmult=kva.imag)} useactual=yes"
        yield (
            f"New Load.cosim_ev_{i} bus1={quoted(node)} phases=1 kv={base_v / 1000:.8g} "
            f"{_CONSTANT_POWER} {following(f'cosim_ev_{i}')} kW=1 kvar=1"
        )


def switch_commands(switch: Switch, closed: Sequence[bool]) -> Iterator[str]:
    """Put each conductor of its terminal so."""
    for i, state in enumerate(closed, start=1):
        yield f"{'Close' if state else 'Open'} {quoted(switch.element)} {switch.terminal} {i}"


def mode_commands(feeder: Feeder, clock: Clock, mode: str) -> Iterator[str]:
    """Setting the mode would reset every switch and fuse to its normal state, so they sit it out."""
    yield from (f"Disable {quoted(x.device)}" for x in feeder.switches)
    yield f"Set mode={mode} number=1 stepsize={clock.step_hours * 3600:.10g}s loadmodel=powerflow"
    yield from (f"Enable {quoted(x.device)}" for x in feeder.switches)
    yield from (command for x in feeder.switches for command in switch_commands(x, x.closed))
    yield feeder.solver_settings
    yield f"Set controlmode={'off' if feeder.controls_off else 'static'}"


def setup_commands(grid: Grid, site_kva: np.ndarray, held: bool) -> Iterator[str]:
    """Build the circuit, with the sites drawing (S, T) power."""
    yield from grid.feeder.commands
    yield "! Shapes that are finer than a step, as their means, and the loads that the scenario changes."
    yield from grid.overrides
    yield "! The EVs: one constant-power load for each pair of terminals, with kW and kvar as its shape."
    yield from _charger_commands(grid, site_kva)
    if held and grid.feeder.regulators:
        yield "BatchEdit RegControl..* enabled=no"
    if held and grid.feeder.switched_capacitors:
        yield "BatchEdit CapControl..* enabled=no"
    yield from mode_commands(grid.feeder, grid.clock, grid.feeder.mode)


def hold_commands(feeder: Feeder, taps_pu: np.ndarray, states: Sequence[Sequence[int]]) -> Iterator[str]:
    """Put taps and capacitors so."""
    for (transformer, winding), tap in zip(feeder.regulators, taps_pu.tolist(), strict=True):
        yield f"Edit {quoted(transformer)} wdg={winding} tap={tap!r}"
    for capacitor, banks in zip(feeder.switched_capacitors, states, strict=True):
        yield f"Edit {quoted('Capacitor.' + capacitor)} states=[{' '.join(map(str, banks))}]"
        if any(banks):  # a control that switches a bank off opens its terminal too
            yield f"Close {quoted('Capacitor.' + capacitor)} 1"


def step_commands(grid: Grid, step: int, held: Controls | None) -> Iterator[str]:
    """Solve one step."""
    if held:
        yield from hold_commands(grid.feeder, held.taps_pu[:, step], held.capacitor_states[step])
    hour, second = divmod(int(grid.clock.start_seconds[step]), 3600)
    yield f"Set hour={hour} sec={second}"
    yield "Solve"


def replay_script(grid: Grid, site_kva: np.ndarray, held: Controls | None) -> str:
    """A script that repeats `solve_horizon` in plain OpenDSS."""
    loads = [load.name for load in grid.feeder.loads] + [
        f"cosim_ev_{i}" for i in range(len(grid.sites.legs.names))
    ]
    lines = [
        "! Repeats the replay in plain OpenDSS: Compile or Redirect this file. Each step ends in one Solve.",
        *setup_commands(grid, site_kva, held is not None),
        "! One monitor on each load and EV records its terminal voltages in every step.",
        *(
            f"New Monitor.cosim_{i} element={quoted('Load.' + x)} terminal=1 mode=0"
            for i, x in enumerate(loads)
        ),
    ]
    for step in range(grid.clock.steps):
        lines += [f"! step {step}", *step_commands(grid, step, held)]
    return "\n".join([*lines, "! To write the monitors to CSV files:  Export Monitors All", ""])
