"""The linear model, made to agree with a replay, and the region in which it is then trusted."""

from dataclasses import replace
from functools import partial

import numpy as np

from controllers.jit import thread_pool
from controllers.problem.limits import PU_PER_LOADING, Region, Tangents, ThermalLimits, VoltageLimits
from controllers.schedule import Schedule
from cosim.case import without_mending
from feeders.linear.jacobian import Jacobian
from feeders.linear.sensitivity import readings
from validation.case import Case
from validation.replay import Expected, Replay, without_evs

_FIRST_ERROR_PU = 0.02  # of LinDistFlow, where limits are hard to keep
_POOR = 0.25  # a step's slopes are renewed if they missed by this share of the move that they predicted
_NEAR_PU, _TANGENTS_PER_STEP = 0.01, 100  # at these points
_FIRST_TETHER, _TIGHTER = 0.01, 4.0  # in units of the tariff over a charger's rating
_CURVED_TETHER = 0.16  # a current's slopes hold the losses' slope but not their curve, for which this stands
_OF_BAND = 0.1  # of a regulator's dead band: how far inside it a reading stays, or near where its tap moved

_Slopes = dict[int, tuple[np.ndarray, np.ndarray]]
"""By step: rows, and their r + jx."""


class Linearisation:
    """`problem` is the open loop's at first. `move_to` takes it to a replay."""

    _slopes: _Slopes
    _current_slopes: _Slopes

    def __init__(self, case: Case, earlier: "tuple[int, Linearisation] | None" = None) -> None:
        """The slopes of a model that starts some steps `earlier` still hold, if it has the same sites."""
        self._open_loop(case, "none: the open loop")
        self._jacobian: Jacobian | None = None
        if earlier and earlier[1]._case.grid is case.grid:
            (shift, model), self._jacobian = earlier, earlier[1]._jacobian
            self._slopes, self._current_slopes = (
                {t - shift: x for t, x in own.items() if t >= shift}
                for own in (model._slopes, model._current_slopes)
            )

    def _open_loop(self, case: Case, change: str) -> None:
        self._case, self.change = case, change
        self.problem = replace(case.problem, model_error_pu=_FIRST_ERROR_PU)
        self._moved, self._last_pu = False, case.baseline_pu
        self._slopes, self._current_slopes = {}, {}
        self._radius_sq = np.full(case.problem.steps, np.inf)  # of the swing from the baseline
        self._tether = np.zeros(case.problem.steps)

    @property
    def mends(self) -> bool:
        """Whether its limits ask the EVs to mend violations that exist without them."""
        return without_evs(self._case).total_violation_pu > 0

    def stop_mending(self) -> None:
        """Begin afresh, with limits that ask only for no harm."""
        self._open_loop(without_mending(self._case), "the open loop again, to do no harm and mend nothing")

    def judged(self, replay: Replay) -> Replay:
        """The same replay, held to this model's limits."""
        return replay if replay.case is self._case else replace(replay, case=self._case)

    def begin_at(self, replay: Replay) -> None:
        """Start from a plan that was made earlier."""
        self.move_to(
            replay,
            Expected(
                self._case,
                np.where(replay.flow.converged, replay.v_pu, self._case.baseline_pu),
                replay.loading,
            ),
        )

    def expected(self, schedule: Schedule) -> Expected:
        """Of a schedule, by the present model."""
        case, now, first, power = (
            self._case,
            self.problem,
            self._case.problem,
            self._case.site_power(schedule),
        )
        squared = now.voltage.squared(*power) + first.voltage.lower_sq - now.voltage.lower_sq
        loading = np.zeros(case.baseline.current_a.shape if now.thermal else (0, now.steps))
        if now.thermal and first.thermal:
            over = now.thermal.excess(now.thermal.effect(*power))[0] / PU_PER_LOADING
            loading[case.rated] = first.thermal.upper + over
            loading /= case.standard.season(case.baseline)
        return Expected(case, np.sqrt(squared.clip(0)), loading)

    def move_to(self, replay: Replay, expected: Expected) -> None:
        """Take the replay's values, and its slopes where ours were poor. Trust less where it surprised."""
        case, site_kva, steps = self._case, self._case.site_kva(replay.schedule), np.arange(len(self._tether))
        power, first = (site_kva.real.copy(), site_kva.imag.copy()), case.problem.voltage
        # After a trip the network is another one, so the replay says nothing of ours.
        tripped = min((x.step for x in replay.trips), default=len(steps))
        sound, failed = replay.flow.converged & (steps < tripped), ~replay.flow.converged | (steps == tripped)
        renewed = np.flatnonzero(self._poorly_predicted(replay, expected) & sound).tolist()
        if renewed:
            self._jacobian = self._jacobian or Jacobian(case.grid)
            rows = [self._near_rows(replay, step) for step in renewed]
            slopes = partial(self._jacobian.slopes, replay.flow)
            found = thread_pool().map(slopes, renewed, site_kva.T[renewed], rows)
            self._slopes.update(zip(renewed, zip(rows, found, strict=True), strict=True))
        voltage = replace(first, tangents=_tangents(self._slopes, 0, len(first.r)))
        self._last_pu = np.where(sound, replay.v_pu, expected.v_pu)
        error_sq = self._last_pu**2 - voltage.squared(*power)
        voltage = replace(voltage, lower_sq=first.lower_sq - error_sq, upper_sq=first.upper_sq - error_sq)
        if self._moved:
            surprised = self._surprised(replay, expected) & sound
            self._tether[surprised] = np.maximum(_TIGHTER * self._tether[surprised], _FIRST_TETHER)
        self._moved, thermal = True, self._thermal(replay, expected, sound)
        self._radius_sq[failed] = abs(voltage.effect(*power)).max(axis=0)[failed] / 2
        self.problem = replace(
            self.problem,
            voltage=voltage,
            thermal=thermal,
            model_error_pu=max(replay.worst_harm_pu - expected.worst_harm_pu, 0),
            region=self._region(replay, voltage, sound),
            tether=self._tether
            * case.problem.cost_per_kw
            / max(np.median(case.problem.fleet.inverter_kva), 1),
        )
        self.change = "linearised about the last replay"
        for what, count in (("new slopes", len(renewed)), ("swing halved", int(failed.sum()))):
            self.change += f"; {what} in {count} step{'s' * (count > 1)}" * bool(count)

    def _poorly_predicted(self, replay: Replay, expected: Expected) -> np.ndarray:
        """(T,), judged near the limits: on the last move, and on the whole move from the baseline."""
        near = replay.judged_pu[0] > -_NEAR_PU
        missed, move = (
            np.where(near, abs(x - expected.v_pu), 0).max(axis=0) for x in (replay.v_pu, self._last_pu)
        )
        matters = (replay.judged_pu[0] > -missed).any(axis=0) & self._case.problem.available.any(axis=0)
        voltage, tolerance_pu = self.problem.voltage, self._case.standard.tolerance_pu
        reach = voltage.reach(
            self.problem.at_sites(self.problem.available * self.problem.fleet.inverter_kva[:, None])
        )
        beyond_reach = (replay.harm_pu[0] > np.maximum(reach, tolerance_pu)).any(axis=0)
        return matters & (beyond_reach | (missed > np.maximum(_POOR * move, 3 * tolerance_pu)))

    def _surprised(self, replay: Replay, expected: Expected) -> np.ndarray:
        """(T,): True where a limit is broken by more than was foreseen."""
        beyond = [
            real - model.clip(0) for real, model in zip(replay.judged_pu, expected.judged_pu, strict=True)
        ]
        return np.fmax.reduce(np.vstack(beyond)) > self._case.standard.tolerance_pu

    def _near_rows(self, replay: Replay, step: int) -> np.ndarray:
        """The points that are nearest to harm, and the regulators' sensors."""
        near = np.flatnonzero(replay.judged_pu[0][:, step] > -_NEAR_PU)
        near = near[np.argsort(-replay.harm_pu[0][near, step], kind="stable")][:_TANGENTS_PER_STEP]
        return np.append(np.sort(near), len(replay.v_pu) + np.arange(len(self._case.sensors)))

    def _thermal(self, replay: Replay, expected: Expected, sound: np.ndarray) -> ThermalLimits | None:
        """Without load, a model cannot see that loads draw more current as the EVs lower their voltage."""
        case, first, now = self._case, self._case.problem.thermal, self.problem.thermal
        if not first or not now:
            return None
        site_kva, judged_pu = case.site_kva(replay.schedule), replay.judged_pu[1][case.rated]
        missed_pu = PU_PER_LOADING * abs(replay.loading - expected.loading)[case.rated]
        poor = (missed_pu > case.standard.tolerance_pu) & (judged_pu > -missed_pu)
        for step in np.flatnonzero(poor.any(axis=0) & sound & case.problem.available.any(axis=0)).tolist():
            near = np.argsort(-judged_pu[:, step], kind="stable")[:_TANGENTS_PER_STEP]
            near = np.sort(near[judged_pu[near, step] > -_NEAR_PU])
            self._jacobian = self._jacobian or Jacobian(case.grid)
            self._tether[step] = max(self._tether[step], _CURVED_TETHER)
            amps = self._jacobian.amps_per_kw(replay.flow, step, site_kva[:, step], case.rated[near])
            self._current_slopes[step] = near, amps / case.standard.rating_a[case.rated[near], None]
        model = replace(first, tangents=_tangents(self._current_slopes, 0, len(case.rated)))
        current = replay.flow.current_a[case.rated] / case.standard.rating_a[case.rated, None]
        baseline = current - model.effect(site_kva.real, site_kva.imag)
        return replace(model, baseline=np.where(sound, baseline, now.baseline))

    def _region(self, replay: Replay, voltage: VoltageLimits, sound: np.ndarray) -> Region | None:
        """Each tap stays where the replay has it, and each voltage within the radius of its step."""
        case, parts, tangents = self._case, [], None
        if len(case.sensors) and not (case.controls_held or case.grid.feeder.controls_off):
            tangents = _tangents(self._slopes, len(voltage.r), len(voltage.r) + len(case.sensors))
            reading, low, high = _dead_bands(replay)
            slopes = VoltageLimits(reading, case.sensors.real, case.sensors.imag, low, high, tangents)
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


def _tangents(by_step: _Slopes, first: int, end: int) -> Tangents | None:
    """Of the rows from `first` up to `end`."""
    if not by_step:
        return None
    steps = sorted(by_step)
    step = np.repeat(steps, [len(by_step[t][0]) for t in steps])
    rows, slopes = (np.concatenate([by_step[t][i] for t in steps]) for i in (0, 1))
    own = (rows >= first) & (rows < end)
    return Tangents(rows[own] - first, step[own], slopes[own].real.copy(), slopes[own].imag.copy())


def _dead_bands(replay: Replay) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(J, T) each: the regulators' readings, and the range in which their taps would do the same again."""
    feeder = replay.case.grid.feeder
    reading, band = readings(feeder, replay.flow), np.array([[x.band] for x in feeder.sensors])
    # A reading outside the band means that the tap is at its end, where it stays if the reading does.
    low = np.where(reading < 1 - band, 0, np.minimum(1 - (1 - _OF_BAND) * band, reading))
    high = np.where(reading > 1 + band, 2, np.maximum(1 + (1 - _OF_BAND) * band, reading))
    taps = replay.flow.controls.taps_pu[[x.regulator for x in feeder.sensors]]
    reach = np.where(np.diff(taps, prepend=taps[:, :1]) != 0, _OF_BAND * band, 2)
    return reading, np.maximum(low, reading - reach), np.minimum(high, reading + reach)
