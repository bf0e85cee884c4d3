"""What the feeder's own loads and generators do in each step of the horizon."""

from dataclasses import dataclass

import numpy as np

from feeders.model import Feeder, Shape


@dataclass(frozen=True)
class Clock:
    """The horizon on OpenDSS's clock."""

    start_hours: np.ndarray  # (T,) wall-clock hours from 1 January to each step's start
    step_hours: float

    @property
    def steps(self) -> int:
        """T."""
        return len(self.start_hours)


@dataclass(frozen=True)
class Demand:
    """Power of the feeder's loads at nominal voltage."""

    p_kw: np.ndarray  # (loads, T)
    q_kvar: np.ndarray  # (loads, T)

    @property
    def median_step(self) -> int:
        """The step of median total load."""
        return int(np.argsort(self.p_kw.sum(axis=0), kind="stable")[self.p_kw.shape[1] // 2])


def resample(shape: Shape, values: np.ndarray, clock: Clock) -> np.ndarray:
    """The mean of one of the shape's series over each step."""
    edges, period = np.append(0.0, shape.hours), shape.hours[-1]
    widths = np.diff(edges)
    if len(values) == 1 or period <= 0:
        return np.full(clock.steps, values[0])
    if not np.allclose(widths, widths[0]):  # OpenDSS interpolates between unevenly spaced points
        instants = clock.start_hours[:, None] + clock.step_hours * (np.arange(30) + 0.5) / 30
        whole_days = 24 * np.ceil(period / 24)
        return np.interp(instants, shape.hours, values, period=whole_days).mean(axis=1)
    area = np.append(0.0, np.cumsum(values * widths))
    start = clock.start_hours % period
    laps, end = np.divmod(start + clock.step_hours, period)
    return (laps * area[-1] + np.interp(end, edges, area) - np.interp(start, edges, area)) / clock.step_hours


def nominal_demand(feeder: Feeder, multiplier: np.ndarray) -> Demand:
    """Every load's nominal power times `multiplier`, which is (T,) or (loads, T)."""
    factor = np.array([feeder.load_multiplier if load.status == "variable" else 1.0 for load in feeder.loads])
    kw, kvar = np.array([(load.kw, load.kvar) for load in feeder.loads]).reshape(-1, 2).T * factor
    return Demand(kw[:, None] * multiplier, kvar[:, None] * multiplier)


def scripted_demand(feeder: Feeder, clock: Clock, typical_day: np.ndarray) -> Demand:
    """Loads on their own shapes, as OpenDSS would run them; on `typical_day` if none has a shape."""
    shaped = any(load.shape for load in feeder.loads)
    flat = np.ones(clock.steps)
    series = {
        name: (resample(x, x.p, clock), None if x.q is None else resample(x, x.q, clock))
        for name, x in feeder.shapes.items()
    }
    demand = nominal_demand(feeder, flat)
    for i, load in enumerate(feeder.loads):
        if load.status == "fixed":
            continue
        p, q = series[load.shape] if load.shape else (flat if shaped else typical_day, None)
        if load.shape and feeder.shapes[load.shape].actual:
            demand.p_kw[i] = p
            demand.q_kvar[i] = q if q is not None else p * (load.kvar / load.kw if load.kw else 0.0)
        else:
            demand.p_kw[i] *= p
            demand.q_kvar[i] *= p if q is None else q
    return demand
