"""What OpenDSS solves without complaint, but a modeller can hardly have meant.

Each warning names its elements.
"""

import math

from feeders.model import Feeder, bus_of
from feeders.opendss.engine import Engine, each, of_class
from feeders.opendss.modes import Shapes
from feeders.points import is_energised, span

# Factors beyond which a rating is far from its bus's voltage, or a power from nominal.
_RATING, _POWER = 1.25, 1.5


def doubts(engine: Engine, feeder: Feeder, shapes: Shapes) -> list[str]:
    """The engine holds the base case."""
    nodes, loads = feeder.nodes, feeder.loads
    live = [x for x in loads if all(is_energised(nodes, leg) for leg in x.legs)]
    base_v = {x.name: nodes.base_v[x.legs[0][0]] * span(nodes, x.legs[0]) for x in live}
    misrated = {
        f"load.{x.name}": f"{x.leg_v:,.0f} V on {base_v[x.name]:,.0f} V"
        for x in live
        if _far(x.leg_v, base_v[x.name], _RATING)
    }
    off_nominal = {}
    for name in each(engine.Loads) if feeder.base_case_v is not None else ():
        drawn_kw, fixed = engine.CktElement.TotalPowers()[0], int(engine.Loads.Status()) == 1
        nominal_kw = engine.Loads.kW() * (1 if fixed else feeder.load_multiplier)
        if name in base_v and nominal_kw and _far(abs(drawn_kw), abs(nominal_kw), _POWER):
            off_nominal[f"load.{name}"] = f"{drawn_kw:.3g} of {nominal_kw:.3g} kW"
    unshaped = [name for name, own in shapes.items() if not any(own.values())]
    negative = [f"load.{x.name}" for x in loads if x.generates]
    producing = [x for x in unshaped if x.startswith(("generator.", "pvsystem.")) or x in negative]
    found: dict[str, dict[str, str] | list[str]] = {
        "loads have a dead phase, whose point is left out": [x.name for x in loads if x.name not in base_v],
        "elements are rated far from their bus's voltage, so check their kV": misrated
        | _other_ratings(engine, feeder),
        "loads draw far from their nominal power in the base case, so check their kV": off_nominal,
        "loads are negative, so they are taken as generation and not as customers": negative,
        "generators have no shape, so they produce day and night": producing,
    }
    return [f"{len(names)} {what}: {_some(names)}." for what, names in found.items() if names]


def _far(value: float, expected: float, factor: float) -> bool:
    return not expected / factor <= value <= expected * factor


def _other_ratings(engine: Engine, feeder: Feeder) -> dict[str, str]:
    """A single-phase element may lie between phase and neutral, two phases, or two halves of a winding."""
    nodes, found = feeder.nodes, {}
    for name in (
        x for kind in ("Generator", "PVSystem", "Storage", "Capacitor") for x in of_class(engine, kind)
    ):
        rated_v, buses = 1000 * float(engine.Properties.Value("kV")), engine.CktElement.BusNames()
        own = [x for x in nodes.of_bus.get(bus_of(buses[0].lower()), ()) if nodes.live[x]]
        spans = (math.sqrt(3),) if engine.CktElement.NumPhases() > 1 else (1, math.sqrt(3), 2)
        in_shunt = len({bus_of(x) for x in buses}) == 1
        if own and in_shunt and all(_far(rated_v, x * nodes.base_v[own[0]], _RATING) for x in spans):
            found[name] = f"{rated_v:,.0f} V on {spans[0] * nodes.base_v[own[0]]:,.0f} V"
    return found


def _some(names: dict[str, str] | list[str]) -> str:
    shown = [f"{x} ({names[x]})" if isinstance(names, dict) else x for x in list(names)[:5]]
    return ", ".join(shown) + ", …" * (len(names) > 5)
