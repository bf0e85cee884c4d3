"""The communication graph and its failures, from the scenario's names to agents' numbers."""

import re

import numpy as np
import pandas as pd

from controllers.links import graph as graphs
from controllers.links.graph import Graph, Topology
from controllers.links.outages import Outage
from cosim.errors import InputError, all_at_once
from cosim.inputs.notes import Notes
from cosim.inputs.tables.reader import read_table
from cosim.inputs.tables.words import COLUMNS
from cosim.outputs.spreadsheet import unguarded
from cosim.scenario.model import ControllerSettings, TableSettings
from feeders.model import Feeder, bus_of

_MAX_ROWS = 1_000_000


def read_topology(
    settings: ControllerSettings, fleet: pd.DataFrame, feeder: Feeder, notes: Notes
) -> Topology:
    """The graph that `controller.graph` names, on whichever EVs are there."""
    name = settings.graph
    if name == "complete":
        return lambda members: Graph(len(members))
    if name == "feeder":
        buses = {bus: i for i, bus in enumerate(feeder.nodes.of_bus)}
        wires = np.array([(buses[a], buses[b]) for a, b in feeder.edges], int).reshape(-1, 2)
        bus = np.array([buses[bus_of(x.strip().lower())] for x in fleet["node"]])
        return lambda members: graphs.along_feeder(bus[members], wires)
    if not (found := re.fullmatch(r"(ring|random):(.*)", name)):
        return graphs.fixed(graphs.from_pairs(len(fleet), _edge_list(name, fleet, notes)))
    neighbours = int(found[2]) if found[2].isdecimal() else 0
    if neighbours < 2 or (found[1] == "ring" and neighbours % 2 and neighbours < len(fleet) - 1):
        raise InputError(
            f"controller.graph is {name!r}, but a connected graph needs 2 neighbours or "
            f"more, and a ring an even number. Try {found[1]}:6."
        )
    if found[1] == "ring":
        return lambda members: graphs.ring(len(members), neighbours)
    return lambda members: graphs.random_graph(len(members), neighbours, settings.seed)


def _numbers(fleet: pd.DataFrame) -> dict[str, int]:
    return {name: i for i, name in enumerate(fleet["ev_id"])}


def _edge_list(path: str, fleet: pd.DataFrame, notes: Notes) -> np.ndarray:
    """Pairs of ev_id, with or without a header."""
    try:
        table, number = read_table(TableSettings(file=path), "", COLUMNS["links"], _MAX_ROWS), _numbers(fleet)
    except InputError as error:
        raise InputError(
            f"{error} controller.graph takes complete, ring:<n>, random:<n>, feeder or a file."
        ) from error
    if len(table.header) < 2:
        raise table.error("an edge list needs two columns of ev_id, with commas, semicolons or tabs between.")
    headless = any(unguarded(x) in number for x in table.header[:2])
    ends = [table.find("from"), table.find("to")]
    one, other = (0, 1) if headless or ends[0] is None or ends[1] is None else (ends[0], ends[1])
    table.used.update({one: "", other: ""})
    rows = list(zip(table.cells.index, table.text(one), table.text(other), strict=True))
    rows += [(None, unguarded(table.header[0]), unguarded(table.header[1]))] if headless else []
    all_at_once(
        [
            table.fault(f"the fleet has no EV {x!r}. Use its ev_id.", line)
            for line, *pair in rows
            for x in pair
            if x not in number
        ]
    )
    notes.read.append(
        f"{table.path.name}: {len(rows):,} links, {'without' if headless else 'under'} a header."
    )
    notes.files.append({"file": path, "values": f"{len(rows):,} links"})
    return np.array([(number[a], number[b]) for _, a, b in rows], int).reshape(-1, 2)


def read_outages(
    settings: ControllerSettings, fleet: pd.DataFrame, graph: Graph | None
) -> tuple[Outage, ...]:
    """`controller.failures`, with a seeded choice of EVs for each `share`.

    In rolling mode there is no one graph, and each EV draws its own lot, whatever the fleet's size.
    """
    number, rng, outages = _numbers(fleet), np.random.default_rng([settings.seed, 1]), list[Outage]()
    for failure in settings.failures or ():
        named = [*failure.evs, *(x for link in failure.links for x in link)]
        all_at_once(
            [
                f"controller.failures: the fleet has no EV {x!r}. Use its ev_id."
                for x in named
                if x not in number
            ]
        )
        absent = [x for x in failure.links if graph and not graph.linked(number[x[0]], number[x[1]])]
        all_at_once([f"controller.failures: the graph has no link from {a} to {b}." for a, b in absent])
        drawn = rng.permutation(len(fleet))[: int(np.ceil(round(failure.share * len(fleet), 9)))]
        if graph is None:
            lots = np.random.default_rng([settings.seed, 1, len(outages)]).random(len(fleet))
            drawn = np.flatnonzero(lots < failure.share)
        agents = np.append(drawn, np.array([number[x] for x in failure.evs], int))
        links = np.array([(number[a], number[b]) for a, b in failure.links], int).reshape(-1, 2)
        outages.append(Outage(agents, links, failure.at, failure.until))
    return tuple(outages)
