"""The range of a regulator's reading within which its tap does the same again."""

from dataclasses import replace

import numpy as np

from controllers.problem.limits import Region
from feeders.linear.sensitivity import readings
from feeders.model import Feeder
from feeders.opendss.powerflow import Flow
from validation.case import Case

_OF_BAND = 0.1  # of the dead band: how far inside it a reading stays, or near where its tap moved


def dead_bands(feeder: Feeder, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
    """(J, T) twice: the lowest and the highest reading."""
    reading, band = readings(feeder, flow), np.array([[x.band] for x in feeder.sensors])
    # A reading outside the band means that the tap is at its end, where it stays if the reading does.
    low = np.where(reading < 1 - band, 0, np.minimum(1 - (1 - _OF_BAND) * band, reading))
    high = np.where(reading > 1 + band, 2, np.maximum(1 + (1 - _OF_BAND) * band, reading))
    taps = flow.controls.taps_pu[[x.regulator for x in feeder.sensors]]
    turned = taps / np.column_stack([np.full(len(taps), np.nan), taps[:, :-1]])
    reach = np.where(turned != 1, _OF_BAND * band, 2)
    # A tap moves only if the reading at its old position is outside the band.
    edge = (1 + _OF_BAND) * band
    low = np.where(turned < 1, ((1 + edge) * turned).clip(low, reading), low)
    high = np.where(turned > 1, ((1 - edge) * turned).clip(reading, high), high)
    return np.maximum(low, reading - reach), np.minimum(high, reading + reach)


def on_baseline_taps(case: Case) -> Case:
    """With the controls held as without EVs, and the readings that keep them there as one more limit."""
    feeder, slopes = case.grid.feeder, case.sensors
    low, high = dead_bands(feeder, case.baseline)
    region = Region(readings(feeder, case.baseline) ** 2, slopes.real, slopes.imag, low**2, high**2)
    return replace(case, controls_held=True, bands=(low, high), problem=replace(case.problem, region=region))
