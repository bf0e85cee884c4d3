"""When each row of a fleet table or a charging log arrives and departs."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cosim.inputs.tables.numbers import is_numeric, measured
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.units import stated_unit
from cosim.inputs.tables.words import BRACKETS, WORDS, says, speaks_of
from cosim.inputs.time.dates import DAY, joined, parse_stamp, read_stamps
from cosim.inputs.time.horizon import Horizon, stay_instants
from cosim.inputs.time.rows import data_rows
from cosim.inputs.time.timing import kind_of_time
from cosim.inputs.time.zones import named_zone

_ENDS = {"arrival": WORDS["arrive"], "departure": WORDS["leave"]}
_HOURS, _MINUTES = WORDS["hours"], WORDS["minutes"]
_SECONDS_IN = {"seconds": 1, "minutes": 60, "days": DAY, "hours": 3600}


def read_stays(table: Table, horizon: Horizon, required: bool) -> tuple[Table, pd.DataFrame]:
    """The rows that are data, and their instants. Each comes from one column, or from a date and a time."""
    dates = [table.find("arrival_date"), table.find("departure_date")]
    one_date, times = dates[0] is not None and dates[1] is None, list[int | None]()
    for name, words, date in zip(_ENDS, _ENDS.values(), dates, strict=True):
        table, own = _with_clock(table, name, words, dates[0] if one_date else date)
        dates[len(times)], time = own
        times.append(time)
    if dates == [None, None] and times[1] is None:
        times = _by_order(table, times[0]) or times
    if dates[0] is None and times[0] is None:
        table.column("arrival")
    endless = times[1] is None and (dates[1] is None or one_date)
    duration = table.find("duration_hours", partial(_is_of_the_stay, table)) if endless or one_date else None
    if endless:
        if duration is None:
            table.column("departure")
        dates[1], times[1] = dates[0], times[0]  # the duration will move it
    columns = [joined(table, date, time) for date, time in zip(dates, times, strict=True)]
    table = table.rows(keep := data_rows(table, columns, timeless_data=True))
    _refuse_unused_times(table, dates, times)
    zones = [
        next(filter(None, (named_zone(table.header[i]) for i in pair if i is not None)), None)
        for pair in zip(times, dates, strict=True)
    ]
    arrival, departure = read_stamps(table, [x[keep] for x in columns], required, zones[0] or zones[1])
    departure = replace(departure, zone=zones[1] or departure.zone)
    if one_date and times[1] is not None and not columns[1][keep].equals(table.cells[times[1]]):
        departure.wall[departure.wall < arrival.wall] += DAY  # a clock time on the morning after
    instants = stay_instants(table, horizon, arrival, departure)
    stays = pd.DataFrame(dict(zip(("arrival", "departure"), instants, strict=True)), index=table.cells.index)
    if duration is not None and (seconds := _seconds(table, duration, needed=endless)) is not None:
        beyond = stays["arrival"] + seconds - stays["departure"]
        # Beside a clock time, it tells on which day that is.
        stays["departure"] += beyond if endless else DAY * (beyond / DAY).round().clip(lower=0).fillna(0)
    if stays.notna().any(axis=None):
        table.facts["span"] = horizon.span(stays.to_numpy())
    return table, stays


def _holds_times(table: Table, i: int) -> bool:
    return kind_of_time(table.cells[i], "", True) in ("full", "date", "clock")


def _is_of_the_stay(table: Table, i: int) -> bool:
    return not speaks_of(table.header[i], "charging")


def _by_order(table: Table, arrival: int | None) -> list[int | None]:
    """Where the headers do not say: the only two columns of times, if one is always the later."""
    full = [i for i in table.unused() if kind_of_time(table.cells[i], table.header[i]) == "full"]
    if (
        len(pair := [arrival, *full] if arrival is not None else full) != 2
        or "departure" in table.used.values()
    ):
        return []
    stamps = [[(parse_stamp(x) or (np.nan,))[0] for x in table.cells[i].iloc[:200]] for i in pair]
    later = np.nanmean(np.sign(np.subtract(stamps[1], stamps[0])))
    if abs(later) < 0.5 or (later < 0 and arrival is not None):
        return []
    first, last = pair if later > 0 else pair[::-1]
    table.used.update({first: "arrival", last: "departure"})
    table.doubts.append(
        f"{table.header[first]!r} is taken as the arrival and {table.header[last]!r} as the departure. "
        "Name them in fleet.columns to be sure."
    )
    return [first, last]


def _seconds(table: Table, position: int, needed: bool) -> np.ndarray | None:
    """Durations, as hours and minutes or in the unit that their cells or their header state."""
    header, cells = table.header[position], table.cells[position]
    if cells.str.contains(":").any():
        parts = cells.str.extract(r"^(\d+):(\d\d)(?::(\d\d))?$").astype(float).fillna({2: 0})
        return np.asarray(parts.to_numpy() @ [3600, 60, 1])

    def seconds_in(text: str) -> int | None:
        return next((x for name, x in _SECONDS_IN.items() if speaks_of(text.replace("hrs", "h"), name)), None)

    values, beside = measured(table, position, required=False)
    own = seconds_in(re.sub("(?i)time", " ", header))
    own = own or (3600 if table.is_mapped(position) and not BRACKETS.search(header) else None)
    units = [seconds_in(x) if x else own for x in beside]
    if None not in [x for x, value in zip(units, values, strict=True) if np.isfinite(value)]:
        return np.round(values * [x or 0 for x in units])
    if needed:
        raise table.error(f"{header!r} states no unit of time. Add (h), (min) or (s) to its header.")
    table.doubt_ignoring([position])
    return None


def doubt_the_rest(table: Table) -> None:
    """Warn of unused columns whose header, unit or values could change what a stay is."""

    def matters(i: int) -> bool:
        header, cells = table.header[i], table.cells[i]
        if kind_of_time(cells, header) == "full":
            return _is_of_the_stay(table, i) and not all(_is_of_the_stay(table, x) for x in ends)
        if speaks_of(header, "phases") or not is_numeric(table, i):
            return speaks_of(header, "phases")
        values = set(cells.str.replace(",", ".").str.removesuffix(".0")) - {""}
        typical = ("3" in values and values <= {"1", "3"}) or values <= {"3.7", "7", "7.4", "11", "22"}
        return (
            typical or bool(stated_unit(f"{header} {cells.max()}")) or speaks_of(header, "amount", "current")
        )

    ends = [i for i, name in table.used.items() if name in _ENDS]
    table.doubt_ignoring(filter(matters, table.unused()))


def _with_clock(
    table: Table, name: str, words: str, date: int | None
) -> tuple[Table, tuple[int | None, int | None]]:
    """The date and time columns of one end of a stay. Hours and minutes may have columns of their own."""
    time = table.find(name, lambda i: (_holds_times(table, i), _is_of_the_stay(table, i)))
    if time is not None and kind_of_time(table.cells[time], "", True) == "date":
        date, time = time, None
    own = [i for i in table.unused() if says(table.header[i], words, f"^({words})({_HOURS}|{_MINUTES})$")]
    hours, minutes = (
        [i for i in own if says(table.header[i], x, f"({words})({x})$")] for x in (_HOURS, _MINUTES)
    )
    dated = date is not None and kind_of_time(table.cells[date], "", True) == "date"
    if time is None and dated and len(hours) == 1:
        table.used[time := hours[0]] = name
    if time is not None and len(minutes) == 1 and table.cells[time].str.fullmatch(r"\d*").all():
        table.used[minutes[0]], cells = "", table.cells.copy()
        cells[time] = (cells[time] + ":" + cells[minutes[0]].str.zfill(2)).where(cells[time] != "", "")
        table = replace(table, cells=cells)
    return table, (date, time)


def _refuse_unused_times(table: Table, dates: list[int | None], times: list[int | None]) -> None:
    """Dates alone mean midnight, unless another column has the hours."""
    for name, date, time in zip(("arrival", "departure"), dates, times, strict=True):
        if time is None and date is not None and kind_of_time(table.cells[date], "", True) == "date":
            unused = [
                table.header[i]
                for i in table.unused()
                if kind_of_time(table.cells[i], table.header[i]) in ("clock", "count")
            ]
            if unused:
                raise table.error(
                    f"{table.header[date]!r} has no time of day, which "
                    f"{' or '.join(map(repr, unused))} may hold. {table.mapping_advice(name)}"
                )
