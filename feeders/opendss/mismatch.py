"""Commands that make a feeder differ from its file, in the ways in which real ones do."""

import numpy as np

from feeders.errors import FeederError
from feeders.model import Feeder, bus_of
from feeders.opendss.engine import borrow, each, quoted
from feeders.opendss.powerflow import run_commands
from feeders.points import is_energised, leg_name


def altered(feeder: Feeder, length_factor: float, source_offset_pu: float) -> list[str]:
    """Longer or shorter lines, and another voltage at the sources."""
    with borrow(feeder.data_files) as engine:
        run_commands(engine, feeder.commands)
        lengths = {name: engine.Lines.Length() for name in each(engine.Lines) if length_factor != 1}
        levels = {name: engine.Vsources.PU() for name in each(engine.Vsources) if source_offset_pu}
    return [
        *(f"Edit {quoted('Line.' + name)} length={x * length_factor!r}" for name, x in lengths.items()),
        *(f"Edit {quoted('Vsource.' + name)} pu={x + source_offset_pu!r}" for name, x in levels.items()),
    ]


def on_other_phases(
    feeder: Feeder, share: float, rng: np.random.Generator
) -> tuple[list[str], dict[str, str]]:
    """Move a share of the single-phase customers. Returns the commands, and each old connection's new one.

    Loads on one connection move together. Only a customer whose own bus has another phase can move.
    """
    nodes, loads = feeder.nodes, dict[tuple[int, int], list[str]]()
    for load in (x for x in feeder.loads if len(x.legs) == 1 and is_energised(feeder.nodes, x.legs[0])):
        if not (nodes.live[load.legs[0][1]] or nodes.split[load.legs[0][0]]):
            loads.setdefault(load.legs[0], []).append(load.name)
    others = {
        leg: [x for x in nodes.of_bus[bus_of(nodes.names[leg[0]])] if nodes.live[x] and x != leg[0]]
        for leg in loads
    }
    movable, count = [leg for leg in loads if others[leg]], max(1, int(share * len(loads) + 0.5))
    if count > len(movable):
        raise FeederError(
            f"mismatch.wrong_phases asks to move {count} single-phase customers, but only {len(movable)} "
            "are on a "
            "bus that has another phase. Lower it."
        )
    commands, moved = [], {}
    for leg in (movable[i] for i in rng.permutation(len(movable))[:count]):
        new = moved[leg_name(nodes, leg)] = leg_name(nodes, (int(rng.choice(others[leg])), leg[1]))
        commands += [f"Edit {quoted('Load.' + name)} bus1={quoted(new)}" for name in loads[leg]]
    return commands, moved
