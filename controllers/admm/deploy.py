"""Where the agents run: in this process, in processes that we start, or behind someone else's broker."""

from collections.abc import Sequence

import numpy as np

from controllers.admm.agent import process
from controllers.admm.agent.agents import Agents, Parts
from controllers.admm.loop import Admm, Settings
from controllers.admm.record import Instrument
from controllers.links.federation import Address, Federation
from controllers.links.graph import Topology
from controllers.links.link import Memory
from controllers.links.processes import Processes
from controllers.problem.evs import Charging, part_of


def dealt(charging: Charging, names: Sequence[str], groups: int) -> list[tuple[Charging, list[str]]]:
    """Each group's EVs and their names."""
    parts = np.array_split(np.arange(len(names)), min(groups, len(names)))
    return [(part_of(charging, part), [names[n] for n in part]) for part in parts]


def in_memory(
    charging: Charging,
    names: Sequence[str],
    topology: Topology,
    settings: Settings,
    groups: int = 1,
    parts: Parts | None = None,
) -> Admm:
    """The record can then see every plan."""
    agents = [Agents(*own, parts) for own in dealt(charging, names, groups)]
    return Admm(Memory(agents), names, charging.steps, topology, settings, Instrument(agents))


def in_processes(
    charging: Charging,
    names: Sequence[str],
    topology: Topology,
    settings: Settings,
    groups: int,
    seconds: float,
) -> Admm:
    """On HELICS, waiting at most `seconds` for any of them."""
    parcels = [process.parcel(*own) for own in dealt(charging, names, groups)]
    return Admm(Processes(process.__name__, parcels, seconds), names, charging.steps, topology, settings)


def at_broker(
    steps: int, names: Sequence[str], topology: Topology, settings: Settings, groups: int, address: Address
) -> Admm:
    """With groups that others have started."""
    return Admm(Federation(address, groups), names, steps, topology, settings)
