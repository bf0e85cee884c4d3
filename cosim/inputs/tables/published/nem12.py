"""AEMO's meter data file format, NEM12. Its clock is AEST all year."""

import csv
import datetime
import math
import re
from typing import Any

from cosim.inputs.tables.published.channels import Channel, net_rows, wall_clock
from cosim.inputs.tables.units import to_kilo

_EPOCH = datetime.datetime(1970, 1, 1)
# By the first letter of a channel's suffix. The others are check meters, totals, or not real energy.
_EXPORTED = {"E": False, "B": True}
_NET = "N"


def is_nem(text: str) -> bool:
    """By its header record, or by the first two where a portal has left that out."""
    return bool(re.match(r'\s*("?100"?[,;\t]"?NEM1[23]|"?200"?[,;\t].*[\r\n]+"?300"?[,;\t])', text[:1000]))


def rows(text: str) -> list[list[str]]:
    """Import less export, for each NMI."""
    from nemreader.nem_reader import parse_nem12_rows

    if "NEM13" in text[:50]:
        raise ValueError("it is NEM13, which has no interval readings. Ask for NEM12")
    delimiter = next(x for x in text if x in ",;\t")
    records = [[cell.strip() for cell in x] for x in csv.reader(text.splitlines(), delimiter=delimiter)]
    codes = [x[0] for x in records if any(x)]
    if codes[0] == "100" and codes[-1] != "900":
        raise ValueError("it lacks the 900 record that ends NEM12, so it was cut short. Fetch it again")
    records = _latest_days(records)
    try:
        readings = parse_nem12_rows(x if any(x) and x[0] != "100" else [] for x in records).readings
    except (ValueError, AttributeError, ZeroDivisionError) as error:
        raise ValueError(f"it is not sound NEM12 ({error})") from error
    channels = []
    for nmi, own in readings.items():
        kinds = _EXPORTED if any(x[:1].upper() in _EXPORTED for x in own) else {_NET: False}
        for suffix, values in own.items():
            if (exported := kinds.get(suffix[:1].upper())) is not None:
                channels.append(Channel(nmi, exported, [_reading(x) for x in values]))
    return net_rows(channels, "AEST", wall_clock)


def _latest_days(records: list[list[str]]) -> list[list[str]]:
    """Of two versions of a day, only the one that was updated last.

    The library passes over a day of the wrong length.
    """
    count, channel, latest = 0, tuple[str, ...](), dict[tuple[str, ...], tuple[str, int]]()
    for line, record in enumerate(records, 1):
        if record[:1] == ["200"]:
            count = 1440 // int(record[8]) if record[8:9] and record[8].isdecimal() and int(record[8]) else 0
            channel = (*record[1:2], *record[4:5])
        elif record[:1] == ["300"] and not re.fullmatch(
            r"[AEFNSV]\d*", "".join(record[count + 2 : count + 3])
        ):
            raise ValueError(
                f"line {line} does not have the {count} readings and the quality flag that its 200 "
                "record promises"
            )
        elif record[:1] == ["300"]:
            day, version = (*channel, record[1]), ("".join(record[count + 5 : count + 6]), line)
            latest[day] = max(latest.get(day, version), version)
    lines, kept, current = {line for _, line in latest.values()}, [], True
    for line, record in enumerate(records, 1):
        current = line in lines if record[:1] == ["300"] else current or record[:1] != ["400"]
        kept += [record] * current
    return kept


def _reading(x: Any) -> tuple[int, int, float]:
    start, end = (int((time - _EPOCH).total_seconds()) for time in (x.t_start, x.t_end))
    if not re.fullmatch("[km]?wh?", unit := x.uom.lower()):
        raise ValueError(f"a channel of real energy is in {x.uom}")
    missing = x.read_value is None or x.quality_method.startswith("N")
    kilo = math.nan if missing else x.read_value * to_kilo(unit)
    return start, end, kilo * 3600 / (end - start) if unit.endswith("h") else kilo
