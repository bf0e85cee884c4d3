"""Series on the engine's clock: the script's own, averaged where they are finer than a step, and ours."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feeders.model import Shape
from feeders.opendss.engine import Engine, each, quoted
from feeders.opendss.wiring import listed

_SAMPLES = 60  # in each step, of a shape whose points are unevenly spaced


@dataclass(frozen=True)
class Clock:
    """The horizon on OpenDSS's clock."""

    start_hours: np.ndarray  # (T,) wall-clock hours from 1 January to each step's start
    step_hours: float

    @property
    def steps(self) -> int:
        """T."""
        return len(self.start_hours)

    @cached_property
    def start_seconds(self) -> np.ndarray:
        """(T,) all different: when the clocks go back, the second pass of an hour is a second late."""
        seconds = np.rint(3600 * self.start_hours).astype(np.int64)
        return seconds + (seconds <= np.maximum.accumulate(np.append(-1, seconds[:-1])))

    @cached_property
    def points(self) -> tuple[np.ndarray, str]:
        """The steps in the order of the clock, and the properties that put a shape's points at their ends.

        OpenDSS advances its clock and then solves. One more point keeps the last from wrapping round.
        """
        order = np.argsort(self.start_seconds)
        hours = self.start_seconds[order] / 3600 + self.step_hours
        text = f"npts={len(order) + 1} interval=0 hour={array(np.append(hours, hours[-1] + 1), 12)}"
        return np.append(order, order[-1]), text


def array(values: np.ndarray, digits: int = 10) -> str:
    """As a property's value."""
    return "[" + " ".join([f"%.{digits}g"] * len(values)) % tuple(values.tolist()) + "]"


def by_step(clock: Clock, **series: np.ndarray) -> str:
    """The properties of a shape that has these (T,) values in the horizon's steps."""
    order, points = clock.points
    return " ".join([points, *(f"{name}={array(values[order])}" for name, values in series.items())])


def read_shapes(engine: Engine) -> dict[str, Shape]:
    """Every series of the script that has points."""
    found, curve = {}, engine.LoadShape
    for name in each(curve):
        if count := curve.Npts():
            series = {"mult": curve.PMult(), "qmult": curve.QMult()}
            given = {k: x for k, x in series.items() if len(x) == count and _has(engine, k, x)}
            held = engine.Properties.Value("interpolation").lower() == "edge"
            found[f"loadshape.{name}"] = _shape(
                curve.HrInterval(), curve.TimeArray(), given, held, bool(curve.UseActual())
            )
    for kind, key in (("tshape", "temp"), ("priceshape", "price")):
        engine.Circuit.SetActiveClass(kind)
        for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else []:
            engine.ActiveClass.Name(name)
            interval, values = (
                float(engine.Properties.Value("interval")),
                np.array(listed(engine, key), float),
            )
            hours = np.array([] if interval else listed(engine, "hour"), float)
            found[f"{kind}.{name}"] = _shape(
                interval, hours, {key: values} if len(values) else {}, False, False
            )
    return {name: x for name, x in found.items() if x}


def _has(engine: Engine, key: str, values: np.ndarray) -> bool:
    """Whether the active shape has this series. A missing one reads as a single zero."""
    return len(values) > 1 or bool(listed(engine, key))


def _shape(interval: float, hours: np.ndarray, values: dict, held: bool, actual: bool) -> Shape | None:
    count = len(next(iter(values.values()), ()))
    if not count or (interval <= 0 and len(hours) != count):
        return None
    if interval > 0:
        return Shape(interval * np.arange(1, count + 1), values, "before", actual)
    return Shape(np.array(hours), values, "after" if held else "line", actual)


def is_finer(shape: Shape, clock: Clock) -> bool:
    """Whether solving once a step would pass over most of its points."""
    return len(shape.hours) > 1 and 0 < float(np.median(np.diff(shape.hours))) < clock.step_hours * (1 - 1e-6)


def averaged(shape: Shape, values: np.ndarray, clock: Clock) -> np.ndarray:
    """(T,): the mean of one of the shape's series over each step."""
    period = shape.hours[-1]
    if shape.between != "before":
        instants = (
            clock.start_hours[:, None] + clock.step_hours * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        ) % period
        if shape.between == "after":
            return values[np.maximum(np.searchsorted(shape.hours, instants) - 1, 0)].mean(axis=1)
        return np.interp(instants, shape.hours, values).mean(axis=1)
    edges = np.append(0.0, shape.hours)
    area, start = np.append(0.0, np.cumsum(values * np.diff(edges))), clock.start_hours % period
    laps, end = np.divmod(start + clock.step_hours, period)
    return (laps * area[-1] + np.interp(end, edges, area) - np.interp(start, edges, area)) / clock.step_hours


def averaging_commands(shapes: Mapping[str, Shape], clock: Clock) -> Iterator[str]:
    """Give each finer shape one mean for each step. Whatever follows it goes on doing so."""
    for name, shape in shapes.items():
        if is_finer(shape, clock):
            yield f"Edit {quoted(name)} {scaled(shape, clock, 1)}"


def scaled(shape: Shape, clock: Clock, factor: float) -> str:
    """The properties of the same shape, as it is run, times a factor."""
    if is_finer(shape, clock):
        return by_step(clock, **{k: factor * averaged(shape, x, clock) for k, x in shape.values.items()})
    spacing = f"interval={float(shape.hours[0])!r}"
    if shape.between != "before":
        spacing = f"interval=0 hour={array(shape.hours, 12)}" + " interpolation=edge" * (
            shape.between == "after"
        )
    series = (f"{name}={array(factor * values)}" for name, values in shape.values.items())
    return " ".join([f"npts={len(shape.hours)}", spacing, *series])
