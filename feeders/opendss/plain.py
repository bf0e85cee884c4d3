"""The self-check: a baseline against the script as it was written, run plainly in another engine.

It shares with the baseline only the scenario's overrides and the staged files. It has no chargers, runs in
the mode that the script asks for, lets the engine keep the time, and reads each load's own terminals, so it
also finds a customer that we left out.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from feeders.errors import FeederError
from feeders.opendss.engine import Engine, borrow, each, phasors, rejection
from feeders.opendss.powerflow import Flow, run_commands
from feeders.opendss.series import Grid, hold_commands, mode_commands
from feeders.points import Points

AGREEMENT_PU = 1e-4
_SUPPLIED = 0.7  # of its rating: a load with this much across it has a supply, and must be watched


@dataclass(frozen=True)
class Comparison:
    """The largest difference, in p.u., and where it is."""

    steps: int
    difference_pu: float
    load: str | None
    step: int


def telling_steps(v_pu: np.ndarray, converged: np.ndarray, most: int = 5) -> list[int]:
    """Those of the lowest and the highest of (K, T) voltages, and then the first, middle and last."""
    solved = np.flatnonzero(converged)
    extremes = [v_pu[:, solved].min(axis=0).argmin(), v_pu[:, solved].max(axis=0).argmax()]
    chosen = solved[[*extremes, *np.linspace(0, len(solved) - 1, 3, dtype=int)]].tolist()
    return sorted(list(dict.fromkeys(chosen))[:most])


def self_check(grid: Grid, baseline: Flow) -> Comparison:
    """A few steps are compared, each begun with the taps that the baseline had before it.

    Storage and other controls remember more than that. So if these differ, all steps between are solved too.
    """
    quick = _compared(grid, baseline, every_step=False)
    return quick if quick.difference_pu <= AGREEMENT_PU else _compared(grid, baseline, every_step=True)


def _compared(grid: Grid, baseline: Flow, every_step: bool) -> Comparison:
    feeder, clock, v_pu = grid.feeder, grid.clock, grid.points.per_unit(baseline.node_v)
    steps = telling_steps(v_pu, baseline.converged)
    worst = Comparison(len(steps), 0.0, None, steps[0])
    with borrow(feeder.data_files, slot=1) as engine:
        # A shape that is averaged or scaled must be in memory.
        edits = any(x.startswith(('Edit "loadshape', "Edit 'loadshape")) for x in grid.overrides)
        run_commands(
            engine, feeder.commands if edits and feeder.as_written != feeder.commands else feeder.as_written
        )
        run_commands(
            engine, [*grid.overrides, *mode_commands(feeder, clock, feeder.asked_mode or feeder.mode)]
        )
        for step in range(steps[-1] + 1) if every_step else steps:
            if step and not every_step:
                before = baseline.at(step - 1)
                with suppress(FeederError):  # then the comparison tells
                    run_commands(engine, hold_commands(feeder, before.taps_pu, before.capacitor_states))
            if abs(3600 * engine.Solution.DblHour() - clock.start_seconds[step]) > 1e-3:
                engine.Solution.DblHour(clock.start_seconds[step] / 3600)
            with suppress(rejection()):
                engine.Text.Command("Solve")
            for load, difference in _differences(engine, grid.points, v_pu[:, step]) if step in steps else ():
                if difference > worst.difference_pu:
                    worst = Comparison(len(steps), difference, load, step)
    return worst


def _differences(engine: Engine, points: Points, v_pu: np.ndarray) -> list[tuple[str, float]]:
    found, row = [], {}
    for k, name in enumerate(points.names):
        bus, *ends = name.split(".")
        row[bus, frozenset([*map(int, ends), 0][:2])] = k
    for name in each(engine.Loads):
        element, delta = engine.CktElement, engine.Loads.IsDelta()
        volts, ends, phases = phasors(element.Voltages()), element.NodeOrder().tolist(), element.NumPhases()
        bus, rated_v = element.BusNames()[0].split(".")[0].lower(), 1000 * engine.Loads.kV()
        rated_v /= 1 if delta or phases == 1 else np.sqrt(3)
        for i in range(phases):
            other = (i + 1) % len(ends) if delta else -1
            supplied_pu = abs(volts[i] - volts[other]) / rated_v
            # A floating star is watched between its phases.
            for j in (other, (i + 1) % phases):
                if (point := row.get((bus, frozenset([ends[i], ends[j]])))) is not None and j != i:
                    difference = abs(abs(volts[i] - volts[j]) / points.base_v[point] - v_pu[point])
                    found.append((name, float(np.nan_to_num(difference, nan=1.0))))
                    break
            else:
                found += [(name, float(supplied_pu))] * bool(supplied_pu > _SUPPLIED)
    return found
