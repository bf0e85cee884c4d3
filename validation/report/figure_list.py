"""Each figure of a run's report by name. Importing this loads no plotting library."""

import numpy as np

from validation.report.evidence import Evidence


def figure_files(
    name: str, evidence: Evidence, iterations: dict[str, np.ndarray], ev_count: int
) -> dict[str, bytes]:
    """That figure's files."""
    from validation.report import figures, negotiation
    from validation.report.drawing import rendered
    from validation.report.feeder_map import feeder_map

    drawings = {
        "voltage": lambda: figures.voltage_profiles(evidence),
        "model-error": lambda: figures.model_error(evidence),
        "map": lambda: feeder_map(evidence),
        "fleet-power": lambda: figures.fleet_power(evidence),
        "state-of-charge": lambda: figures.state_of_charge(evidence),
        "network": lambda: figures.network(evidence),
        "forecast": lambda: figures.forecast(evidence),
        "censoring": lambda: negotiation.censoring(evidence, iterations, ev_count),
        "convergence": lambda: negotiation.convergence(evidence, iterations),
        "traffic": lambda: negotiation.traffic_by_step(evidence, iterations),
    }
    return rendered(name, drawings[name])
