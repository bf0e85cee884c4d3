"""Commands that make a feeder differ from its file, in the ways in which real ones do."""

import numpy as np

from feeders.errors import FeederError
from feeders.model import Feeder
from feeders.opendss.engine import borrow, each, quoted
from feeders.opendss.phases import other_phases
from feeders.opendss.powerflow import run_commands
from feeders.points import leg_name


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


def on_other_phases(feeder: Feeder, share: float, rng: np.random.Generator) -> dict[str, str]:
    """A share of the single-phase customers' connections, each with a new one at its own bus."""
    others = other_phases(feeder)
    movable, count = [leg for leg in others if others[leg]], max(1, int(share * len(others) + 0.5))
    if count > len(movable):
        raise FeederError(
            f"mismatch.wrong_phases asks to move {count} single-phase customers, but only {len(movable)} "
            "are on a bus that has another phase. Lower it."
        )
    moved = {
        x: others[x][rng.choice(len(others[x]))]
        for x in (movable[i] for i in rng.permutation(len(movable))[:count])
    }
    return {leg_name(feeder.nodes, old): leg_name(feeder.nodes, new) for old, new in moved.items()}
