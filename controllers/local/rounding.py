"""From a convex plan to one that a charger with a minimum current can run. Each EV does this alone.

A step under the minimum is on with a chance of its share of an on-step's power, so a fleet's total is kept on
average. The threshold drifts slowly from an EV's own random start, so on-steps come in runs, and at other
times for other EVs.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from controllers.local.solver import nearest_feasible
from controllers.problem.evs import Charging, in_directions, part_of

MAX_STARTS = 3  # some cars stop responding after about three pauses
_CYCLE_HOURS = 12.0  # of the threshold: about a night
_WORTH_A_START = 4.0  # steps at the minimum. A run or a pause that holds more is left as the tariff wants it.
_HEADROOM = 1.5  # on-steps aim at this multiple of the minimum, so that later rounds can lower them too
_SHUFFLE = 997  # makes a second, unrelated draw of an EV's own
_ROUNDING = 1e-7


def runnable(charging: Charging, kva: np.ndarray, share: float = 1.0) -> np.ndarray:
    """(N, T) plans near `kva` in which a `share` of the EVs draw nothing or at least their minimum."""
    chosen = charging.under_minimum(kva.real) & (_SHUFFLE * charging.fleet.stagger % 1 < share)
    if not len(evs := np.flatnonzero(chosen)):
        return kva
    own, plans = part_of(charging, evs), kva.copy()
    choices = [_Choice(own, n, kva[ev].real) for n, ev in enumerate(evs)]
    own = in_directions(own, np.array([x.directions() for x in choices]))
    if own.best_effort:  # an EV that may leave short still stores what it planned to, if its on-steps allow
        fleet = replace(own.fleet, target_kwh=np.array([x.reached_kwh for x in choices]))
        own = replace(own, fleet=fleet, best_effort=False)
    plans[evs] = nearest_feasible(own, kva[evs])
    return plans


class _Choice:
    """One EV's choice of charging (1), off (0) or discharging (−1) in each step."""

    def __init__(self, charging: Charging, n: int, p_kw: np.ndarray) -> None:
        fleet, hours, least_kw = charging.fleet, charging.step_hours, charging.least_kw[n]
        low_kw, high_kw = (x[n] * charging.available[n] for x in (fleet.p_min_kw, fleet.p_max_kw))
        if charging.bounds:
            low_kw = np.maximum(low_kw, charging.bounds.low[n].real)
            high_kw = np.minimum(high_kw, charging.bounds.high[n].real)
        self._can = {1: high_kw >= least_kw, -1: -low_kw >= least_kw}
        gain, loss = hours * fleet.charge_efficiency[n], hours / fleet.discharge_efficiency[n]
        # By direction, the least and the most that each step stores.
        self._least_kwh = np.array([0 * low_kw, 0 * low_kw + gain * least_kw, loss * low_kw])
        self._most_kwh = np.array([0 * low_kw, gain * high_kw, 0 * low_kw - loss * least_kw])
        self._battery = fleet.initial_kwh[n], fleet.min_kwh[n], fleet.max_kwh[n]
        planned_kwh = fleet.initial_kwh[n] + np.where(p_kw > 0, gain, loss) @ p_kw
        self._target_kwh = self.reached_kwh = min(fleet.target_kwh[n], planned_kwh)
        # Counted from the departure, the threshold is the same in every rolling plan.
        cycles = (fleet.end_step[n] - np.arange(len(p_kw))) * hours / _CYCLE_HOURS + fleet.stagger[n]
        self._score = abs(p_kw) / (_HEADROOM * least_kw) - abs(2 * (cycles % 1) - 1) - (abs(p_kw) < _ROUNDING)
        wanted = np.where(p_kw > 0, 1 * self._can[1], -1 * self._can[-1])
        self._direction = np.where(self._score > 0, wanted, 0)

    def directions(self) -> np.ndarray:
        """With few starts, and such that some powers keep the battery's bounds and reach its target."""
        while self._join_runs():
            pass
        for _ in range(2 * len(self._direction)):
            if not self._mend():
                break
        return self._direction

    def _join_runs(self) -> bool:
        """Drop the run, or fill the pause, that matters least."""
        direction = self._direction
        edges = np.flatnonzero(np.diff(direction != 0, prepend=False, append=False))
        if len(edges) <= 2 * MAX_STARTS:
            return False
        spans = [slice(a, b) for a, b in pairwise(edges)]
        filled = [0 if direction[x.start] else direction[x.start - 1] for x in spans]
        costs = [
            abs(self._score[x]).sum() if not way or self._can[way][x].all() else np.inf
            for x, way in zip(spans, filled, strict=True)
        ]
        if costs[best := int(np.argmin(costs))] > _WORTH_A_START:
            return False
        direction[spans[best]] = filled[best]
        return True

    def _mend(self) -> bool:
        """Switch one step, if no powers in these directions would do."""
        direction, steps = self._direction, np.arange(len(self._direction))
        initial, empty, full = self._battery
        least, most = (np.cumsum(x[direction, steps]) for x in (self._least_kwh, self._most_kwh))
        lowest = least + np.maximum.accumulate(np.maximum(initial, empty - least))
        highest = most + np.minimum.accumulate(np.minimum(initial, full - most))
        self.reached_kwh = min(self._target_kwh, highest[-1])
        over, under = lowest > full + _ROUNDING, highest < empty - _ROUNDING
        if (over | under).any():
            first = (over | under).argmax()
            return self._switch((direction == (1 if over[first] else -1)) & (steps <= first), 0)
        if highest[-1] >= self._target_kwh - _ROUNDING:
            return False
        last_full = np.flatnonzero(np.append(True, highest >= full - _ROUNDING))[-1]
        late = steps >= last_full
        return self._switch((direction < 0) & late, 0) or self._switch(
            (direction == 0) & self._can[1] & late, 1
        )

    def _switch(self, among: np.ndarray, to: int) -> bool:
        """The step that wants it most, at the edge of a run if there is one."""
        if not among.any():
            return False
        changed = np.pad(self._direction != 0, 1) == bool(to)
        at_edge = among & (changed[:-2] | changed[2:])
        steps = np.flatnonzero(at_edge if at_edge.any() else among)
        step = steps[(self._score[steps] * (1 if to else -1)).argmax()]
        self._direction[step], self._can[1][step] = to, bool(to)
        return True
