"""The time zones that files name."""

import datetime
import difflib
import functools
import re
import zoneinfo

from cosim.errors import InputError
from cosim.inputs.tables.words import words

# Hours ahead of UTC. Beside a single time, each of these means just that.
_FIXED = {
    **{
        "utc": 0,
        "gmt": 0,
        "zulu": 0,
        "wet": 0,
        "west": 1,
        "bst": 1,
        "cet": 1,
        "cest": 2,
        "mez": 1,
        "mesz": 2,
    },
    **{"eet": 2, "eest": 3, "msk": 3, "sast": 2, "sgt": 8, "hkt": 8, "jst": 9, "kst": 9, "brt": -3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "hst": -10},
    **{"aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8, "nzst": 12, "nzdt": 13},
}
# Over a whole column, these name a clock that changes with the seasons.
_SEASONAL = {
    "Europe/Brussels": r"ce[s]?t|mes?z|central european",
    "Europe/Helsinki": r"ee[s]?t",
    "Europe/Lisbon": r"wet west",
    "Europe/London": r"bst|uk (local )?time",
    "America/New_York": r"e[dp]t|eastern( prevailing)? time|time (et|eastern)",
    "America/Chicago": r"c[dp]t|central( prevailing)? time|time (ct|central)",
    "America/Denver": r"m[dp]t|mountain( prevailing)? time|time (mt|mountain)",
    "America/Los_Angeles": r"p[dp]t|pacific( prevailing)? time|time (pt|pacific)",
    "Australia/Sydney": r"aed?t",
    "Australia/Adelaide": r"acdt",
    "Pacific/Auckland": r"nzd?t",
}
_OFFSET = r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?"


@functools.cache
def _known() -> dict[str, str]:
    return {name.casefold(): name for name in zoneinfo.available_timezones() if "/" in name}


def time_zone(name: str, key: str) -> datetime.tzinfo:
    """A zone by name, or a fixed offset such as +10:00."""
    if fixed := re.fullmatch(_OFFSET, name):
        offset = datetime.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return datetime.timezone(int(fixed[1] + "1") * offset)
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError) as error:
        near = difflib.get_close_matches(name, sorted(zoneinfo.available_timezones()), n=1, cutoff=0.5)
        raise InputError(
            f"{key}: {name!r} is not a time zone. Try {(near or ['Europe/Oslo'])[0]}."
        ) from error


def named_zone(text: str) -> str | None:
    """The zone that a header or a heading names, as `time_zone` takes it."""
    for found in re.finditer(r"[A-Za-z]+/[\w/+-]+", text):
        if name := _known().get(found[0].casefold()):
            return name
    if found := re.search(rf"(?=UTC|GMT|(?<=[(\[])[+-]){_OFFSET}", text.upper()):  # type: ignore[assignment]
        return f"UTC{found[1]}{found[2]}:{found[3] or '00'}"
    said = " ".join(words(text))
    for name, pattern in _SEASONAL.items():
        if re.search(rf"\b({pattern})\b", said):
            return name
    if re.search(r"utc|\bgmt|gmt\b", said):
        return "UTC"
    hours = next((_FIXED[x] for x in words(text) if x in _FIXED and x not in ("wet", "west")), None)
    return None if hours is None else f"{int(hours):+03}:{int(60 * (hours % 1)):02}"


def offset_seconds(label: str) -> float | None:
    """Of the zone written beside one time, if that has a fixed offset."""
    if (hours := _FIXED.get(label.casefold(), 0 if label.casefold() == "z" else None)) is not None:
        return 3600.0 * hours
    found = re.fullmatch(_OFFSET, label.upper() if label[:1] in "+-UuGg" else f"+{label}")
    return found and int(found[1] + "1") * (3600.0 * int(found[2]) + 60 * int(found[3] or 0))
