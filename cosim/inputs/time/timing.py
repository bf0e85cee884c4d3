"""Which columns of a series hold its time, and what they say together."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.inputs.tables.numbers import numbers
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.words import COLUMNS, MISSING, WORDS, plain, says, speaks_of
from cosim.inputs.time.dates import (
    DAY,
    Stamps,
    clock_seconds,
    halves,
    is_stamp,
    joined,
    parse_stamp,
    read_stamps,
)
from cosim.inputs.time.horizon import Horizon, numbered
from cosim.inputs.time.rows import data_rows
from cosim.inputs.time.steps import Timing, around_horizon
from cosim.inputs.time.zones import named_zone
from cosim.scenario.model import SeriesSettings

TIME_COLUMNS = COLUMNS["time"]
_TIMELY = "|".join(
    ["timestamp|datetime|date|epoch|unix|ts", *(WORDS[x] for x in ("hours", "periods", "start", "end"))]
)


@dataclass(frozen=True)
class _Column:
    position: int
    kind: str  # "full", "date", "clock" or "count"
    role: str  # "start", "end" or ""
    rank: int  # 2 if the user named it, 1 if its header is a common one
    zone: str | None
    local: bool


def read_timing(table: Table, horizon: Horizon) -> tuple[Table, Timing]:
    """Read a series' time columns. Returns the rows around the horizon, and their timing."""
    assert isinstance(table.settings, SeriesSettings)
    if not len(table):
        raise table.error("it has a header but no rows.")
    table = with_one_date(table)
    date, time, end_date, end = _chosen(table, horizon)
    first = time or date
    assert first
    for column, name in ((date, "date"), (time, "time"), (end_date, "end date"), (end, "end")):
        if column:
            table.used[column.position] = name
    texts = _texts(table, date, time)
    table, texts = table.rows(keep := data_rows(table, [texts])), texts[keep]
    market = plain(table.header[first.position]) == "settlementdate" and first.kind == "full"  # AEMO's
    known_end = market or plain(table.header[first.position]) == "horodate"  # and Enedis's
    at_end = table.stamps == "end" if table.stamps else first.role == "end" or known_end
    zone = first.zone or (date and date.zone) or ("+10:00" if market and horizon.zone else None)
    starts, ends = halves(texts)
    ends = _texts(table, end_date or date, end) if end or end_date else ends
    stamps, *finish = read_stamps(table, [starts] if ends is None else [starts, ends], zone=zone)
    if time and time.kind == "count" and _is_count(table.cells[time.position]):
        timing = _counted(table, horizon, stamps, time)
    else:
        at_end |= not (finish or table.stamps or first.role) and _end_at_midnight(table, stamps, starts)
        timing = Timing(stamps, at_end and not finish, finish[0] if finish else None)
        timing = timing if finish else _with_durations(table, timing)
    near = around_horizon(table, timing.stamps, horizon)
    return table.rows(near), timing[near]


def _end_at_midnight(table: Table, stamps: Stamps, texts: pd.Series) -> bool:
    """Whether each day ends at 24:00 and has no 00:00. One that only might end at midnight is a doubt."""
    if (
        texts.str.contains(r"(?:^|[ T])24[:.]00").any()
        and not texts.str.contains(r"(?:^|[ T])0?0[:.]00").any()
    ):
        return True
    wall = np.unique(stamps.wall)
    if len(wall) > 2 and not stamps.daily and not wall[-1] % DAY and wall[0] % DAY == wall[1] - wall[0]:
        table.doubts.append(
            "its times run from one interval after midnight up to midnight, as the ends of intervals do, but "
            f"are taken as their starts. {table.advice('stamps', 'start or end')}"
        )
    return False


def with_one_date(table: Table) -> Table:
    """Columns of year, month and day become one of dates."""
    parts = [
        [i for i in table.unused() if re.fullmatch(WORDS[x], plain(table.header[i]))]
        for x in ("year", "month", "day")
    ]
    if any(len(x) != 1 for x in parts) or any(x.kind in ("full", "date") for x in _time_columns(table)):
        return table
    (year,), (month,), (day,) = parts
    cells = table.cells.copy()
    cells[day] = (cells[year].str.zfill(4) + "-" + cells[month] + "-" + cells[day]).where(
        cells[day] != "", cells[year]
    )
    table.used.update({year: "", month: ""})
    return replace(table, cells=cells)


def _time_columns(table: Table) -> list[_Column]:
    found, mapped = [], {table.find(x): x for x in TIME_COLUMNS if x in (table.settings.columns or {})}
    for i, header in enumerate(table.header):
        if i in table.used and i not in mapped:
            continue
        rank = 2 if i in mapped else int(any(table.means(i, x) for x in TIME_COLUMNS))
        if kind := kind_of_time(table.cells[i], header, expected=bool(rank) or i == 0):
            role = (
                "end"
                if speaks_of(header, "end") or table.means(i, "end")
                else "start" * speaks_of(header, "start")
            )
            role = {"end": "end", "time": "start"}.get(mapped.get(i, ""), role)
            local = speaks_of(header, "local")
            found.append(_Column(i, kind, role, rank, named_zone(header), local))
    return found


def kind_of_time(cells: pd.Series, header: str, expected: bool = False) -> str | None:
    """Dates with times, dates alone, clock times alone, or numbered hours. A bare number needs its header."""
    sample = pd.concat([cells.iloc[:12], cells.iloc[:: len(cells) // 12 + 1]])
    if not (some := [x for x in halves(sample)[0] if x.casefold() not in MISSING]):
        return None
    most = (len(some) + 1) // 2
    bare = sum(bool(re.fullmatch(r"[\d.,]+", x)) and x.count(".") < 2 for x in some) >= most
    if bare and not (expected or says(header, _TIMELY)):
        return None
    if len(stamps := [x for x in (parse_stamp(x) or parse_stamp(x, False) for x in some) if x]) >= most:
        return "date" if all(x[0] % DAY == 0 for x in stamps) else "full"
    if sum(is_stamp(x) for x in some) >= most:
        return "clock"
    counted = sum(bool(re.fullmatch(r"\d{1,3}[abx*]?|\d\d?[.,]0", x, re.I)) for x in some) >= most
    if (
        counted
        and speaks_of(header, "hours", "periods")
        and not (speaks_of(header, "duration", "minutes") or says(header, "k?wh?"))
    ):
        return "count"
    return "clock" if expected and speaks_of(header, "hours") and all(map(clock_seconds, some)) else None


def _chosen(
    table: Table, horizon: Horizon
) -> tuple[_Column | None, _Column | None, _Column | None, _Column | None]:
    """The date and time at which intervals are stamped, and those of their ends if the table has both."""
    columns = _time_columns(table)
    dates, times = ([x for x in columns if (x.kind == "date") == wanted] for wanted in (True, False))
    if any(x.kind != "count" for x in times) and not any(x.kind == "count" and x.rank == 2 for x in times):
        times = [
            x
            for x in times
            if x.kind != "count" or (dates and x.rank > max(y.rank for y in times if y.kind != "count"))
        ]
    if any(speaks_of(table.header[x.position], "hours") for x in times):
        times = [x for x in times if not _divides_hours(table, x.position)]
    if dates and (
        clocks := [x.rank for x in times if x.kind == "clock"]
    ):  # beside these, when it was revised
        times = [x for x in times if x.kind != "full" or x.rank > max(clocks) or x.zone or x.role]
    times = [x for x in times if x.kind != "count" or dates or len(table) <= 100]
    if not dates and not times:
        position = table.find("time") if table.find("time") is not None else table.find("date")
        return (
            None,
            _Column(table.column("time") if position is None else position, "full", "", 1, None, False),
            None,
            None,
        )
    found = []
    for own in (dates, times):
        starts, ends = ([x for x in own if (x.role == "end") == wanted] for wanted in (False, True))
        if len(starts) == 2 and not ends and (pair := _from_and_to(table, *starts)):
            starts, ends = pair[:1], pair[1:]
        first = _one_of(table, horizon, starts or ends)
        alike = [x for x in ends if first and starts and (x.zone, x.local) == (first.zone, first.local)]
        alike = alike or [x for x in ends if starts and not x.zone and not x.local]
        found.append((first, _one_of(table, horizon, [x for x in alike if x.kind != "count"])))
    (date, end_date), (time, end) = found
    if time and time.kind == "full":
        date = end_date = None
    return date, time, end_date if end or not time else None, end


def _gaps(table: Table, one: _Column, other: _Column) -> tuple[np.ndarray, float]:
    """How far the second column is ahead in the first rows, and the first column's usual spacing."""
    walls = [
        np.array(
            [
                (parse_stamp(x) or clock_seconds(x) or (np.nan,))[0]
                for x in table.cells[column.position].iloc[:20]
            ]
        )
        for column in (one, other)
    ]
    # Which number is the day is not known yet, so whole days do not count.
    gaps, spacing = (walls[1] - walls[0]) % DAY, abs((np.diff(walls[0]) + DAY / 2) % DAY - DAY / 2)
    return gaps[np.isfinite(gaps)], float(np.median(spacing[spacing > 0])) if (spacing > 0).any() else np.nan


def _from_and_to(table: Table, one: _Column, other: _Column) -> list[_Column]:
    """Two columns on one clock, of which the later is one interval ahead, whatever they are called."""
    if (one.zone, one.local) == (other.zone, other.local) and one.rank < 2 and other.rank < 2:
        for first, second in ((one, other), (other, one)):
            gaps, spacing = _gaps(table, first, second)
            if len(gaps) and -60 <= np.median(gaps) - spacing <= 0:
                return [first, second]
    return []


def _one_of(table: Table, horizon: Horizon, columns: list[_Column]) -> _Column | None:
    """Of two clocks, the one that can be compared with the horizon's."""
    if len(columns) < 2:
        return columns[0] if columns else None

    def fitness(x: _Column) -> tuple[bool, bool, bool, int, bool]:
        comparable = bool(x.zone) if horizon.zone else not (x.zone or "").startswith("UTC")
        return x.rank == 2, comparable, comparable and x.zone == "UTC", x.rank, x.kind == "full"

    best, *others = sorted(columns, key=fitness, reverse=True)
    for other in others if best.rank < 2 else ():
        gaps, two_clocks = _gaps(table, best, other)[0], (best.zone, best.local) != (other.zone, other.local)
        same = len(np.unique(gaps)) <= 2 and not (gaps % 900).any() if two_clocks else not gaps.any()
        if (not same or best.kind == "count") and best.rank <= other.rank:
            headers = " and ".join(repr(table.header[x.position]) for x in columns)
            raise table.error(f"columns {headers} could each be the time. {table.mapping_advice('time')}")
        table.left[other.position] = "a second clock" if same and two_clocks else "a time"
    return best


def _divides_hours(table: Table, i: int) -> bool:
    return speaks_of(table.header[i], "periods") and set(table.cells[i]) in (
        {*map(str, range(1, n + 1))} for n in (2, 4, 6, 12)
    )


def _is_count(cells: pd.Series) -> bool:
    return not cells.str.contains(r"\d ?[-–] ?\d").any()


def _texts(table: Table, date: _Column | None, time: _Column | None) -> pd.Series:
    """Date and clock in one. Numbered hours are added later."""
    if time and time.kind == "count" and _is_count(table.cells[time.position]):
        whole = table.cells[time.position].str.match(r"\d")
        return (table.cells[date.position] if date else pd.Series("0:00", table.cells.index)).where(whole, "")
    return joined(table, date.position if date else None, time.position if time else None)


def _counted(table: Table, horizon: Horizon, days: Stamps, column: _Column) -> Timing:
    """Hours or periods that are numbered through each day, with any minutes or quarters beside them."""
    assert isinstance(table.settings, SeriesSettings)
    header, cells = table.header[column.position], table.cells[column.position]
    count = cells.str.extract(r"(\d+)")[0].to_numpy(float)
    days = replace(days, second=days.second | cells.str.contains(r"[bx*]$", case=False).to_numpy(bool))
    from_one = (table.settings.stamps or column.role or None) == "end" or count.min() > 0
    if count.min() > 0 and count.max() < 23 and not (table.settings.stamps or column.role):
        raise table.error(f"{header!r} may count from 0 or from 1. {table.advice('stamps', 'start or end')}")
    if "start" in (table.settings.stamps, column.role) and count.max() < 24:
        from_one = False
    per_hour = next(
        (x for x in (1, 2, 4, 6, 12) if 22 * x <= count.max() <= 25 * x),
        1 if speaks_of(header, "hours") else 0,
    )
    if not per_hour and not table.settings.interval_minutes:
        raise table.error(
            f"the length of each {header!r} is not clear. {table.advice('interval_minutes', 'it')}"
        )
    seconds = 3600 / per_hour if per_hour else 60 * (table.settings.interval_minutes or 0)
    table.how.append(f"{seconds / 60:g}-minute periods numbered from {int(from_one)}")
    stamps = numbered(table, horizon, days, count - from_one, seconds)
    for i in table.unused():
        if _divides_hours(table, i):
            table.used[i], part = "part of the hour", numbers(table, i)
            return Timing(replace(stamps, wall=stamps.wall + (part - 1) * 3600 / part.max()), False)
        if re.fullmatch(WORDS["minutes"], plain(table.header[i])):
            table.used[i] = "minute"
            minutes = numbers(table, i)
            return Timing(
                replace(stamps, wall=stamps.wall + 60 * minutes),
                bool(minutes.max() == 60) or table.settings.stamps == "end",
            )
    return Timing(stamps, False)


def _with_durations(table: Table, timing: Timing) -> Timing:
    """A column of durations gives the ends. Its unit is the one in which intervals follow each other."""
    wall = timing.stamps.wall
    for i in table.unused():
        if (
            speaks_of(table.header[i], "duration")
            and table.cells[i].str.fullmatch(r"\d+").all()
            and len(set(wall)) > 1
        ):
            length, spacing = numbers(table, i), np.median(np.diff(np.unique(wall)))
            if (unit := spacing / max(float(np.median(length)), 1)) not in (1, 60, 3600):
                raise table.error(
                    f"{table.header[i]!r} does not fit the {spacing / 60:g} minutes between rows. "
                    "Mend or remove it."
                )
            table.used[i], other = (
                "duration",
                replace(timing.stamps, wall=wall + (-1) ** timing.at_end * unit * length),
            )
            return (
                Timing(other, False, timing.stamps) if timing.at_end else Timing(timing.stamps, False, other)
            )
    return timing
