"""A series at any resolution, averaged onto the horizon's steps. A gap is an error."""

import datetime
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from cosim.inputs.tables.table import Table
from cosim.inputs.time.dates import DAY, Stamps
from cosim.inputs.time.horizon import Horizon, file_zone, localised, shift_advice
from cosim.scenario.model import SeriesSettings

_NEAR = 2 * DAY  # rows further from the horizon are not judged
Kind = Literal["rate", "amount", "total"]
_JITTER = 1.1  # a value may hold this many usual intervals before there is a gap


@dataclass(frozen=True)
class Timing:
    """When each row of a table holds."""

    stamps: Stamps
    at_end: bool  # whether stamps mark the ends of their intervals
    ends: Stamps | None = None  # where the table gives both ends
    usual: float | None = None  # seconds, where the layout fixes them

    def __getitem__(self, keep: np.ndarray | slice) -> "Timing":
        return replace(self, stamps=self.stamps[keep], ends=self.ends and self.ends[keep])


def around_horizon(table: Table, stamps: Stamps, horizon: Horizon) -> np.ndarray:
    """The rows that can bear on the horizon: those near it, and the next on either side."""
    wall, (start, end) = stamps.wall, horizon.edges[[0, -1]]
    table.facts["span"] = "every day" if stamps.daily else replace(horizon, zone=None).span(wall)
    if stamps.daily:
        return np.ones(len(wall), bool)
    if end + _NEAR < wall.min() or wall.max() + max(_NEAR, np.diff(np.unique(wall)).max(initial=0)) < start:
        covered = replace(horizon, zone=None).span(wall)
        advice = shift_advice(table, horizon, wall.min(), wall.max())
        raise table.error(f"it runs from {covered}, but the horizon from {horizon.span()}. {advice}")
    before, after = wall[wall < start - _NEAR], wall[wall > end + _NEAR]
    return (wall >= before.max(initial=-np.inf)) & (wall <= after.min(initial=np.inf))


def on_steps(
    table: Table, timing: Timing, values: np.ndarray, horizon: Horizon, kind: Kind = "rate", what: str = ""
) -> np.ndarray:
    """(T,): the mean over each step. Amounts per interval, and running totals, become rates per hour."""
    if len(values) > 1 and timing.stamps.wall[0] > timing.stamps.wall[-1] and not timing.stamps.daily:
        timing, values = timing[::-1], values[::-1]
    if timing.stamps.daily:
        timing, values = _repeated(table, timing, values, horizon)
    timing, zone = _exclusive(table, timing), file_zone(table, horizon, timing.stamps)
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
        rows["end"] = _ends(timing.stamps, timing.ends, instants, zone)
    rows = _without_strays(table, rows.dropna(subset="at").drop_duplicates().sort_values("at", kind="stable"))
    _refuse_repeats(table, rows["at"].to_numpy(), horizon, what)
    rows = rows.drop_duplicates("at")
    start, end = _intervals(table, rows, timing)
    rate = rows["value"].to_numpy()
    if kind == "total":  # each is read at its stamp, or at the end of its interval if that is given
        read_at = end if timing.ends else rows["at"].to_numpy()
        whole = np.diff(read_at) <= _JITTER * (end - start)[1:]
        start, end, rate = read_at[:-1], read_at[1:], np.where(whole, np.diff(rate), np.nan)
    rate = rate / (1 if kind == "rate" else np.maximum(end - start, 1) / 3600)
    known = np.isfinite(rate) & (end > horizon.edges[0]) & (start < horizon.edges[-1])
    return _averaged(table, start[known], end[known], rate[known], horizon, what)


def _exclusive(table: Table, timing: Timing) -> Timing:
    """An interval that ends at 00:59 or 00:59:59, or starts at 00:00:01, has that minute or second too."""
    for late, grid in ((1, 60), (60, 300)):
        if timing.ends and (timing.stamps.wall % grid == late).all() and not (timing.ends.wall % grid).any():
            return replace(timing, stamps=replace(timing.stamps, wall=timing.stamps.wall - late))
    ends = timing.ends or (timing.stamps if timing.at_end else None)
    wall = np.empty(0) if ends is None else ends.wall[np.isfinite(ends.wall)]
    short = 1 if (wall % 60 == 59).all() else 60 if (wall % 300 == 240).all() else 0
    if ends is None or not short or (timing.ends and np.isin(wall, timing.stamps.wall).any()):
        return timing
    table.how.append("ends taken as inclusive")
    ends = replace(ends, wall=ends.wall + short)
    return replace(timing, ends=ends) if timing.ends else replace(timing, stamps=ends)


def _ends(starts: Stamps, ends: Stamps, instants: np.ndarray, zone: datetime.tzinfo | None) -> np.ndarray:
    """Where the clocks change, files write ends in many ways. The latest reading is cut at the next start."""
    length = ends.wall - starts.wall
    length = length + np.where(length < -3600, DAY, 0)
    by_clock = _instants(replace(ends, wall=starts.wall + length), zone, True)
    by_length = instants + np.where(length > 0, length, length + 3600)
    return by_clock if zone and not np.isnan(ends.offset).any() else np.fmax(by_clock, by_length)


def _without_strays(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """An empty reading is no gap where its neighbours are no further apart than usual."""
    at, empty = rows["at"], rows["value"].isna()
    if not empty.any() or at.nunique() < 2:
        return rows
    usual, good = pd.Series(np.diff(at.unique())).mode().iloc[-1], at.where(~empty)
    stray = empty & ((good.bfill() - good.ffill() <= _JITTER * usual) | at.isin(good))
    if stray.any():
        table.how.append("left out empty readings that lie between good ones")
    return rows[~stray]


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
        every_day = stamps[np.tile(np.arange(len(stamps.wall)), len(days))]
        return replace(every_day, wall=(days + stamps.wall).ravel())[order]

    ends = timing.ends and laid(timing.ends)
    return Timing(laid(timing.stamps), timing.at_end, ends), np.tile(values, len(days))[order]


def _instants(stamps: Stamps, zone: datetime.tzinfo | None, at_end: bool) -> np.ndarray:
    """A time that is written twice, where the clocks go back, is the earlier hour first, unless marked."""
    wall = pd.Series(stamps.wall)
    again = stamps.second if stamps.second.any() else wall.duplicated().to_numpy()
    instants = localised(stamps.wall, zone, again)
    if at_end:  # an interval may end at the very moment of the change, by the old clock
        plain_time = localised(stamps.wall, zone, True) == localised(stamps.wall, zone, False)
        old_clock = np.isnan(instants) | (wall.duplicated(keep=False).to_numpy() & plain_time)
        instants = np.where(old_clock, localised(stamps.wall - 1, zone, again) + 1, instants)
    return np.where(np.isnan(stamps.offset) | (zone is None), instants, stamps.wall - stamps.offset)


def _refuse_repeats(table: Table, instants: np.ndarray, horizon: Horizon, what: str) -> None:
    twice = instants[1:][(np.diff(instants) == 0)]
    twice = twice[(twice >= horizon.edges[0] - 3600) & (twice <= horizon.edges[-1] + 3600)]
    if len(twice):
        raise table.error(
            f"{horizon.spelt(twice)[0]} has more than one value{what}. If the file holds "
            "several series, choose "
            f"one with {table.section}.where; if the clocks go back then, set horizon.timezone."
        )


def _intervals(table: Table, rows: pd.DataFrame, timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    assert isinstance(table.settings, SeriesSettings)
    at, at_end = rows["at"].to_numpy(), timing.at_end
    if "end" in rows:
        if (rows["end"].to_numpy()[:-1] > at[1:] + 3600).any():
            raise table.error("some of its intervals overlap. Mend their starts or ends.")
        return at, np.minimum(rows["end"].to_numpy(), np.append(at[1:], np.inf))
    spacing, given = np.diff(at), table.settings.interval_minutes or (timing.usual or 0) / 60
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
            f"horizon. If times mark the interval's end, set {table.section}.stamps; if values hold longer, "
            f"{table.section}.interval_minutes."
        )
    cuts = np.union1d(edges, np.clip(start, edges[0], edges[-1]))
    share = np.diff(cuts) / (edges[1] - edges[0])
    step, row = (np.searchsorted(x, cuts[:-1], side="right") - 1 for x in (edges, start))
    return np.bincount(step, share * rate[row], horizon.steps)
