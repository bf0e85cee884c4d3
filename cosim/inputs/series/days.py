"""Tables with a row for each day, and a column for each hour or other period."""

import re
from dataclasses import dataclass, replace

import numpy as np

from cosim.inputs.tables.numbers import measured
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.words import BRACKETS, WORDS, speaks_of
from cosim.inputs.time.dates import DAY, clock_seconds, read_stamps
from cosim.inputs.time.horizon import Horizon, numbered
from cosim.inputs.time.rows import data_rows
from cosim.inputs.time.steps import Timing, around_horizon
from cosim.inputs.time.timing import kind_of_time, with_one_date
from cosim.scenario.model import SeriesSettings

_NUMBERED = re.compile(
    rf"(?:(?:{WORDS['hours']}|hour ending|hour beginning|period|interval|sp|p)[ _.]*)?"
    rf"(\d{{1,3}}) ?([abx*]|h)?"
)
_FEWEST = 12


@dataclass(frozen=True)
class Days:
    """D rows of P periods."""

    table: Table
    timing: Timing  # (D·P,)
    values: np.ndarray  # (D, P), NaN where a day has no such period
    units: list[str]  # as they are written

    def of_rows(self, rows: np.ndarray) -> tuple[Timing, np.ndarray]:
        """The series that some rows make."""
        cells = (rows[:, None] * self.values.shape[1] + np.arange(self.values.shape[1])).ravel()
        cells = cells[np.isfinite(self.values.flat[cells])] if np.isfinite(self.values[rows]).any() else cells
        return self.timing[cells], self.values.flat[cells]


def read_days(table: Table, horizon: Horizon) -> Days | None:
    """None if the table is not of this kind."""
    assert isinstance(table.settings, SeriesSettings)
    heads = {i: BRACKETS.sub("", x).strip().casefold() for i, x in enumerate(table.header)}
    spans = {
        i: x[1] + ":00" * (":" not in x[1])
        for i, head in heads.items()
        if (x := re.fullmatch(r"(\d\d?(?::\d\d)?) ?[-–] ?\d\d?(?::\d\d)?h?", head))
    }
    clocks = {i: at[0] for i, head in (heads | spans).items() if ":" in head and (at := clock_seconds(head))}
    counts = {i: x for i, head in heads.items() if (x := _NUMBERED.fullmatch(head))}
    if len(clocks) < _FEWEST and not _cover_a_day([int(x[1]) for x in counts.values()]):
        return None
    periods, table = list(clocks if len(clocks) >= _FEWEST else counts), with_one_date(table)
    kinds = {
        i: kind_of_time(table.cells[i], table.header[i], i == 0) for i in table.unused() if i not in periods
    }
    dates = [i for i, kind in kinds.items() if kind == "date"]
    if len(clocks) < _FEWEST and (len(dates) != 1 or {"clock", "count"} & set(kinds.values())):
        return None  # numbered customers
    table.used[date := dates[0] if len(dates) == 1 else table.column("date")] = "date"
    table = table.rows(data_rows(table, [table.cells[date]]))
    (days,) = read_stamps(table, [table.cells[date]])
    table, days = table.rows(near := around_horizon(table, days, horizon)), days[near]
    table.used.update(dict.fromkeys(periods, ""))
    columns = [measured(table, i, required=False) for i in periods]
    values, days = (
        np.column_stack([x[0] for x in columns]),
        days[np.repeat(np.arange(len(table)), len(periods))],
    )
    units = [*{unit for x in columns for unit in x[1].tolist()}]
    if len(clocks) >= _FEWEST:
        seconds = np.array(list(clocks.values()), float)
        seconds[-1] = seconds[-1] or DAY
        step = float(np.median(np.diff(seconds)))
        at_end = table.stamps == "end" if table.stamps else seconds[-1] == DAY
        stamps = replace(days, wall=days.wall + np.tile(seconds, len(table)))
        return Days(table, Timing(stamps, at_end, usual=step), values, units)
    count = np.array([int(x[1]) for x in counts.values()])
    count -= count.min()
    step = 3600 / round(count.max() / 24)
    at_end = table.stamps == "end" or speaks_of(table.header[periods[0]], "end")
    count -= (
        at_end
        and "0" in {str(int(x[1])) for x in counts.values()}
        and not speaks_of(table.header[periods[0]], "start")
    )
    second = np.tile([x[2] in ("b", "x", "*") for x in counts.values()], len(table))
    count = np.where(np.isfinite(values), count, np.nan).ravel()
    stamps = numbered(table, horizon, replace(days, second=second), count, step)
    table.how.append(f"a row for each day, and a column for each {step / 60:g} minutes")
    return Days(table, Timing(stamps, False, usual=step), values, units)


def _cover_a_day(counts: list[int]) -> bool:
    distinct = sorted(set(counts))
    whole = len(distinct) in (24, 25, 48, 50, 96, 100, 288)
    return whole and distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
