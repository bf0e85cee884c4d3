"""Single-phase customers on another phase than their script gives."""

from feeders.model import Feeder, Leg, bus_of
from feeders.opendss.engine import quoted
from feeders.points import is_energised, leg_name


def other_phases(feeder: Feeder) -> dict[Leg, list[Leg]]:
    """Each connection of single-phase customers, with those that its bus has on other phases."""
    nodes = feeder.nodes
    legs = (x.legs[0] for x in feeder.loads if len(x.legs) == 1 and is_energised(nodes, x.legs[0]))
    return {
        (own, back): [(x, back) for x in nodes.of_bus[bus_of(nodes.names[own])] if nodes.live[x] and x != own]
        for own, back in legs
        if not (nodes.live[back] or nodes.split[own])
    }


def moving_commands(feeder: Feeder, moved: dict[str, str]) -> list[str]:
    """`moved` gives old connections their new ones. Loads on one connection move together."""
    single = ((x.name, leg_name(feeder.nodes, x.legs[0])) for x in feeder.loads if len(x.legs) == 1)
    return [
        f"Edit {quoted('Load.' + name)} bus1={quoted(moved[old])}" for name, old in single if old in moved
    ]
