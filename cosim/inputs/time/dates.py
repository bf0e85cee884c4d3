"""Dates and times as people write them, read into wall-clock seconds and offsets."""

import datetime
import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.errors import all_at_once
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.words import MISSING, plain, says, speaks_of
from cosim.inputs.time.zones import named_zone, offset_seconds

DAY = 86_400
WEEK = 7 * DAY
_MONTHS = (
    *("jan|ene|gen", "fe[bv]", "ma[ae]?r|mrt?z?", "a[pbv]r", "ma[yijg]|mei", "jun|juin|giu", "jul|juil|lug"),
    *("aug|ago|aou", "se[pt]", "o[ckut]t", "nov", "de[czs]|dic"),
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATES = [
    re.compile(_WEEKDAY + pattern + r"(?:t|,? +(?:at )?|_|$)(?P<clock>.*)")
    for pattern in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<y>\d{4}|\d\d)",
        r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<m>[^\W\d]{3,})[.,]?[-/ ]?(?P<y>\d{4}|\d\d)",
        r"(?P<m>[^\W\d]{3,})\.?[-/ ](?P<d>\d\d?)(?:st|nd|rd|th)?,?[-/ ](?P<y>\d{4})",
        r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)",
    )
]
_CLOCK = re.compile(
    r"(?P<h>\d\d?)(?:[:.h]?(?P<m>\d\d)(?:[:.]?(?P<s>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<oh>\d\d?):?(?P<om>\d\d)?)?"
)
_EXCEL_EPOCH_DAYS = 25_569
# After a time: a zone, or a mark on the hour that comes twice.
_LABEL = re.compile(
    r"(?<=[\dm])(?: ?[(\[](?P<bracketed>[a-z][\w/+:-]*)[)\]]| (?![ap]\.?m\b)(?P<word>[a-z]{3,4}|"
    r"[a-z]+/[\w/]+)| ?(?P<mark>[bx*])|(?<=:\d\d) ?a)$"
)
_SECOND_PASS = re.compile(r"(?<=\d)[ab](?=:\d\d)")
_RANGE = re.compile(
    r"\s[-–]\s|\sto\s|\sbis\s|(?<=\d:\d\d)[-–](?=\d\d?:\d\d$)|(?<=^\d\d)[-–](?=\d\d$)|(?<=^\d)[-–](?=\d\d?$)|(?<=[\dZ])/(?=\d{4}-\d\d-)"
)
_NO_ZONE = ("", "dst", "std", "uhr", "hrs", "local")


@dataclass(frozen=True)
class Stamps:
    """A column of times. Missing ones are NaN."""

    wall: np.ndarray  # seconds since 1970 on the clock as written; since midnight if `daily`
    offset: np.ndarray  # seconds ahead of UTC, NaN where none is written
    daily: bool  # clock times without dates
    second: np.ndarray  # True where the file marks the second pass of an hour that comes twice
    zone: str | None = None  # that the file names, for the times without an offset
    local: bool = False  # its offsets come from the names of a local clock

    def __getitem__(self, keep: np.ndarray | slice) -> "Stamps":
        return replace(self, wall=self.wall[keep], offset=self.offset[keep], second=self.second[keep])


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


def _month(text: str) -> int:
    named = (i for i, pattern in enumerate(_MONTHS, 1) if re.match(pattern, plain(text)))
    return int(text) if text.isdigit() else next(named, 0)


def _labelled(text: str) -> tuple[str, str, bool]:
    """In lower case and single spaces: the time, the name of its zone, and whether it is a second pass."""
    text, zone, second = " ".join(text.casefold().split()), "", False
    if found := _LABEL.search(text):
        text, zone, second = (
            text[: found.start()],
            found["bracketed"] or found["word"] or "",
            bool(found["mark"]),
        )
    if found := _SECOND_PASS.search(text):
        text, second = text[: found.start()] + text[found.end() :], found[0] == "b"
    return text, zone, second


def _tidy(text: str) -> str:
    return _labelled(text)[0]


def _halves(text: str) -> tuple[str, str]:
    # After a date, "12:00-05:00" has an offset. `joined` has spaced the ranges of clock times.
    found = _RANGE.search(text)
    if not found or (found[0] in "-–" and len(text) > len("00:00:00-00:00")):
        return text, ""
    start, end = text[: found.start()].strip(), text[found.end() :].strip()
    if (
        _date_match(_tidy(start))
        and " " not in start
        and not _date_match(_tidy(end))
        and not _RANGE.search(end)
    ):
        return f"{start} {end}", ""  # a dash between date and time
    start, end = (x + ":00" * bool(re.search(r"(^| )\d\d?$", x)) for x in (start, end))
    if (date := _date_match(_tidy(start))) and not _date_match(_tidy(end)):
        end = _tidy(start)[: date.start("clock")] + end
    return start + (f" ({_labelled(end)[1]})" if _labelled(end)[1] and not _labelled(start)[1] else ""), end


def halves(column: pd.Series) -> tuple[pd.Series, pd.Series | None]:
    """The starts and the ends of intervals that are written "from - to", or else the column itself."""
    split = {x: _halves(x) for x in column.unique()}
    starts, ends = (column.map({x: pair[i] for x, pair in split.items()}) for i in (0, 1))
    return starts, ends if len(ends) and (ends != "").all() else None


def is_stamp(text: str) -> bool:
    """Whether it is a date, a clock time, or an interval of either."""
    text = _halves(text)[0]
    clock = re.search(r"[:h]|[ap]\.?m", _tidy(text)) and clock_seconds(_tidy(text))
    return bool(clock or parse_stamp(text) or parse_stamp(text, False))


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
    year = int(parts["y"]) + 2000 * (int(parts["y"]) < 100)
    clock = clock_seconds(parts["clock"]) if parts["clock"] else (0, math.nan)
    try:
        date = datetime.date(year, _month(month), int(day))
    except ValueError:
        return None
    if clock is None or not 1900 <= year <= 2200:
        return None
    return (date - datetime.date(1970, 1, 1)).days * DAY + clock[0], clock[1]


def read_stamps(
    table: Table, columns: list[pd.Series], required: bool = True, zone: str | None = None
) -> list[Stamps]:
    """Columns of dates and times, which share one order of day and month. `zone` is from their header."""
    texts = [x for x in pd.concat(columns).unique() if x.casefold() not in MISSING]
    daily = bool(texts) and all(re.search("[:h]|[ap]m", _tidy(x)) and clock_seconds(_tidy(x)) for x in texts)
    day_first = daily or _day_first(table, texts)
    parsed = {x: clock_seconds(_tidy(x)) if daily else parse_stamp(x, day_first) for x in texts}
    if any(x.startswith("00") and _date_match(_tidy(x)) for x in texts[:5]):
        table.how.append("years such as 0024 taken as 2024")
    if table.settings.shift_weeks and not daily:
        table.how.append(f"shifted by {table.settings.shift_weeks} weeks")
    stamps, zone = [], zone or _zone_in_heading(table)
    zone_columns = [i for i in table.cells if _holds_zones(table, i)]
    for place, column in enumerate(columns):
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
        _, labels, second = (np.array(x, object)[codes] for x in zip(*map(_labelled, uniques), strict=True))
        if zone_columns and np.isnan(pairs[:, 1]).all() and set(labels) <= set(_NO_ZONE):
            table.used[own := zone_columns[min(place, len(zone_columns) - 1)]] = "time zone"
            labels = table.cells[own].to_numpy(object)
        wall = pairs[:, 0] + (0 if daily else WEEK * (table.settings.shift_weeks or 0))
        found = Stamps(wall, pairs[:, 1], daily, second.astype(bool) | _flagged(table), zone)
        stamps.append(_with_labels(table, found, labels))
    return stamps


def _zone_in_heading(table: Table) -> str | None:
    about_time = (x for x in table.heading if speaks_of(x, "zone_column") or says(x, "times|timestamps"))
    return next(filter(None, map(named_zone, about_time)), None)


def _holds_zones(table: Table, i: int) -> bool:
    cells = [x for x in table.cells[i].iloc[:3] if x]
    named = speaks_of(table.header[i], "zone_column")
    # "CET" may also be a price area, but no other column holds "Europe/Oslo".
    plainly = all(("/" in x and "/" in (named_zone(x) or "")) or x in ("UTC", "CET", "CEST") for x in cells)
    return bool(cells) and (named or (plainly and says(table.header[i], "zone|clock|")))


def _flagged(table: Table) -> np.ndarray:
    """Where a column marks the repeated hour. One that marks summer time adds nothing to the rows' order."""
    for i, header in enumerate(table.header):
        if says(header, "repeated|dst|dstflag|sommerzeit"):
            table.used[i] = "repeated hour"
            if says(header, "repeated"):
                return table.cells[i].str.casefold().isin(("y", "yes", "true", "1")).to_numpy()
    return np.zeros(len(table), bool)


def _with_labels(table: Table, stamps: Stamps, labels: np.ndarray) -> Stamps:
    """Take in the zone that stands beside each time, unless the user has named the file's clock."""
    names = {
        x
        for x in set(labels[np.isnan(stamps.offset) & np.isfinite(stamps.wall)])
        if x.casefold() not in _NO_ZONE
    }
    offsets = {x: offset_seconds(x) for x in names}
    zones = {named_zone(x) for x in names if offsets[x] is None}
    unclear = [x for x in names if offsets[x] is None and not named_zone(x)]
    if table.settings.timezone and (unclear or len(zones) > 1):
        return stamps
    if unclear or len(zones) > 1:
        what = (
            f"the time zone {unclear[0].upper()!r} is not clear"
            if unclear
            else "its rows name several time zones"
        )
        raise table.error(f"{what}. {table.advice('timezone', 'the clock that the file keeps')}")
    offset = np.where(np.isnan(stamps.offset), pd.Series(labels).map(offsets).to_numpy(float), stamps.offset)
    local = bool(names) and not any(re.match(r"utc|gmt|z$|[-+\d]", x.casefold()) for x in names)
    return replace(stamps, offset=offset, zone=zones.pop() if zones else stamps.zone, local=local)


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
    """One column of text from a date column, a time column, or both. The time may be a whole hour."""
    if time is None:
        return table.cells[date]
    times = table.cells[time]
    if time + 1 in table.cells and set(table.cells[time + 1].iloc[:50].str.casefold()) - {""} in (
        {"am"},
        {"pm"},
        {"am", "pm"},
    ):
        table.used[time + 1], times = "", (times + " " + table.cells[time + 1]).str.strip()
    if date is None or any(_date_match(_tidy(_halves(x)[0])) for x in times.unique()[:20]):
        return times  # it has the date too
    dates = table.cells[date]
    whole = ~(dates.map(str.casefold).isin(MISSING) | times.map(str.casefold).isin(MISSING))
    clocks = {
        x: " - ".join(filter(None, _halves(re.sub(r"^(\d\d?)([.,]0)?$", r"\1:00", x))))
        for x in times.unique()
    }
    return (dates.map(lambda x: re.sub(r"[ T]0?0:00(:00)?$", "", x)) + " " + times.map(clocks)).where(
        whole, ""
    )
