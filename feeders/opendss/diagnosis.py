"""Why a power flow without EVs fails, found by trying it again with one thing changed."""

from dataclasses import replace

import numpy as np

from feeders.opendss.powerflow import built
from feeders.opendss.series import Grid
from feeders.points import is_energised

_LIGHT = 0.1  # of the load


def cause_of_failure(grid: Grid, step: int) -> str:
    """A sentence or two, with the remedy."""
    feeder, (_, complaint) = grid.feeder, _tried(grid, step)
    if "control iterations" in complaint.lower():
        return (
            f"A control hunts, or needs more iterations than it has (`{feeder.solver_settings}`). "
            "Widen its band, or raise maxcontroliter in the script."
        )
    if complaint:
        return f"OpenDSS says: {complaint}"
    if _tried(replace(grid, demand=replace(grid.demand, scale=_LIGHT * grid.demand.scale)), step)[0]:
        return (
            "It does at a tenth of the load, so the load is too high. "
            "Lower load.scale, or check the load's unit."
        )
    dead = [x.name for x in feeder.loads if not all(is_energised(feeder.nodes, leg) for leg in x.legs)]
    suspects = (
        f"the loads on dead buses ({', '.join(dead[:5])})" if dead else "the generators and the impedances"
    )
    return f"Nor does it at a tenth of the load, so the load is not the cause. Check {suspects}."


def _tried(grid: Grid, step: int) -> tuple[bool, str]:
    with built(grid, np.zeros((len(grid.sites.names), grid.clock.steps))) as circuit:
        return [circuit.solve(t).converged for t in range(step + 1)][-1], circuit.complaint
