"""One circuit that stays in the engine for many fleets, since building it takes longer than solving a day."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from scipy import sparse

from feeders.opendss.powerflow import Circuit, Flow, built, solve_horizon
from feeders.opendss.series import Controls, Grid
from feeders.points import Sites, points_across

_SLOT = 5


class KeptCircuit:
    """For grids that differ only in their sites. It has a charger on every leg that any of them has used.

    Its results differ from a fresh circuit's within the solver's tolerance, as it starts from other voltages.
    """

    def __init__(self) -> None:
        self._stack, self._legs = ExitStack(), dict[frozenset[int], int]()

    def solve_horizon(
        self, grid: Grid, p_kw: np.ndarray, q_kvar: np.ndarray, held: Controls | None, idle: Flow | None
    ) -> Flow:
        """As the function of that name, which it leaves a feeder to if one step can affect the next."""
        if grid.feeder.has_memory(controls_held=False):
            return solve_horizon(grid, p_kw, q_kvar, held, idle)
        legs = grid.sites.legs.keys
        if not {*legs} <= {*self._legs}:
            self._build(grid, [*self._legs, *legs])
        leg_kva = np.zeros((len(self._legs), grid.clock.steps), complex)
        leg_kva[[self._legs[x] for x in legs]] = grid.sites.share @ (p_kw + 1j * q_kvar)
        self._circuit.draw_throughout(leg_kva)
        return self._circuit.solve_all(idle)

    def _build(self, grid: Grid, legs: list[frozenset[int]]) -> None:
        self.close()
        points = points_across(grid.feeder.nodes, ((max(x), min(x)) for x in legs))  # earth is the lowest
        self._legs = {x: i for i, x in enumerate(points.keys)}
        sites = Sites(points.names, points, sparse.eye_array(len(self._legs), format="csr"))
        idle_kva = np.zeros((len(self._legs), grid.clock.steps))
        self._circuit: Circuit = self._stack.enter_context(
            built(replace(grid, sites=sites), idle_kva, slot=_SLOT)
        )

    def close(self) -> None:
        """Give the engine back."""
        self._stack.close()
        self._legs = {}
