"""What `cosim inspect` finds in a feeder, and in the files of a scenario."""

import math
from collections.abc import Callable
from typing import Any

from cosim.errors import InputError, public_errors
from cosim.inputs.fleet.table import read_fleet
from cosim.inputs.links import read_topology
from cosim.inputs.notes import Notes
from cosim.inputs.series.forecasts import read_forecast
from cosim.inputs.series.loads import read_demand
from cosim.inputs.series.prices import read_prices
from cosim.inputs.time.horizon import make_horizon
from cosim.scenario.file import input_files, load_scenario
from cosim.scenario.model import Scenario
from feeders.model import Feeder
from feeders.opendss.demand import unchanged
from feeders.opendss.loader import load_feeder
from feeders.points import customers, sockets, watched_points


def describe(source: str) -> dict[str, Any]:
    """The facts, as plain data."""
    with public_errors():
        feeder = load_feeder(**(scenario := load_scenario(source)).feeder.model_dump())
    nodes, conductors, points = feeder.nodes, feeder.conductors, watched_points(feeder)
    measured = points if points.names else watched_points(feeder, everywhere=True)
    base_case = None if feeder.base_case_v is None else measured.per_unit(feeder.base_case_v)
    ratings = zip(conductors.owner, conductors.element_rating.tolist(), strict=True)
    return {
        "name": feeder.name,
        "frequency_hz": feeder.frequency_hz,
        "buses": len(nodes.of_bus),
        "nodes": len(nodes.names),
        "loads": len(feeder.loads),
        "customers": len(customers(feeder)),
        "nominal_load_kw": round(sum(load.kw for load in feeder.loads), 3),
        "voltage_levels_kv": sorted(
            {float(f"{math.sqrt(3) * x / 1000:.4g}") for x in nodes.base_v[nodes.live]}, reverse=True
        ),
        "regulators": [name.split(".", 1)[1] for name, _ in feeder.regulators],
        "switched_capacitors": list(feeder.switched_capacitors),
        "generators": [name for name in feeder.sources if name != "vsource.source"],
        "transformer_kva": {name: kva for name, kva in ratings if name.startswith("transformer.")},
        "base_case_min_pu": None if base_case is None else float(base_case.min()),
        "base_case_max_pu": None if base_case is None else float(base_case.max()),
        "customer_points": list(points.names),
        "ev_nodes": {load.name: sockets(feeder, load) for load in feeder.loads},
        "warnings": list(feeder.notes),
        "files": _files(scenario, feeder),
    }


def _files(scenario: Scenario, feeder: Feeder) -> list[dict[str, Any]]:
    """Each is read as a run would. One that a run would refuse has its error."""
    horizon, found = make_horizon(scenario.horizon), []
    readers: dict[str, Callable[[Notes], object]] = {
        "load.file": lambda notes: read_demand(scenario.load, feeder, horizon, notes),
        "tariff.file": lambda notes: read_prices(scenario.tariff, horizon, notes),
        "fleet.file": lambda notes: read_fleet(scenario.fleet, feeder, horizon, notes),
        "controller.graph": lambda notes: read_topology(
            scenario.controller, read_fleet(scenario.fleet, feeder, horizon, Notes()), feeder, notes
        ),
        "forecast.load": lambda notes: read_forecast(
            scenario, feeder, horizon, unchanged(feeder, horizon.steps), notes
        ),
    }
    for key, path in (x for x in input_files(scenario) if x[0] in readers):
        notes, facts = Notes(), dict[str, Any](key=key, file=str(path))
        try:
            with public_errors():
                readers[key](notes)
        except InputError as error:
            facts["error"] = str(error)
        found.append(facts | (notes.files[0] if notes.files else {}) | {"warnings": notes.warnings})
    return found


def _file_lines(facts: dict[str, Any]) -> list[str]:
    def listed(columns: dict[str, str]) -> str:
        some = [f"{header!r}" + f" ({meaning})" * bool(meaning) for header, meaning in columns.items()]
        return ", ".join(some[:30]) + f" and {len(some) - 30:,} more" * (len(some) > 30) or "none"

    lines = {f"Columns {name}": listed(facts[name]) for name in ("used", "left") if name in facts}
    lines |= {name.capitalize(): facts[name] for name in ("unit", "clock", "span", "values") if name in facts}
    lines |= {
        "Read as": "; ".join(facts.get("how", ())),
        "Warning": " ".join(facts["warnings"]),
        "Error": facts.get("error", ""),
    }
    return [
        "",
        f"{facts['key']:<21}{facts['file']}",
        *(f"  {label:<19}{text}" for label, text in lines.items() if text),
    ]


def in_words(facts: dict[str, Any]) -> str:
    """The facts for a terminal."""

    def some(names: list[str]) -> str:
        return f"{len(names):,} ({', '.join(names[:4])}{', ...' * (len(names) > 4)})" if names else "none"

    solved = facts["base_case_min_pu"] is not None
    lines = {
        "Circuit": "{name}, {frequency_hz:g} Hz".format(**facts),
        "Nodes": "{nodes:,} on {buses:,} buses".format(**facts),
        "Customers": "{customers:,}, with {loads:,} loads of {nominal_load_kw:,.0f} kW in all".format(
            **facts
        ),
        "Customer points": some(facts["customer_points"]),
        "Voltage levels": ", ".join(f"{kv:g}" for kv in facts["voltage_levels_kv"]) + " kV line to line",
        "Transformers": some(list(facts["transformer_kva"])),
        "Regulators": some(facts["regulators"]),
        "Switched capacitors": some(facts["switched_capacitors"]),
        "Generators": some(facts["generators"]),
        "Base case": "{base_case_min_pu:.4f} to {base_case_max_pu:.4f} p.u. at nominal load".format(**facts)
        if solved
        else "does not converge",
    }
    return "\n".join(
        [
            *(f"{label:<21}{text}" for label, text in lines.items()),
            *(f"Warning: {x}" for x in facts["warnings"]),
            *(line for x in facts["files"] for line in _file_lines(x)),
        ]
    )
