"""What `cosim inspect` finds in a feeder."""

import math
from typing import Any

from cosim.errors import public_errors
from cosim.scenario.file import load_scenario
from feeders.opendss.loader import load_feeder
from feeders.points import customers, sockets, watched_points


def describe(source: str) -> dict[str, Any]:
    """The facts, as plain data."""
    with public_errors():
        feeder = load_feeder(**load_scenario(source).feeder.model_dump())
    nodes, conductors, points = feeder.nodes, feeder.conductors, watched_points(feeder)
    measured = points if points.names else watched_points(feeder, everywhere=True)
    base_case = None if feeder.base_case_v is None else measured.per_unit(feeder.base_case_v)
    ratings = zip(conductors.element, conductors.element_rating.tolist(), strict=True)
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
    }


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
        ]
    )
