"""The current that each conductor may carry."""

import math
from collections.abc import Iterator

import numpy as np

from feeders.model import GROUND, Conductors, Nodes
from feeders.opendss.engine import Engine, of_class
from feeders.opendss.wiring import Branch

_DEFAULT_LINE_A, _DEFAULT_OVERLOAD = 400, 1.1

_Rated = tuple[int, float, float, bool]
"""A terminal, its amps, the element's rating as the script states it, and whether that is only a default."""


def conductors(engine: Engine, branches: list[Branch], nodes: Nodes) -> Conductors:
    """The phase conductors at every terminal that has a rating, or that a protective device watches."""
    rated = [(branch.name, branch, x) for branch in branches for x in _terminals(engine, branch)]
    rows = []
    for owner, branch, (terminal, amps, stated, default) in [*rated, *_protected(engine, branches)]:
        own = branch.nodes[terminal].tolist()
        for i in range(branch.phases if amps > 0 else 0):
            if (node := own[i] if own[i] != GROUND or not branch.windings else own[-1]) != GROUND:
                label = f"{owner} at {nodes.names[node]}"
                rows.append((branch.name, owner, label, terminal * len(own) + i, amps, stated, default))
    elements, owners, labels, *numbers = zip(*rows, strict=True) if rows else [()] * 7
    arrays: list[np.ndarray] = [
        np.array(x, kind) for x, kind in zip(numbers, (int, float, float, bool), strict=True)
    ]
    return Conductors(elements, owners, labels, *arrays)


def _protected(engine: Engine, branches: list[Branch]) -> Iterator[tuple[str, Branch, _Rated]]:
    """A fuse's rated current, and the phase current at which a recloser or an overcurrent relay picks up."""
    by_name, value = (
        {x.name: x for x in branches if x.kind not in ("vsource", "fault")},
        engine.Properties.Value,
    )
    for kind, rating in (("Fuse", "RatedCurrent"), ("Recloser", "PhaseTrip"), ("Relay", "PhaseTrip")):
        for device in of_class(engine, kind):
            if kind == "Relay" and (
                value("Type").lower() != "current" or value("PhaseCurve").lower() in ("", "none")
            ):
                continue
            if branch := by_name.get(value("MonitoredObj").lower()):
                amps = float(value(rating))
                yield (
                    device,
                    branch,
                    (int(value("MonitoredTerm")) - 1, amps, amps, not _states(engine, rating)),
                )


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
