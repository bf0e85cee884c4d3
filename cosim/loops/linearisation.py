"""The linear model, made to agree with a replay."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from controllers.jit import thread_pool
from controllers.problem.limits import PU_PER_LOADING, Region, Tangents, ThermalLimits, VoltageLimits
from controllers.problem.losses import Curvature, Losses
from controllers.problem.working_set import NEAR_PU
from controllers.schedule import Schedule
from cosim.loops.regulators import dead_bands
from feeders.linear.jacobian import Jacobian
from validation.case import Case
from validation.replay import Expected, Replay, without_evs

SLOPE_ERROR = 0.25
"""The share of a move by which slopes may miss.

LinDistFlow's do so at about 0.9 p.u., and are then renewed.
"""
_TANGENTS_PER_STEP = 100  # each costs a solve of the Jacobian

_Slopes = dict[int, tuple[np.ndarray, np.ndarray]]
"""By step: rows, and their r + jx."""


class Linearisation:
    """`problem` is the open loop's at first. `move_to` takes it to a replay."""

    def __init__(self, case: Case, earlier: "tuple[int, Linearisation] | None" = None) -> None:
        """The slopes of a model that starts some steps `earlier` still hold, if it has the same sites."""
        self.case, self.problem, self.change = case, case.problem, "none: the open loop"
        self._slopes: list[_Slopes] = [{} for _ in case.problem.limits]
        self._last_pu, self._swing_sq = case.baseline_pu, np.full(case.problem.steps, np.inf)
        self._bands = np.tile([[[-_FAR]], [[_FAR]]], (1, len(case.sensors), case.problem.steps))
        self._taps_free = False
        if earlier and earlier[1].case.grid is case.grid:
            shift, model = earlier
            self._slopes = [{t - shift: x for t, x in own.items() if t >= shift} for own in model._slopes]
            vars(self).update({k: x for k, x in vars(model).items() if k == "_jacobian"})
        if case.losses is not None and case.problem.slack_pu is None:  # a rolling plan has `begin_at`
            self.problem = replace(self.problem, losses=self._losses(without_evs(case)))

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.case.grid)

    def begin_at(self, replay: Replay) -> None:
        """Start from a plan that was made earlier."""
        v_pu = np.where(replay.flow.converged, replay.v_pu, self.case.baseline_pu)
        self.move_to(replay, Expected(self.case, v_pu, replay.loading, replay.unbalance), replay)

    def free_taps(self) -> bool:
        """Stop keeping the taps where a replay had them. Returns whether that changes the problem."""
        region, count = self.problem.region, len(self.case.sensors)
        if self._taps_free or self.case.bands or not (region and count and self.case.has_live_controls):
            return False
        self._taps_free, self._bands[0], self._bands[1] = True, -_FAR, _FAR
        lower, upper = region.lower_sq.copy(), region.upper_sq.copy()
        lower[:count], upper[:count] = self._bands
        self.problem = replace(self.problem, region=replace(region, lower_sq=lower, upper_sq=upper))
        return True

    def expected(self, schedule: Schedule) -> Expected:
        """Of a schedule, by the present model."""
        case, now, first = self.case, self.problem, self.case.problem
        power = case.site_power(schedule)
        squared = now.voltage.squared(*power) + first.voltage.lower_sq - now.voltage.lower_sq
        loading = np.zeros(case.baseline.current_a.shape if now.thermal else (0, now.steps))
        if now.thermal and first.thermal:
            over = now.thermal.excess(now.thermal.effect(*power))[0] / PU_PER_LOADING
            loading[case.rated] = first.thermal.upper + over
            loading /= case.standard.season(case.baseline)
        reading = np.empty((0, now.steps))
        if case.bands and now.region:
            reading = np.sqrt(
                (now.region.squared(*power) - now.region.lower_sq)[: len(case.sensors)] + case.bands[0] ** 2
            )
        unbalance = (
            abs(now.unbalance.baseline + now.unbalance.effect(*power)) if now.unbalance else np.empty(0)
        )
        loss_cost = now.losses.cost(case.site_kva(schedule)) if now.losses else 0.0
        return Expected(case, np.sqrt(squared.clip(0)), loading, unbalance, reading, loss_cost)

    def error_pu(self, replay: Replay, expected: Expected, best: Replay) -> float:
        """By how much the worst excess in a step with `best`'s taps is greater than was foreseen."""
        return float(self._errors_pu(replay, expected)[replay.same_controls(best.flow)].max(initial=0))

    def misled(self, replay: Replay, expected: Expected, best: Replay, accepted: bool) -> np.ndarray:
        """(T,): where that is beyond the tolerance, the flow failed, or a rejected replay's taps part."""
        wrong = ~replay.flow.converged | (self._errors_pu(replay, expected) > self.case.standard.tolerance_pu)
        same = replay.same_controls(best.flow)
        return np.where(same, wrong, np.append(True, same[:-1]) & (not accepted))

    @staticmethod
    def _errors_pu(replay: Replay, expected: Expected) -> np.ndarray:
        pairs = zip(
            [*replay.harm_pu, *replay.judged_pu], [*expected.harm_pu, *expected.judged_pu], strict=True
        )
        return np.max(
            [np.fmax.reduce(x, initial=0) - y.max(axis=0, initial=0) for x, y in pairs], axis=0
        ).clip(0)

    def move_to(self, replay: Replay, expected: Expected, best: Replay, accuracy_pu: float = 0) -> None:
        """Take the replay's values, and its slopes where ours were poor, in steps with `best`'s taps."""
        case, site_kva, steps = self.case, self.case.site_kva(replay.schedule), np.arange(self.problem.steps)
        power, first = (site_kva.real.copy(), site_kva.imag.copy()), case.problem.voltage
        # After a trip the network is another one, so the replay says nothing of ours.
        tripped = min((x.step for x in replay.trips), default=len(steps))
        failed = ~replay.flow.converged | (steps == tripped)
        sound = replay.flow.converged & (steps < tripped) & replay.same_controls(best.flow)
        share = SLOPE_ERROR if replay is best else 0  # slopes that led to a rejected round get no such credit
        renewed = np.flatnonzero(
            self._poorly_predicted(replay, expected, accuracy_pu, share) & sound
        ).tolist()
        if renewed:
            sensors = len(replay.v_pu) + np.arange(len(case.sensors))
            rows = [
                np.append(_nearest(replay.harm_pu[0][:, t], replay.judged_pu[0][:, t]), sensors)
                for t in renewed
            ]
            found = thread_pool().map(
                partial(self._jacobian.slopes, replay.flow), renewed, site_kva.T[renewed], rows
            )
            self._slopes[0].update(zip(renewed, zip(rows, found, strict=True), strict=True))
        voltage = replace(first, tangents=_tangents(self._slopes[0], 0, len(first.r)))
        self._last_pu = np.where(sound, replay.v_pu, expected.v_pu)
        error_sq = self._last_pu**2 - voltage.squared(*power)
        voltage = replace(voltage, lower_sq=first.lower_sq - error_sq, upper_sq=first.upper_sq - error_sq)
        self._swing_sq[failed] = abs(voltage.effect(*power)).max(axis=0)[failed] / 2
        thermal, region = self._thermal(replay, expected, sound), self._region(replay, voltage, sound)
        self.problem = replace(self.problem, voltage=voltage, thermal=thermal, region=region)
        if own := self.problem.unbalance:
            solved = sound & (replay.partly[0] if replay.partly else True)
            baseline = np.where(
                solved, case.buses.ratio(replay.flow.node_v) - own.effect(*power), own.baseline
            )
            self.problem = replace(self.problem, unbalance=replace(own, baseline=baseline))
        if case.losses is not None and (replay is best or not self.problem.losses):
            self.problem = replace(self.problem, losses=self._losses(replay))
        self.change = "linearised about the last replay"
        for what, count in (("new slopes", len(renewed)), ("swing halved", int(failed.sum()))):
            self.change += f"; {what} in {count} step{'s' * (count > 1)}" * bool(count)

    def _losses(self, replay: Replay) -> Losses:
        """With the value and the slopes of a replay, and the curvature of the network without load."""
        case, problem, flow = self.case, self.case.problem, replay.flow
        site_kva, ratings = case.site_kva(replay.schedule), problem.at_sites(problem.fleet.inverter_kva)
        marginal = np.zeros_like(site_kva)
        for step in np.flatnonzero(flow.converged & problem.available.any(axis=0)).tolist():
            marginal[:, step] = self._jacobian.marginal_losses(flow, step, site_kva[:, step])
        per_kw, fleet_cost = problem.step_hours * problem.price, problem.cost_per_kw * ratings.sum()
        return Losses.about(site_kva, replay.loss_cost, marginal, self._loss_curvature, per_kw, fleet_cost)

    @cached_property
    def _loss_curvature(self) -> Curvature:
        problem = self.case.problem
        assert self.case.losses is not None
        return Curvature.of(self.case.losses, problem.at_sites(problem.fleet.inverter_kva))

    def _poorly_predicted(
        self, replay: Replay, expected: Expected, accuracy_pu: float, share: float
    ) -> np.ndarray:
        """(T,), judged near the limits. Harm is accepted only on the word of exact slopes."""
        near = replay.judged_pu[0] > -NEAR_PU
        missed, move = (
            np.where(near, abs(x - expected.v_pu), 0).max(axis=0) for x in (replay.v_pu, self._last_pu)
        )
        matters = (replay.judged_pu[0] > -missed).any(axis=0) & self.case.problem.available.any(axis=0)
        tolerance_pu = self.case.standard.tolerance_pu
        accepts_harm = (
            np.max([x.max(axis=0, initial=0) for x in expected.harm_pu], axis=0) > tolerance_pu + accuracy_pu
        )
        return matters & (accepts_harm | (missed > share * move + tolerance_pu / 2))

    def _thermal(self, replay: Replay, expected: Expected, sound: np.ndarray) -> ThermalLimits | None:
        """Without load, a model cannot see that loads draw more current as the EVs lower their voltage."""
        case, first, now = self.case, self.case.problem.thermal, self.problem.thermal
        if not first or not now:
            return None
        site_kva, judged_pu = case.site_kva(replay.schedule), replay.judged_pu[1][case.rated]
        missed_pu = PU_PER_LOADING * abs(replay.loading - expected.loading)[case.rated]
        poor = (missed_pu > case.standard.tolerance_pu) & (judged_pu > -missed_pu)
        for step in np.flatnonzero(poor.any(axis=0) & sound & case.problem.available.any(axis=0)).tolist():
            near = _nearest(replay.harm_pu[1][case.rated, step], judged_pu[:, step])
            amps = self._jacobian.amps_per_kw(replay.flow, step, site_kva[:, step], case.rated[near])
            self._slopes[1][step] = near, amps / case.standard.rating_a[case.rated[near], None]
        model = replace(first, tangents=_tangents(self._slopes[1], 0, len(case.rated)))
        current = replay.flow.current_a[case.rated] / case.standard.rating_a[case.rated, None]
        baseline = current - model.effect(site_kva.real, site_kva.imag)
        return replace(model, baseline=np.where(sound, baseline, now.baseline))

    def _region(self, replay: Replay, voltage: VoltageLimits, sound: np.ndarray) -> Region | None:
        """Each tap stays where the replay has it. Where the flow failed, each voltage moves half as far."""
        case, parts, tangents = self.case, [], None
        if case.bands or (len(case.sensors) and case.has_live_controls):
            tangents = _tangents(self._slopes[0], len(voltage.r), len(voltage.r) + len(case.sensors))
            if not self._taps_free:
                low, high = case.bands or dead_bands(case.grid.feeder, replay.flow)
                slopes = VoltageLimits(low, case.sensors.real, case.sensors.imag, low, high, tangents)
                now = slopes.effect(*case.site_power(replay.schedule)) - replay.reading**2
                self._bands = np.where(sound, [low**2 + now, high**2 + now], self._bands)
            parts.append((case.sensors.real, case.sensors.imag, *self._bands))
        if np.isfinite(self._swing_sq).any():
            swing = np.broadcast_to(self._swing_sq.clip(0, _FAR), voltage.lower_sq.shape)
            parts.append((voltage.r, voltage.x, -swing, swing))
        if not parts:
            return None
        r, x, lower, upper = map(np.vstack, zip(*parts, strict=True))
        return Region(np.zeros(lower.shape), r, x, lower, upper, tangents)


_FAR = 4.0  # p.u.², which is no bound


def _nearest(harm_pu: np.ndarray, judged_pu: np.ndarray) -> np.ndarray:
    """Of the quantities that are near a limit, those that are nearest to harm."""
    near = np.flatnonzero(judged_pu > -NEAR_PU)
    return np.sort(near[np.argsort(-harm_pu[near], kind="stable")][:_TANGENTS_PER_STEP])


def _tangents(by_step: _Slopes, first: int, end: int) -> Tangents | None:
    """Of the rows from `first` up to `end`."""
    if not by_step:
        return None
    steps = sorted(by_step)
    step = np.repeat(steps, [len(by_step[t][0]) for t in steps])
    rows, slopes = (np.concatenate([by_step[t][i] for t in steps]) for i in (0, 1))
    own = (rows >= first) & (rows < end)
    return Tangents(rows[own] - first, step[own], slopes[own].real.copy(), slopes[own].imag.copy())
