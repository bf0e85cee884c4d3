"""Dates and times as people write them, read into wall-clock seconds and offsets."""

import datetime
import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cosim.errors import all_at_once
from cosim.inputs.numbers import MISSING
from cosim.inputs.tables import Table

DAY = 86_400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATES = [
    re.compile(_WEEKDAY + pattern + r"(?:t|,? +(?:at )?|_|$)(?P<clock>.*)")
    for pattern in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<y>\d{4}|\d\d)",
        r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<m>[a-z]{3})[a-z]*[.,]?[-/ ]?(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3})[a-z]*\.?[-/ ](?P<d>\d\d?)(?:st|nd|rd|th)?,?[-/ ](?P<y>\d{4})",
        r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)",
    )
]
_CLOCK = re.compile(
    r"(?P<h>\d\d?)(?:[:.h]?(?P<m>\d\d)(?:[:.]?(?P<s>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<oh>\d\d?):?(?P<om>\d\d)?)?"
)
_EXCEL_EPOCH_DAYS = 25_569


@dataclass(frozen=True)
class Stamps:
    """A column of times. Missing ones are NaN."""

    wall: np.ndarray  # seconds since 1970 on the clock as written; since midnight if `daily`
    offset: np.ndarray  # seconds ahead of UTC, NaN where none is written
    daily: bool  # clock times without dates

    def __getitem__(self, keep: np.ndarray | slice) -> "Stamps":
        return Stamps(self.wall[keep], self.offset[keep], self.daily)


def clock_seconds(text: str) -> tuple[float, float] | None:
    """Seconds since midnight and the offset from UTC, or None if `text` is not a clock time."""
    if not (found := _CLOCK.fullmatch(text.casefold())):
        return None
    hour, minute, second = int(found["h"]), int(found["m"] or 0), float((found["s"] or "0").replace(",", "."))
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p") if hour <= 12 else 99
    seconds = round(3600 * hour + 60 * minute + second)
    offset = 0.0 if found["utc"] else math.nan
    if found["sign"]:
        offset = int(found["sign"] + "1") * (3600 * int(found["oh"]) + 60 * int(found["om"] or 0))
    valid = seconds <= DAY and minute < 60 and second < 61 and not abs(offset) > 14 * 3600
    return (seconds, offset) if valid else None


def _date_match(text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None)


def _tidy(text: str) -> str:
    """Lower case and single spaces. Of an interval written "from - to", the first half."""
    return re.sub(r" \([a-z/]+\)$", "", re.split(r" [-–] ", " ".join(text.casefold().split()))[0])


def parse_stamp(text: str, day_first: bool = True) -> tuple[float, float] | None:
    """Wall-clock seconds since 1970 and the offset from UTC, or None if `text` is not a date."""
    text = _tidy(text)
    if re.fullmatch(r"1\d{9}(\d{3}|\.\d+)?", text):
        return float(text[:10]), 0.0
    if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", text):
        return round((float(text.replace(",", ".")) - _EXCEL_EPOCH_DAYS) * DAY), math.nan
    if not (found := _date_match(text)):
        return None
    parts = found.groupdict()
    day, month = (
        (parts["d"], parts["m"]) if "d" in parts else (parts["a"], parts["b"])[:: 1 if day_first else -1]
    )
    year = int(parts["y"]) + 2000 * (len(parts["y"]) == 2)
    clock = clock_seconds(parts["clock"]) if parts["clock"] else (0, math.nan)
    try:
        date = datetime.date(year, int(month) if month.isdigit() else _MONTHS.index(month) + 1, int(day))
    except ValueError:
        return None
    if clock is None or not 1900 <= year <= 2200:
        return None
    return (date - datetime.date(1970, 1, 1)).days * DAY + clock[0], clock[1]


def read_stamps(table: Table, columns: list[pd.Series], required: bool = True) -> list[Stamps]:
    """Columns of dates and times, which share one order of day and month."""
    texts = [x for x in pd.concat(columns).unique() if x.casefold() not in MISSING]
    daily = bool(texts) and all(":" in x and clock_seconds(_tidy(x)) for x in texts)
    day_first = daily or _day_first(table, texts)
    parsed = {x: clock_seconds(_tidy(x)) if daily else parse_stamp(x, day_first) for x in texts}
    stamps = []
    for column in columns:
        codes, uniques = pd.factorize(column)
        pairs = np.array([parsed.get(x) or (math.nan, math.nan) for x in uniques], float).reshape(-1, 2)[
            codes
        ]
        bad = np.isnan(pairs[:, 0]) & (required | column.isin(parsed).to_numpy())
        faults = [
            (f"{x!r} is not a date and time. Write it as in 2025-01-31 18:00.", line)
            for line, x in column[bad].items()
        ]
        all_at_once([table.fault(*fault) for fault in faults])
        stamps.append(Stamps(pairs[:, 0], pairs[:, 1], daily))
    return stamps


def _day_first(table: Table, texts: list[str]) -> bool:
    dates = {re.split(r"(?<![./-]) |t", _tidy(x))[0] if x[:1].isdigit() else _tidy(x) for x in texts}
    found = [x for x in map(_DATES[1].fullmatch, sorted(dates)) if x and int(x["a"]) != int(x["b"])]
    if not found:
        return True
    day_first = table.settings.day_first
    if day_first is None:
        days, months = (any(int(x[part]) > 12 for x in found) for part in "ab")
        if not (days or months or found[0]["mark"] == "."):  # with points, the day always leads
            raise table.error(
                f"in {found[0][0]!r} either number could be the day. "
                f"{table.advice('day_first', 'true or false')}"
            )
        day_first = days or not months
    table.how.append("day before month" if day_first else "month before day")
    return day_first


def joined(table: Table, date: int | None, time: int | None) -> pd.Series:
    """One column of text from a date column, a time column, or both."""
    if date is None or time is None:
        return table.cells[time if date is None else date]
    dates, times = table.cells[date], table.cells[time]
    if all(_date_match(_tidy(x)) for x in times.unique()[:20] if x.casefold() not in MISSING):
        return times  # it has the date too
    whole = ~(dates.map(str.casefold).isin(MISSING) | times.map(str.casefold).isin(MISSING))
    return (dates.map(lambda x: re.sub(r"[ T]0?0:00(:00)?$", "", x)) + " " + times).where(whole, "")
