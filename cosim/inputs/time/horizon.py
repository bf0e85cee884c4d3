"""The steps of a run on the real time line, and where a file's stamps fall on it.

An instant is seconds since 1970 in UTC. With no time zone, the wall clock stands in for UTC.
"""

import datetime
import re
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.inputs.tables.table import Table
from cosim.inputs.time.dates import DAY, WEEK, Stamps, clock_seconds, parse_stamp
from cosim.inputs.time.zones import time_zone
from cosim.scenario.model import HorizonSettings


@dataclass(frozen=True)
class Horizon:
    """T steps of equal real length, whatever the clocks do."""

    edges: np.ndarray  # (T + 1,) instants
    zone: datetime.tzinfo | None
    # With no zone: the file that showed each offset.
    taken_from: dict[float, str] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        """T."""
        return len(self.edges) - 1

    @property
    def step_hours(self) -> float:
        """Δ."""
        return float(self.edges[1] - self.edges[0]) / 3600

    def wall(self, instants: np.ndarray) -> np.ndarray:
        """What the horizon's clock shows at these instants, in seconds since 1970."""
        if self.zone is None:
            return instants.astype(float)
        return _seconds(_index(instants).tz_localize("UTC").tz_convert(self.zone).tz_localize(None))

    def spelt(self, instants: np.ndarray) -> list[str]:
        """Instants as text, with their offset if there is a time zone."""
        times = _index(instants).tz_localize("UTC").tz_convert(self.zone)
        return [x.isoformat(" ", "seconds" if x.second else "minutes") for x in times.to_pydatetime()]

    @cached_property
    def labels(self) -> list[str]:
        """The start of each step."""
        return self.spelt(self.edges[:-1])

    def span(self, instants: np.ndarray | None = None) -> str:
        """From the first to the last of some instants, by default the horizon's own."""
        instants = self.edges if instants is None else instants
        return " to ".join(self.spelt(np.array([np.nanmin(instants), np.nanmax(instants)])))

    def minutes(self) -> np.ndarray:
        """(T, step minutes): the clock's minute of the day throughout each step."""
        middles = np.arange(self.edges[0], self.edges[-1], 60) + 30
        return (self.wall(middles) % DAY // 60).astype(int).reshape(self.steps, -1)

    def whole_steps(self, arrival: np.ndarray, departure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first step that lies wholly within each stay, and one past the last."""
        first = np.minimum(np.searchsorted(self.edges, arrival), self.steps)
        return first, np.maximum(np.searchsorted(self.edges, departure, side="right") - 1, first)


def _index(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(np.round(seconds), unit="s"))


def _seconds(times: pd.DatetimeIndex) -> np.ndarray:
    return ((times - pd.Timestamp(0)) / pd.Timedelta(seconds=1)).to_numpy(float, copy=True)


def minute_of_day(clock: str) -> int:
    """A checked clock time such as "18:30", in minutes."""
    return int((clock_seconds(clock) or (0, 0))[0]) // 60


def localised(
    wall: np.ndarray, zone: datetime.tzinfo | None, second_pass: np.ndarray | bool = False
) -> np.ndarray:
    """The instants at which a zone's clock shows `wall`; NaN for times that it skips."""
    if zone is None:
        return np.array(wall, float)
    first_pass = ~np.broadcast_to(second_pass, len(wall))
    return _seconds(_index(wall).tz_localize(zone, ambiguous=first_pass, nonexistent="NaT").tz_convert(None))


def make_horizon(settings: HorizonSettings) -> Horizon:
    """The horizon that a scenario asks for."""
    stamp = parse_stamp(settings.start) if re.match(r"\d{4}\D", settings.start) else None
    if stamp is None:
        raise InputError(
            f'horizon.start is {settings.start!r}. Write it year first, as in "2025-01-31 12:00".'
        )
    zone = time_zone(settings.timezone, "horizon.timezone") if settings.timezone else None
    wall, offset = stamp
    if np.isnan(offset):
        start = localised(np.array([wall]), zone)[0]
    else:
        start, zone = wall - offset, zone or datetime.timezone(datetime.timedelta(seconds=offset))
    if np.isnan(start):
        raise InputError(f"horizon.start: the clocks in {zone} skip {settings.start}. Choose another time.")
    if settings.steps * settings.step_minutes > 366 * 1440:
        raise InputError(
            "The horizon is longer than the limit of a year. Lower horizon.steps or step_minutes."
        )
    return Horizon(start + 60.0 * settings.step_minutes * np.arange(settings.steps + 1), zone)


def shift_advice(table: Table, horizon: Horizon, first: float, last: float) -> str:
    """For a file whose times miss the horizon: the shift that fits, and that keeps the season best."""
    start, end = horizon.wall(horizon.edges[[0, -1]])
    most = int((start - first) // WEEK)
    fitting = np.arange(min(most, int(np.ceil((end - last) / WEEK))), most + 1)
    if start - fitting[0] * WEEK > last:  # it is shorter than a week, and on other weekdays
        return (
            f"Set horizon.start to the file's weekday, and "
            f"{table.section}.shift_weeks to move it by whole weeks."
        )
    years = fitting * 7 / 365.25
    weeks = fitting[abs(years - years.round()).argmin()] + (table.settings.shift_weeks or 0)
    return f"Set horizon.start, or move the file onto the horizon with {table.section}.shift_weeks = {weeks}."


def file_zone(table: Table, horizon: Horizon, stamps: Stamps) -> datetime.tzinfo | None:
    """The zone of a file's stamps. A horizon that has none keeps the local clock that its files name."""
    name, written = table.settings.timezone or stamps.zone, not np.isnan(stamps.offset).all()
    zone = time_zone(name, f"{table.section}.timezone") if name else horizon.zone
    table.facts["clock"] = (
        "the offsets that it states" if written else name or f"the horizon's ({horizon.zone or 'no zone'})"
    )
    if horizon.zone is None and (name or written):
        if table.settings.timezone or (not stamps.local if written else (name or "").startswith("UTC")):
            raise table.error("its times have a time zone, but the horizon has none. Set horizon.timezone.")
        start = horizon.edges[:1]
        nearest = np.nanargmin(abs(stamps.wall - start) + 0 * stamps.offset) if written else 0
        offset = stamps.offset[nearest] if written else np.nan_to_num(start - localised(start, zone))[0]
        horizon.taken_from.setdefault(float(offset), table.path.name)
        if len(horizon.taken_from) > 1:
            raise table.error(
                f"{' and '.join(horizon.taken_from.values())} keep different clocks. Set horizon.timezone."
            )
        table.how.append("its local clock taken as the horizon's")
        return None
    if name and not written:
        table.how.append(f"clock of {name}")
    return zone


def numbered(table: Table, horizon: Horizon, days: Stamps, count: np.ndarray, seconds: float) -> Stamps:
    """The starts of periods that are numbered from 0 in each day.

    On a day of 23 or 25 hours they follow the clock, unless there are just enough numbers to count them off.
    """
    zone, stamps = file_zone(table, horizon, days), replace(days, wall=days.wall + count * seconds)
    if days.daily:
        return stamps
    midnight = localised(days.wall, zone)
    length, last = (
        localised(days.wall + DAY, zone) - midnight,
        pd.Series(count).groupby(days.wall).transform("max"),
    )
    counted = (length != DAY) & ((last.to_numpy() + 1) * seconds == length)
    if len(long := days.wall[(count * seconds >= DAY) & ~counted]):
        day = replace(horizon, zone=None).spelt(long[:1])[0][:10]
        raise table.error(
            f"{day} has over 24 hours. Set horizon.timezone, or {table.section}.timezone, to its clock."
        )
    return replace(stamps, offset=np.where(counted, days.wall - midnight, stamps.offset))


def stay_instants(
    table: Table, horizon: Horizon, arrival: Stamps, departure: Stamps
) -> tuple[np.ndarray, np.ndarray]:
    """Arrivals and departures. Bare clock times take their first turn in the horizon.

    In an hour that comes twice the stay is taken at its shortest, and a skipped time counts as an hour later.
    """
    walls = [arrival.wall, departure.wall]
    if arrival.daily:
        table.how.append("clock times without dates, taken at their first turn in the horizon")
        start = horizon.wall(horizon.edges[:1])[0]
        first = start + (arrival.wall - start) % DAY
        walls = [first, first + DAY - (first - departure.wall) % DAY]
    found = []
    for stamps, wall, later in zip((arrival, departure), walls, (True, False), strict=True):
        zone = file_zone(table, horizon, stamps)
        instants = localised(wall, zone, later | stamps.second)
        instants = np.where(np.isnan(instants), localised(wall + 3600, zone), instants)
        found.append(np.where(np.isnan(stamps.offset) | (zone is None), instants, wall - stamps.offset))
    return found[0], found[1]
