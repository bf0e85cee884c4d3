"""Each figure of a run's report by name. Importing this loads no plotting library."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from validation.report.evidence import Evidence
from validation.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Columns = dict[str, np.ndarray]
"""Those of `iterations.csv`."""


def names(summary: Summary, evidence: Evidence, iterations: pd.DataFrame) -> list[str]:
    """Of the figures that this run has, the slowest to draw first."""
    optional = {
        "censoring": len(iterations),
        "convergence": iterations["objective"].notna().any(),
        "forecast": summary.operation,
        "traffic": summary.operation and summary.operation.mode == "rolling" and len(iterations),
        "bills": evidence.limits_cost.sum() > 0.005,
    }
    return [
        "voltage",
        "network",
        "map",
        *(k for k, x in optional.items() if x),
        "model-error",
        "fleet-power",
        "state-of-charge",
    ]


def _figure(name: str, evidence: Evidence, iterations: Columns, ev_count: int) -> "Figure":
    from validation.report import figures, negotiation
    from validation.report.feeder_map import feeder_map

    return {
        "voltage": lambda: figures.voltage_profiles(evidence),
        "model-error": lambda: figures.model_error(evidence),
        "map": lambda: feeder_map(evidence),
        "fleet-power": lambda: figures.fleet_power(evidence),
        "state-of-charge": lambda: figures.state_of_charge(evidence),
        "network": lambda: figures.network(evidence),
        "forecast": lambda: figures.forecast(evidence),
        "bills": lambda: figures.who_pays(evidence),
        "censoring": lambda: negotiation.censoring(evidence, iterations, ev_count),
        "convergence": lambda: negotiation.convergence(evidence, iterations),
        "traffic": lambda: negotiation.traffic_by_step(evidence, iterations),
    }[name]()


def figure_files(name: str, evidence: Evidence, iterations: Columns, ev_count: int) -> dict[str, bytes]:
    """That figure's files."""
    from validation.report.drawing import rendered

    return rendered(name, partial(_figure, name, evidence, iterations, ev_count), users_text=name == "map")


def figures(summary: Summary, evidence: Evidence, iterations: pd.DataFrame) -> dict[str, "Figure"]:
    """All of them, as objects."""
    from validation.report.drawing import styled

    columns = {name: iterations[name].to_numpy() for name in iterations}
    with styled(users_text=True):
        return {
            x: _figure(x, evidence, columns, summary.ev_count) for x in names(summary, evidence, iterations)
        }
