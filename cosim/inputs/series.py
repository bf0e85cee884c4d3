"""A series at any resolution, averaged onto the horizon's steps. A gap is an error."""

import datetime
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.inputs.dates import DAY, Stamps, joined, parse_stamp, read_stamps
from cosim.inputs.horizon import Horizon, file_zone, localised
from cosim.inputs.tables import Table, plain
from cosim.scenario.model import SeriesSettings

_ZONE = "(utc|gmt|local|cet)?"
_SPAN = "(interval|period|hour|delivery|time|datetime|date|valid)"
TIME_COLUMNS = {
    "time": rf"{_ZONE}(reading|local)?(time|timestamp|datetime|dateandtime|zeit|uhrzeit|"
    r"zeitstempel|tid|heure|mtu|"
    rf"hour|clock|tstp|settlementdate|from|{_SPAN}?(start|starting|begin|beginning|from)(time|date)?){_ZONE}",
    "date": "date|day|datum|dato|deliverydate|readingdate",
    "end": rf"(to|until|{_SPAN}?(end|ending|to)(time|date)?){_ZONE}",
}
_NEAR = 2 * DAY  # rows further from the horizon are not judged
_JITTER = 1.1  # a value may hold this many usual intervals before there is a gap


@dataclass(frozen=True)
class Timing:
    """When each row of a table holds."""

    stamps: Stamps
    at_end: bool  # whether stamps mark the ends of their intervals
    ends: Stamps | None = None  # where the table gives both ends

    def __getitem__(self, keep: np.ndarray | slice) -> "Timing":
        return Timing(self.stamps[keep], self.at_end, self.ends and self.ends[keep])


def read_timing(table: Table, horizon: Horizon) -> tuple[Table, Timing]:
    """Read a series' time columns. Returns the rows around the horizon, and their timing."""
    assert isinstance(table.settings, SeriesSettings)
    if not len(table):
        raise table.error("it has a header but no rows.")
    time, date, end = (table.find(name) for name in ("time", "date", "end"))
    at_end = time is None and end is not None
    time, end = (end, None) if at_end else (time, end)
    if time is None and date is None:
        time = 0 if 0 not in table.used and parse_stamp(table.cells[0].iloc[0]) else table.column("time")
        table.used[time] = "time"
    header = table.header[time if time is not None else date or 0]
    market = plain(header) == "settlementdate"  # AEMO's files, which keep UTC+10 all year
    at_end = at_end or market if table.settings.stamps is None else table.settings.stamps == "end"
    zone = "UTC" if re.search("utc|gmt", plain(header)) else "+10:00" if market and horizon.zone else None
    if zone and not table.settings.timezone:
        offset = re.search(r"(?:UTC|GMT) ?([+-]\d\d?(:?\d\d)?)", header.upper())
        table = replace(
            table, settings=table.settings.model_copy(update={"timezone": offset[1] if offset else zone})
        )
    columns = [joined(table, date, time)] + ([] if end is None else [joined(table, date, end)])
    stamps, *ends = read_stamps(table, columns)
    timing = Timing(stamps, at_end and not ends, *ends)
    near = around_horizon(table, stamps, horizon)
    return table.rows(near), timing[near]


def around_horizon(table: Table, stamps: Stamps, horizon: Horizon) -> np.ndarray:
    """The rows that can bear on the horizon: those near it, and the next on either side."""
    wall, (start, end) = stamps.wall, horizon.edges[[0, -1]]
    if stamps.daily:
        return np.ones(len(wall), bool)
    if end + _NEAR < wall.min() or wall.max() + max(_NEAR, np.diff(np.unique(wall)).max(initial=0)) < start:
        covered = replace(horizon, zone=None).span(wall)
        raise table.error(
            f"it runs from {covered}, but the horizon from {horizon.span()}. Set horizon.start."
        )
    before, after = wall[wall < start - _NEAR], wall[wall > end + _NEAR]
    return (wall >= before.max(initial=-np.inf)) & (wall <= after.min(initial=np.inf))


def on_steps(
    table: Table, timing: Timing, values: np.ndarray, horizon: Horizon, per_hour: bool = False, what: str = ""
) -> np.ndarray:
    """(T,): the mean over each step. With `per_hour`, values are amounts per interval, and become rates."""
    if len(values) > 1 and timing.stamps.wall[0] > timing.stamps.wall[-1] and not timing.stamps.daily:
        timing, values = timing[::-1], values[::-1]
    if timing.stamps.daily:
        timing, values = _repeated(table, timing, values, horizon)
    zone = file_zone(table, horizon, timing.stamps)
    instants = _instants(timing.stamps, zone, timing.at_end)
    skipped = np.isnan(instants) & (
        abs(timing.stamps.wall - horizon.wall(horizon.edges).mean()) < np.ptp(horizon.edges) / 2
    )
    if (np.nan_to_num(values[skipped]) != 0).any() and not timing.stamps.daily:
        time = replace(horizon, zone=None).spelt(timing.stamps.wall[skipped])[0]
        raise table.error(
            f"the clocks in {zone} skip {time}. {table.advice('timezone', 'the clock that the file keeps')}"
        )
    rows = pd.DataFrame({"at": instants, "value": values})
    if timing.ends:
        overnight = DAY * (timing.ends.wall < timing.stamps.wall - 3600)
        rows["end"] = _instants(replace(timing.ends, wall=timing.ends.wall + overnight), zone, True)
    rows = rows.dropna(subset="at").drop_duplicates().sort_values("at", kind="stable")
    _refuse_repeats(table, rows["at"].to_numpy(), horizon, what)
    rows = rows.drop_duplicates("at")
    start, end = _intervals(table, rows, timing.at_end)
    rate = rows["value"].to_numpy() / (np.maximum(end - start, 1) / 3600 if per_hour else 1)
    known = np.isfinite(rate) & (end > horizon.edges[0]) & (start < horizon.edges[-1])
    return _averaged(table, start[known], end[known], rate[known], horizon, what)


def _repeated(
    table: Table, timing: Timing, values: np.ndarray, horizon: Horizon
) -> tuple[Timing, np.ndarray]:
    """A day of clock times, laid over every day of the horizon, and twice over an hour that comes twice."""
    table.how.append("clock times without dates, repeated every day")
    days = np.arange(horizon.edges[0] // DAY - 2, horizon.edges[-1] // DAY + 3)[:, None] * DAY
    wall, zone = (days + timing.stamps.wall).ravel(), file_zone(table, horizon, timing.stamps)
    again = localised(wall, zone, True) > localised(wall, zone, False)
    order = np.append(np.arange(len(wall)), np.flatnonzero(again & (timing.ends is None)))

    def laid(stamps: Stamps) -> Stamps:
        return Stamps((days + stamps.wall).ravel(), np.tile(stamps.offset, len(days)), True)[order]

    ends = timing.ends and laid(timing.ends)
    return Timing(laid(timing.stamps), timing.at_end, ends), np.tile(values, len(days))[order]


def _instants(stamps: Stamps, zone: datetime.tzinfo | None, at_end: bool) -> np.ndarray:
    """A time that is written twice, where the clocks go back, is the earlier hour first."""
    wall = pd.Series(stamps.wall)
    again = wall.duplicated().to_numpy()
    instants = localised(stamps.wall, zone, again)
    if at_end:  # an interval may end at the very moment of the change, by the old clock
        plain_time = localised(stamps.wall, zone, True) == localised(stamps.wall, zone, False)
        old_clock = np.isnan(instants) | (wall.duplicated(keep=False).to_numpy() & plain_time)
        instants = np.where(old_clock, localised(stamps.wall - 1, zone, again) + 1, instants)
    return np.where(np.isnan(stamps.offset), instants, stamps.wall - stamps.offset)


def _refuse_repeats(table: Table, instants: np.ndarray, horizon: Horizon, what: str) -> None:
    twice = instants[1:][(np.diff(instants) == 0)]
    twice = twice[(twice >= horizon.edges[0] - 3600) & (twice <= horizon.edges[-1] + 3600)]
    if len(twice):
        raise table.error(
            f"{horizon.spelt(twice)[0]} has more than one value{what}. If the file holds "
            "several series, choose "
            f"one with {table.section}.where; if the clocks go back then, set horizon.timezone."
        )


def _intervals(table: Table, rows: pd.DataFrame, at_end: bool) -> tuple[np.ndarray, np.ndarray]:
    assert isinstance(table.settings, SeriesSettings)
    at = rows["at"].to_numpy()
    if "end" in rows:
        if (rows["end"].to_numpy()[:-1] > at[1:] + 3600).any():
            raise table.error("some of its intervals overlap. Mend their starts or ends.")
        return at, np.minimum(rows["end"].to_numpy(), np.append(at[1:], np.inf))
    spacing, given = np.diff(at), table.settings.interval_minutes
    if not len(spacing) and not given:
        raise table.error(f"one time alone has no interval. {table.advice('interval_minutes', 'its length')}")
    usual = 60 * given if given else float(pd.Series(spacing).mode().iloc[0])
    table.how.append(f"{usual / 60:g}-minute intervals stamped at their {'end' if at_end else 'start'}")
    held = np.where(spacing <= _JITTER * usual, spacing, usual)
    return (at - np.append(usual, held), at) if at_end else (at, at + np.append(held, usual))


def _averaged(
    table: Table, start: np.ndarray, end: np.ndarray, rate: np.ndarray, horizon: Horizon, what: str
) -> np.ndarray:
    edges = horizon.edges
    gaps = np.column_stack([np.append(edges[0], end), np.append(start, edges[-1])])
    if len(gaps := gaps[gaps[:, 1] > gaps[:, 0]]):
        more = f", and {len(gaps) - 1} more gaps" if len(gaps) > 1 else ""
        raise table.error(
            f"there is a gap{what} from {horizon.span(gaps[0])}{more}. Fill it or move the "
            "horizon. If times mark "
            f"the interval's end, set {table.section}.stamps; if values hold longer, "
            f"{table.section}.interval_minutes."
        )
    cuts = np.union1d(edges, np.clip(start, edges[0], edges[-1]))
    share = np.diff(cuts) / (edges[1] - edges[0])
    step, row = (np.searchsorted(x, cuts[:-1], side="right") - 1 for x in (edges, start))
    return np.bincount(step, share * rate[row], horizon.steps)
