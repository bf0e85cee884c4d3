"""The feeder as a rolling controller takes it to be: its file, corrected by what the meters have read."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from cosim.case import Forecast, Remodel
from cosim.loops.phase_identification import PhaseIdentification
from cosim.loops.window import Windows, plant_of
from validation.case import Case


class Belief:
    """`windows` cuts the cases to plan for, and `plant` tries the plans."""

    def __init__(self, case: Case, forecast: Forecast, remodel: Remodel) -> None:
        self._remodel, self._phases, self._stack = remodel, PhaseIdentification(case.grid), ExitStack()
        self.moved: dict[str, str] = {}
        self.offset_pu: np.ndarray | None = None  # (K,) of the last readings above the model
        self.windows = Windows(case := _as_known(case, forecast), forecast)
        self.plant = self._stack.enter_context(plant_of(case, forecast))

    def learn(self, step: int, site_kva: np.ndarray, read_pu: np.ndarray | None) -> bool:
        """From a step that has ended. Returns whether the model has changed, so that all plans are stale."""
        state, moment = self.plant.state, self.plant.apply(step, site_kva, read_pu is not None)
        if moment is None or read_pu is None:
            return False
        self._phases.observe(read_pu, moment.node_v)
        if changed := self._phases.moved != self.moved:
            self.moved = self._phases.moved
            case, forecast = self._remodel(self.moved)
            self.windows.turn_to(case := _as_known(case, forecast), forecast)
            self._stack.close()
            self.plant = self._stack.enter_context(plant_of(case, forecast))
            self.plant.state = state
            moment = self.plant.apply(step, site_kva, True) or moment
        self.offset_pu = self._phases.offsets_pu(read_pu, moment.node_v)
        return changed

    def close(self) -> None:
        """Free the circuits."""
        self._stack.close()


def _as_known(case: Case, forecast: Forecast) -> Case:
    """Unless the present is measured, no trial may be on the true load."""
    return case if forecast.sees_present else replace(case, grid=forecast.grid, baseline=forecast.baseline)
