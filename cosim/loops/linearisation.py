"""The linear model, made to agree with a replay, and the region in which it is then trusted."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from controllers.limits import PU_PER_LOADING, Region, Tangents, ThermalLimits, VoltageLimits
from feeders.linear.jacobian import Jacobian
from feeders.linear.sensitivity import readings
from validation.case import Case
from validation.replay import Replay

_POOR = 0.25  # a step's slopes are renewed if they missed by this share of the move that they predicted
_NEAR_PU, _TANGENTS_PER_STEP = 0.01, 100
_INSIDE = 0.9  # of a regulator's dead band
_MOVED = 0.1
_CUSHION = 0.5


class Linearisation:
    """`problem` is the open loop's at first. `move_to` takes it to a replay."""

    def __init__(self, case: Case) -> None:
        self._case, self.problem, self.change = case, case.problem, "none: the open loop"
        self._last_pu = case.baseline_pu
        self._slopes: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by step: rows, and their r + jx
        self._radius_sq = np.full(case.problem.steps, np.inf)  # of the swing from the baseline
        self._cushion = np.zeros(case.baseline_pu.shape)
        self._rounds = 0

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._case.grid)

    def predicted(self, replay: Replay) -> list[np.ndarray]:
        """The excesses that the model expected of this schedule, like `Replay.judged_pu` on the rated."""
        power, problem = self._case.site_power(replay.schedule), self.problem
        return [x.excess(x.effect(*power))[0] for x in (problem.voltage, problem.thermal) if x]

    def move_to(self, replay: Replay) -> None:
        """Take the replay's values, its slopes where ours predicted poorly, and its taps."""
        case, old, site_kva = self._case, self.problem.voltage, self._case.site_kva(replay.schedule)
        power, first = (site_kva.real, site_kva.imag), case.problem.voltage
        # After a trip the network is another one, so the replay says nothing of ours.
        tripped = min((x.step for x in replay.trips), default=len(case.times))
        sound = replay.flow.converged & (np.arange(len(case.times)) < tripped)
        expected_sq = old.squared(*power) + first.lower_sq - old.lower_sq + self._cushion
        renewed = self._poorly_predicted(replay, np.sqrt(expected_sq.clip(0))) & sound
        for step in np.flatnonzero(renewed).tolist():
            rows = self._near_rows(replay, step)
            self._slopes[step] = rows, self._jacobian.slopes(replay.flow, step, site_kva[:, step], rows)
        self._rounds += 1
        if self._rounds > 1:
            missed = np.nan_to_num(replay.judged_pu[0] - self.predicted(replay)[0].clip(0)).clip(0)
            self._cushion = self._cushion + 2 * _CUSHION * missed.clip(0, 2e-3) * (
                missed > case.standard.tolerance_pu / 2
            )
        voltage = replace(first, tangents=self._tangents(0, len(first.r)))
        error_sq = np.where(sound, replay.v_pu**2, expected_sq) - voltage.squared(*power)
        voltage = replace(
            voltage,
            lower_sq=first.lower_sq - error_sq + self._cushion,
            upper_sq=first.upper_sq - error_sq - self._cushion,
        )
        failed = ~replay.flow.converged | (np.arange(len(sound)) == tripped)
        self._radius_sq[failed] = abs(voltage.effect(*power)).max(axis=0)[failed] / 2
        thermal = self.problem.thermal and self._thermal(replay, self.problem.thermal, sound)
        self.problem = replace(
            self.problem, voltage=voltage, thermal=thermal, region=self._region(replay, voltage, sound)
        )
        self._last_pu = np.where(sound, replay.v_pu, self._last_pu)
        self.change = (
            "linearised about the last replay"
            + f", with new slopes in {renewed.sum()} steps" * bool(renewed.any())
        )
        self.change += f"; swing halved in {failed.sum()} steps" * bool(failed.any())

    def _poorly_predicted(self, replay: Replay, expected_pu: np.ndarray) -> np.ndarray:
        """(T,), judged at the points near a limit."""
        near = replay.judged_pu[0] > -_NEAR_PU
        missed, move = (
            np.where(near, abs(x - expected_pu), 0).max(axis=0) for x in (replay.v_pu, self._last_pu)
        )
        matters = (replay.judged_pu[0] > -missed).any(axis=0) & self._case.problem.available.any(axis=0)
        return matters & (missed > np.maximum(_POOR * move, 3 * self._case.standard.tolerance_pu))

    def _near_rows(self, replay: Replay, step: int) -> np.ndarray:
        """The points that are nearest to harm, a sample of the others near a limit, and the sensors."""
        near = np.flatnonzero(replay.judged_pu[0][:, step] > -_NEAR_PU)
        near = near[np.argsort(-replay.harm_pu[0][near, step], kind="stable")][:_TANGENTS_PER_STEP]
        return np.append(np.sort(near), len(replay.v_pu) + np.arange(len(self._case.sensors)))

    def _tangents(self, first: int, end: int) -> Tangents | None:
        """Of the rows from `first` up to `end`."""
        if not self._slopes:
            return None
        steps = sorted(self._slopes)
        step = np.repeat(steps, [len(self._slopes[t][0]) for t in steps])
        rows, slopes = (np.concatenate([self._slopes[t][i] for t in steps]) for i in (0, 1))
        own = (rows >= first) & (rows < end)
        return Tangents(rows[own] - first, step[own], slopes[own].real.copy(), slopes[own].imag.copy())

    def _thermal(self, replay: Replay, old: ThermalLimits, sound: np.ndarray) -> ThermalLimits:
        model = self.predicted(replay)[1]
        season = np.broadcast_to(self._case.standard.season(replay.flow), replay.loading.shape)[
            self._case.rated
        ]
        error = (replay.judged_pu[1][self._case.rated] * season - model) / PU_PER_LOADING
        return replace(old, upper=old.upper - np.where(sound, error, 0))

    def _region(self, replay: Replay, voltage: VoltageLimits, sound: np.ndarray) -> Region | None:
        """Each regulator's reading stays in its dead band, and each voltage within the radius of its step."""
        case, count, parts = self._case, len(voltage.r), []
        feeder, tangents = case.grid.feeder, None
        if len(case.sensors) and not (case.controls_held or feeder.controls_off):
            reading, band = readings(feeder, replay.flow), np.array([[x.band] for x in feeder.sensors])
            tangents, zero = self._tangents(count, count + len(band)), np.zeros(reading.shape)
            slopes = VoltageLimits(zero, case.sensors.real, case.sensors.imag, zero, zero, tangents)
            taps = replay.flow.controls.taps_pu[[x.regulator for x in feeder.sensors]]
            moved = np.diff(taps, prepend=taps[:, :1]) != 0
            low, high = np.minimum(1 - _INSIDE * band, reading), np.maximum(1 + _INSIDE * band, reading)
            low, high = np.where(reading < 1 - band, 0, low), np.where(reading > 1 + band, 2, high)
            low = np.where(moved, np.maximum(low, reading - _MOVED * band), low)
            high = np.where(moved, np.minimum(high, reading + _MOVED * band), high)
            now = slopes.effect(*case.site_power(replay.schedule)) - reading**2
            parts.append(
                (slopes.r, slopes.x, np.where(sound, low**2 + now, -4), np.where(sound, high**2 + now, 4))
            )
        if np.isfinite(self._radius_sq).any():
            radius = np.broadcast_to(self._radius_sq.clip(0, 4), voltage.lower_sq.shape)
            parts.append((voltage.r, voltage.x, -radius, radius))
        if not parts:
            return None
        r, x, lower, upper = map(np.vstack, zip(*parts, strict=True))
        return Region(np.zeros(lower.shape), r, x, lower, upper, tangents)
