"""The current that each conductor may carry."""

import math
from collections.abc import Iterator

import numpy as np

from feeders.model import GROUND, Conductors, Nodes
from feeders.opendss.engine import Engine
from feeders.opendss.wiring import Branch

_DEFAULT_LINE_A, _DEFAULT_OVERLOAD = 400, 1.1

_Rated = tuple[int, float, float, bool]
"""A terminal, its amps, the element's rating as the script states it, and whether that is only a default."""


def conductors(engine: Engine, branches: list[Branch], nodes: Nodes) -> Conductors:
    """The phase conductors at every terminal that has a rating."""
    rows = []
    for branch in branches:
        width = branch.nodes.shape[1]
        for terminal, amps, stated, default in _terminals(engine, branch):
            own = branch.nodes[terminal].tolist()
            for i in range(branch.phases if amps > 0 else 0):
                if (node := own[i] if own[i] != GROUND or not branch.windings else own[-1]) != GROUND:
                    label = f"{branch.name} at {nodes.names[node]}"
                    rows.append((branch.name, label, terminal * width + i, amps, stated, default))
    elements, labels, *numbers = zip(*rows, strict=True) if rows else [()] * 6
    kinds = (int, float, float, bool)
    return Conductors(elements, labels, *(np.array(x, kind) for x, kind in zip(numbers, kinds, strict=True)))


def _terminals(engine: Engine, branch: Branch) -> Iterator[_Rated]:
    if branch.kind in ("vsource", "fault"):
        return
    engine.Circuit.SetActiveElement(branch.name)
    if branch.windings:
        normal_kva = float(engine.Properties.Value("normhkva"))
        overload = normal_kva / branch.windings[0].kva
        default = math.isclose(overload, _DEFAULT_OVERLOAD) and not _states(engine, "NormHkVA")
        for i, winding in enumerate(branch.windings):
            yield i, 1000 * overload * winding.kva / branch.phases / branch.coil_v(i), normal_kva, default
    elif branch.kind == "line" or _states(engine, "NormAmps"):
        # What OpenDSS makes up for a reactor or capacitor follows from a default kvar, and is no rating.
        amps = engine.CktElement.NormalAmps()
        for i in range(len(branch.buses)):
            yield i, amps, amps, branch.kind == "line" and amps == _DEFAULT_LINE_A


def _states(engine: Engine, name: str) -> bool:
    return f'"{name}":' in engine.Element.ToJSON()  # which holds only what was set, but is not always JSON


def season_factors(engine: Engine) -> np.ndarray:
    """For each branch in the engine's list: its rating at this hour over its usual one."""
    elements = engine.PDElements
    amps, percent, usual = elements.AllMaxCurrents(False), elements.AllPctNorm(False), []
    for name in elements.AllNames():
        engine.Circuit.SetActiveElement(name)
        usual.append(engine.CktElement.NormalAmps())
    return np.divide(100 * amps, percent * usual, out=np.ones(len(amps)), where=percent * usual > 0)
