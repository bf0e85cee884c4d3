"""What a column of a meter's export measures, by its header, its unit and its values together."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from cosim.errors import InputError
from cosim.inputs.series.flows import flow_of
from cosim.inputs.tables.numbers import is_numeric, measured
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.units import CURRENCY, is_real, stated_unit
from cosim.inputs.tables.words import BRACKETS, WORDS, plain, says, speaks_of, words
from cosim.inputs.time.timing import kind_of_time
from cosim.scenario.model import TableSettings

# By their lists of words. The first kinds hold whatever the unit; the rest yield to real power.
_DECISIVE = {"reactive": "reactive or apparent power", "power_factor": "a power factor", "cost": "a cost"}
_OTHERS = {
    "voltage": "a voltage",
    "current": "a current",
    "frequency": "a frequency",
    "weather": "the weather",
    "flag": "a flag",
    "calendar": "a time",
    "number": "a row's or a meter's number",
}
_ANY_MARK = TableSettings(decimal=".")
_MAINS_V = np.array([100, 110, 120, 127, 208, 220, 230, 240, 277, 400, 415, 480])


def set_aside(table: Table, customers: Collection[str]) -> None:
    """Note in `table.left` each column of numbers that by header or unit is not real power or energy."""
    headers = [table.header[i] for i in table.unused()]
    lettered, has_p = (any(letter in words(x) for x in headers) for letter in "bp")
    for i in table.unused():
        header = table.header[i]
        if i in table.left or table.is_mapped(i) or bare_name(header) in customers:
            continue
        if kind_of_time(table.cells[i], header) in ("full", "date", "clock"):
            table.left[i] = "a time"
        elif is_numeric(table, i) and (kind := _by_name(table, i, lettered, has_p)):
            table.left[i] = kind
    rest = [i for i in table.unused() if i not in table.left and is_numeric(table, i)]
    # Beside a column that says it is real power, values alone are evidence enough.
    sure = any(is_real(stated_unit(table.header[i])) for i in rest)
    for i in (
        x
        for x in rest
        if len(rest) > 1 and not table.is_mapped(x) and bare_name(table.header[x]) not in customers
    ):
        if (kind := _by_values(table, i)) and (
            kind == "a running total" or (sure and not is_real(stated_unit(table.header[i])))
        ):
            table.left[i] = kind
    totals = [i for i in rest if table.left.get(i) == "a running total"]
    if all(i in table.left or never_falls(_values(table, i)) for i in rest):  # totals are all there is
        for i in totals or [x for x in rest if all(y in table.left for y in rest)]:
            del table.left[i]


def bare_name(header: str) -> str:
    """A header as the name of a load."""
    return re.sub(r"^load\.|[\s_]*[(\[]?\b[km]?wh?[)\]]?$|_[km]?wh?$", "", header.casefold())


def _first_unit(table: Table, i: int) -> str:
    """That stands in the column's first filled cell, or beside it."""
    filled = table.rows(np.flatnonzero(table.cells[i] != "")[:1])
    return "".join(measured(replace(filled, settings=_ANY_MARK), i, False, strict=False, beside_only=True)[1])


def _by_name(table: Table, i: int, lettered: bool, has_p: bool) -> str | None:
    header = table.header[i]
    beside = _first_unit(table, i)
    text = f"{header} ({beside})"
    unit = stated_unit(text)
    if unit and not is_real(unit):
        return "reactive or apparent power"
    if re.search(CURRENCY, text.casefold()):
        return "a cost"
    if kind := next((kind for name, kind in _DECISIVE.items() if speaks_of(header, name)), None):
        return kind
    if unit:
        return None
    marks = {
        "a voltage": "k?v",
        "a current": "m?a" if not lettered else "ma",
        "the weather": "[°º] ?[cf]|w/m[2²]",
        "a share": "%",
        "a frequency": "hz",
    }
    for kind, mark in marks.items():
        if re.search(rf"([(\[]|\w[ _]|^(?=[°%]))({mark})([)\]]| \()", text.casefold()):
            return kind
    if has_p and says(header, "q[123]?"):
        return "reactive or apparent power"
    if has_p and not lettered and says(header, "[uvifs](l?[123])?"):
        return "a voltage, a current or the like"
    if plain(header) in ("", "id", "no", "nr", "n") and not np.ptp(
        np.diff(_values(table, i), append=np.nan)[:-1] if len(table) > 1 else 1
    ):
        return "a row's number"
    if (flow_of(header) or speaks_of(header, "amount")) and not speaks_of(header, "flag"):
        return None
    return next((kind for name, kind in _OTHERS.items() if speaks_of(header, name)), None)


def _values(table: Table, i: int) -> np.ndarray:
    try:
        values = measured(table, i, required=False, strict=False)[0]
    except InputError:  # which is for whoever uses the column to report
        return np.zeros(1)
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def _by_values(table: Table, i: int) -> str | None:
    values = _values(table, i)
    middle, spread = float(np.median(values)), float(np.ptp(values))
    if is_running_total(table.header[i], values):
        return "a running total"
    if abs(middle / _MAINS_V - 1).min() < 0.07 and spread < 0.15 * middle:
        return "a voltage"
    if min(abs(middle - 50), abs(middle - 60)) < 0.3 and spread < 1:
        return "a frequency"
    return "a flag" if set(values.tolist()) == {0, 1} else None


def never_falls(values: np.ndarray) -> bool:
    """In the order of the file, or against it."""
    moves = np.diff(values[np.isfinite(values)])
    return bool((moves >= 0).all() or (moves <= 0).all())


def only_rises(values: np.ndarray) -> bool:
    """It never falls, and often moves."""
    moves = np.diff(values[np.isfinite(values)])
    return bool(len(moves) > 1 and never_falls(values) and np.count_nonzero(moves) > len(moves) / 4)


def is_running_total(header: str, values: np.ndarray) -> bool:
    """It only rises, and its header says so, or it stands far higher than any of its steps."""
    unit, known = stated_unit(header), values[np.isfinite(values)]
    if not only_rises(values) or (unit and not unit.endswith("h")):
        return False
    return (
        speaks_of(header, "running_total")
        or says(header, "total")
        or (len(known) > 4 and known.min() > 50 * abs(np.diff(known)).mean())
    )


def refuse_doubts(table: Table, columns: list[int]) -> None:
    """Several columns count as so many customers only if nothing speaks against it."""
    headers = [table.header[i] for i in columns]
    if len(columns) < 2:
        return
    stated = [is_real(stated_unit(x)) for x in headers]
    sizes = [abs(_values(table, i)).mean() for i in columns]
    doubts = [
        f"{header!r} looks like {kind}"
        for i, header, has_unit, size in zip(columns, headers, stated, sizes, strict=True)
        if not has_unit and (kind := _by_values(table, i)) and (kind == "a flag" or size > 5 * min(sizes))
    ]
    aspects = [{x for x in words(header) if re.fullmatch(WORDS["aspect"], x)} for header in headers]
    partly_stated = any(stated) and not all(stated) and not getattr(table.settings, "unit", None)
    if doubts or partly_stated or any(x != aspects[0] for x in aspects):
        raise table.error(
            f"columns {', '.join(map(repr, headers[:12]))} could each be the "
            f"load{'; ' * bool(doubts)}{', '.join(doubts)}. "
            f"{table.mapping_advice('load')} If each is a customer, set load.assign."
        )


def are_one_family(headers: list[str]) -> bool:
    """Whether they differ only in numbers and single letters, as home1 and home2 do."""
    return len({re.sub(r"\d+|\b\w\b", "", " ".join(words(BRACKETS.sub("", x)))).strip() for x in headers}) < 2
