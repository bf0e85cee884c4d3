"""What a scenario puts in the place of the script's own loads. All else is left to the engine."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from feeders.model import Feeder
from feeders.opendss.engine import quoted
from feeders.opendss.modes import following
from feeders.opendss.shapes import Clock, by_step, scaled


class Follows(IntEnum):
    """Where a load's power comes from."""

    SCRIPT = 0
    MULTIPLIER = 1  # of its nominal power, as a shape of the script's would be
    MEASUREMENT = 2  # in kW and kvar, which neither growth nor the load multiplier changes


@dataclass(frozen=True)
class Demand:
    """The loads' series. `scale` multiplies every load but those that stand for generation."""

    follows: np.ndarray  # (loads,)
    p: np.ndarray  # (loads, T)
    q: np.ndarray  # (loads, T)
    scale: float = 1.0


def unchanged(feeder: Feeder, steps: int) -> Demand:
    """Every load as the script has it."""
    ones = np.ones((len(feeder.loads), steps))
    return Demand(np.full(len(feeder.loads), Follows.SCRIPT), ones, ones)


def nominal_kva(feeder: Feeder) -> np.ndarray:
    """(loads,) p + jq, with the script's load multiplier."""
    return np.array(
        [complex(x.kw, x.kvar) * (1 if x.fixed else feeder.load_multiplier) for x in feeder.loads]
    )


def demand_commands(feeder: Feeder, clock: Clock, demand: Demand) -> Iterator[str]:
    """Edit the loads that the scenario changes. Those with the same series share a shape."""
    names: dict[bytes | str, str] = {}
    for load, follows, p, q in zip(feeder.loads, demand.follows, demand.p, demand.q, strict=True):
        edit, own = f"Edit {quoted('Load.' + load.name)}", feeder.shapes.get(f"loadshape.{load.shape}")
        nominal = f"kW={load.kw * demand.scale!r} kvar={load.kvar * demand.scale!r}"
        if follows == Follows.SCRIPT:
            if demand.scale == 1 or load.generates:
                continue
            if load.fixed or not (own and own.actual):
                yield f"{edit} {nominal}"
                continue
            if load.shape not in names:
                names[load.shape] = f"cosim_load_{len(names)}"
                yield f"New LoadShape.{names[load.shape]} {scaled(own, clock, demand.scale)} useactual=yes"
            yield f"{edit} {following(names[load.shape])}"
            continue
        measured = follows == Follows.MEASUREMENT
        # A fixed load that follows a series must not take up the load multiplier as well.
        factor = demand.scale if measured else 1 / (feeder.load_multiplier or 1) if load.fixed else 1
        p, q = np.round(factor * p, 10), np.round(factor * q, 10)
        if (key := bytes([follows]) + p.tobytes() + q.tobytes()) not in names:
            names[key] = f"cosim_load_{len(names)}"
            yield f"New LoadShape.{names[key]} {by_step(clock, mult=p, qmult=q)} useactual={measured}"
        yield f"{edit} {following(names[key])} {nominal} status=variable"
