"""What a controller can know at one moment, as a case of its own, and the circuits that try its plans."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from controllers.problem.accuracy import ROOM_PU
from controllers.problem.evs import part_of, within
from controllers.problem.statement import Problem
from controllers.schedule import Schedule
from cosim.case import Forecast, thermal_limits, unbalance_limits, voltage_limits, within_reach
from cosim.loops.linearisation import SLOPE_ERROR
from feeders.opendss.powerflow import Circuit, Flow, Moment, built
from feeders.points import watched_points
from validation.case import Case
from validation.replay import Expected, Replay

_OFFSET_HOURS = 2.0  # over which an error that was read fades from the plan, as a home's load does


@dataclass(frozen=True)
class Window:
    """Some steps, with the EVs, sites and points that are known. Those are numbered as they became known."""

    case: Case
    start: int
    measured: bool  # whether its first step is the truth
    evs: np.ndarray  # in the whole case
    sites: np.ndarray  # likewise
    sources: np.ndarray  # (T,) the step of the forecast that stands for each
    withheld_kwh: np.ndarray  # (N,) by which each EV has stored less than was planned


class Windows:
    """Cuts windows from a case. Only this class sees both the truth and the forecast."""

    def __init__(self, truth: Case, forecast: Forecast) -> None:
        self._truth, self._forecast, self._grid = truth, forecast, forecast.grid
        self._sites, self._points, self._rated = np.empty((3, 0), int)

    def turn_to(self, truth: Case, forecast: Forecast) -> None:
        """Go on with another model of the same points and sites."""
        self._truth, self._forecast = truth, forecast
        self._cut_to_known()

    def window(
        self,
        start: int,
        end: int,
        measured: bool,
        evs: np.ndarray,
        past_kw: np.ndarray,
        withheld_kwh: np.ndarray | float = 0,
        offset_pu: np.ndarray | None = None,
    ) -> Window:
        """Those EVs were to draw `past_kw` before `start`, and stored so much less.

        The whole case's (K,) points were last read so far above the circuit's voltages.
        """
        truth, forecast, whole = self._truth, self._forecast, self._truth.problem
        self._learn_of(whole.site[evs])
        sources = forecast.sources(np.arange(start, end), start + (measured and forecast.sees_present))
        moments = [forecast.baseline.at(x) for x in sources]
        baseline = Flow.of([truth.baseline.at(start), *moments[1:]] if measured else moments)
        own = within(part_of(whole, evs), start, end, past_kw, withheld_kwh)
        site = np.argsort(self._sites)[np.searchsorted(np.sort(self._sites), whole.site[evs])]
        voltage = voltage_limits(self._grid.points.per_unit(baseline.node_v), *self._slopes, truth.standard)
        thermal = None
        if whole.thermal:
            per_kw = whole.thermal.per_kw[:, self._sites]
            site_kva = np.bincount(site, own.fleet.inverter_kva, len(self._sites))
            self._rated = _extended(self._rated, within_reach(per_kw, site_kva, baseline, truth.standard))
            thermal = thermal_limits(baseline, per_kw[self._rated], self._rated, truth.standard)
        costs = own.step_hours, own.price, own.feed_in_price, own.kappa, own.reactive_weight
        slack_pu = ROOM_PU * (np.arange(end - start) > 0) if measured else None
        sequences = whole.unbalance.per_kw[:, self._sites] if whole.unbalance else None
        unbalance = unbalance_limits(truth.buses.ratio(baseline.node_v), sequences, truth.standard)
        fading = np.exp(-np.arange(end - start) * own.step_hours / _OFFSET_HOURS)
        case = replace(
            truth,
            grid=self._grid,
            baseline=baseline,
            problem=Problem(
                own.fleet,
                *costs,
                site,
                voltage,
                thermal,
                slack_pu=slack_pu,
                unbalance=unbalance,
                best_effort=own.best_effort,
            ),
            ev_ids=[truth.ev_ids[i] for i in evs],
            times=truth.times[start:end],
            rated=self._rated,
            sensors=truth.sensors[:, self._sites],
            losses=None if truth.losses is None else truth.losses[np.ix_(self._sites, self._sites)],
            offset_pu=0.0 if offset_pu is None else np.outer(offset_pu[self._points], fading),
        )
        return Window(case, start, measured, evs, self._sites, sources, np.zeros(len(evs)) + withheld_kwh)

    def _learn_of(self, sites: np.ndarray) -> None:
        if len(known := _extended(self._sites, sites)) > len(self._sites):
            self._sites = known
            self._cut_to_known()

    def _cut_to_known(self) -> None:
        grid, voltage, known = self._truth.grid, self._truth.problem.voltage, self._sites
        own, row = grid.sites.only(known), {name: i for i, name in enumerate(grid.points.keys)}
        points = watched_points(grid.feeder, own, self._truth.standard.everywhere)
        self._points = _extended(self._points, np.array([row[x] for x in points.keys]))
        self._grid = replace(self._forecast.grid, sites=own, points=grid.points.only(self._points))
        self._slopes = voltage.r[np.ix_(self._points, known)], voltage.x[np.ix_(self._points, known)]


def _extended(known: np.ndarray, more: np.ndarray) -> np.ndarray:
    return np.array(list(dict.fromkeys([*known.tolist(), *more.tolist()])), int)


class Plant:
    """The true circuit, which moves on only with `apply`, and the forecast's, which starts from its state."""

    def __init__(self, true: Circuit, believed: Circuit, sites: int) -> None:
        self._true, self._believed, self._sites, self.state = true, believed, sites, true.state()
        self._solved: dict[int, tuple[int, np.ndarray, Moment]] = {}  # by step: source, (S,) power, result

    def replay(self, window: Window, schedule: Schedule, expected: Expected) -> Replay:
        """Later steps of a rolling plan are solved only where the model might mislead."""
        case, site_kva = window.case, self._at_all_sites(window, schedule)
        moments = [self._last(window, t) for t in range(case.problem.steps)]
        powers, solved = np.column_stack([x[0] for x in moments]), [x[1] for x in moments]
        fresh = (powers == site_kva).all(axis=0)
        due = ~fresh & self._doubtful(case, (site_kva - powers)[window.sites], expected)
        if not window.measured:
            due[:] = True
        elif self.state.commands or not fresh[0]:
            solved[0], fresh[0], due[0] = self._try(window.start, site_kva[:, 0]), True, False
        if due.any():
            self._believed.restore(self._true.state() if window.measured else self.state)
        for t in np.flatnonzero(due).tolist():
            self._believed.draw(source := int(window.sources[t]), site_kva[:, t])
            solved[t] = self._believed.solve(source)
            self._solved[window.start + t] = source, site_kva[:, t], solved[t]
        if window.measured:
            self._solved[window.start] = -1, site_kva[:, 0], solved[0]
        known = fresh | due | ~np.array([x.converged for x in solved])
        return Replay(case, schedule, Flow.of(solved), None if known.all() else (known, expected))

    def _last(self, window: Window, t: int) -> tuple[np.ndarray, Moment]:
        source, site_kva, moment = self._solved.get(window.start + t, (None, None, None))
        if (
            site_kva is None
            or moment is None
            or source != (window.sources[t] if t or not window.measured else -1)
        ):
            return np.zeros(self._sites, complex), window.case.baseline.at(t)
        return site_kva, moment

    @staticmethod
    def _doubtful(case: Case, change_kva: np.ndarray, expected: Expected) -> np.ndarray:
        """(T,): whether the model's error on this change in power could exceed the room that is left."""
        power, doubtful = (change_kva.real.copy(), change_kva.imag.copy()), np.zeros(case.problem.steps, bool)
        if case.losses is not None:
            return np.asarray(change_kva.any(axis=0))
        for limits, excess_pu in zip(case.problem.enforced, expected.judged_pu, strict=True):
            room = -excess_pu[case.rated] if limits is case.problem.thermal else -excess_pu
            move = limits.in_pu * abs(limits.effect(*power))
            room = 0 if len(case.sensors) else room  # a tap may move
            doubtful |= (SLOPE_ERROR * move > np.maximum(room, ROOM_PU)).any(axis=0)
        return doubtful

    def _at_all_sites(self, window: Window, schedule: Schedule) -> np.ndarray:
        site_kva = np.zeros((self._sites, window.case.problem.steps), complex)
        site_kva[window.sites] = window.case.site_kva(schedule)
        return site_kva

    def _try(self, step: int, site_kva: np.ndarray) -> Moment:
        self._true.restore(self.state)
        self._true.draw(step, site_kva)
        return self._true.solve(step)

    def apply(self, step: int, site_kva: np.ndarray, read: bool) -> Moment | None:
        """Let the step happen, with this power at all sites.

        It is solved if it is to be `read`, or moves a control.
        """
        self._solved.pop(step, None)
        if not (read or self.state.commands):
            return None
        moment, self.state = self._try(step, site_kva), self._true.state()
        return moment


@contextmanager
def plant_of(truth: Case, forecast: Forecast) -> Iterator[Plant]:
    """Both circuits, as the script leaves them."""
    idle = np.zeros((len(truth.grid.sites.names), truth.problem.steps), complex)
    with ExitStack() as stack:
        true, believed = (
            stack.enter_context(
                built(x.grid, idle, x.baseline.controls if truth.controls_held else None, slot)
            )
            for x, slot in ((truth, 2), (forecast, 3))
        )
        yield Plant(true, believed, len(idle))
