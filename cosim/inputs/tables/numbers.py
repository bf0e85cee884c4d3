"""Numbers from text cells, with either decimal mark, and the units that stand beside them."""

import re

import numpy as np
import pandas as pd

from cosim.errors import all_at_once
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.units import (
    UNIT_LABEL,
    is_unit,
    spelt,
    split_unit,
    stated_unit,
    strange_unit,
    to_kilo,
)
from cosim.inputs.tables.words import MISSING, plain

_SPACES = re.compile(r"(?<=\d)[\s'](?=\d{3}\b)")


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    return re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}({group}\d{{3}})+|\d+)({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?", re.ASCII
    )


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def numbers(table: Table, position: int, required: bool = True) -> np.ndarray:
    """A column's bare numbers. Empty cells are NaN unless they are `required`."""
    return _parsed(table, position, table.cells[position], required, strict=True)


def is_numeric(table: Table, position: int) -> bool:
    """Whether any cell begins like a number, and most that are filled are numbers, with or without a unit."""
    distinct = table.cells[position].unique()
    cells = [x for x in distinct[:: len(distinct) // 1000 + 1] if x.casefold() not in MISSING]
    return (
        2
        * sum(
            bool(re.fullmatch(r"[-+−]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?", split_unit(x)[0], re.I)) for x in cells
        )
        >= len(cells)
        > 0
    )


def measured(
    table: Table, position: int, required: bool = True, strict: bool = True, beside_only: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers, and for each the unit in its cell or in a column of units, or else "".

    Unless `strict`, what is no number is NaN. With `beside_only`, a column of units must be the next one.
    """
    column = table.cells[position]
    split = {x: split_unit(x) for x in column.unique() if x and not (x[0].isdigit() and x[-1].isdigit())}
    units = np.full(len(column), "", object)
    if any(unit for _, unit in split.values()):
        units = np.array([split.get(x, (x, ""))[1] for x in column], object)
        column = column.map(lambda x: split.get(x, (x,))[0])
    elif (other := _unit_column(table, position, beside_only)) is not None:
        units = table.cells[other].to_numpy(object)
        table.used.update({other: "unit"} if strict else {})
    return _parsed(table, position, column, required, strict), units


def _unit_column(table: Table, position: int, beside_only: bool) -> int | None:
    def holds_units(i: int) -> bool:
        labelled = re.fullmatch(UNIT_LABEL, re.sub(r"\d+$", "", plain(table.header[i])))
        if i not in table.cells or not (labelled or i == position + 1):
            return False
        cells = [x for x in table.cells[i].unique()[:20] if x]
        return bool(cells) and all(
            not x[0].isdigit() if labelled else is_unit(x) and len(x) > 1 for x in cells
        )

    if position + 1 < len(table.header) and holds_units(position + 1):
        return position + 1
    found = (
        []
        if beside_only or stated_unit(table.header[position])
        else [i for i in table.cells if holds_units(i)]
    )
    return found[0] if len(found) == 1 else None


def in_one_unit(
    table: Table, header: str, values: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """The values in the unit of power or energy that header and rows state, or its kilo if those differ."""
    own, known = stated_unit(header), np.isfinite(values)
    stated = {text: stated_unit(text) or text or own for text in set(units[known].tolist())}
    kinds = {x for x in (*stated.values(), own) if x}
    bases = {x.lstrip("kmg") for x in kinds}
    if (
        len(bases) > 1
        or (own and len(kinds) > 1 and own not in stated.values())
        or (len(kinds) > 1 and None in stated.values())
    ):
        raise table.error(
            f"{header!r} is in both {' and '.join(sorted(map(spelt, kinds)))}. Keep it to one unit."
        )
    if len(kinds) < 2:
        return values, next(iter(kinds), None)
    return values * [to_kilo(stated.get(x) or "k") for x in units], "k" + bases.pop()


def _parsed(table: Table, position: int, column: pd.Series, required: bool, strict: bool) -> np.ndarray:
    cleaned = {
        x: _SPACES.sub("", x.replace("−", "-")) for x in column.unique() if x.casefold() not in MISSING
    }
    decimal = table.settings.decimal or _decimal_mark(table, position, list(cleaned.values()))
    if decimal == "," and strict:
        table.how.append("decimal commas")
    marks = str.maketrans({",": None} if decimal == "." else {".": None, ",": "."})
    parsed = {x: float(y.translate(marks)) for x, y in cleaned.items() if _NUMBER[decimal].fullmatch(y)}
    values = column.map(parsed).to_numpy(float, copy=True)
    bad = ~np.isfinite(values) & (required | column.isin(cleaned).to_numpy()) & strict
    wanted = f"a number with {decimal!r} as its decimal mark"
    all_at_once(
        [
            table.fault(f"{table.header[position]} is {x!r}, not {wanted}.", line)
            for line, x in column[bad].items()
        ]
    )
    return values


def _votes(cells: list[str] | pd.Series) -> dict[str, int]:
    """How many cells can only be read with each mark."""
    fits = [(bool(_NUMBER["."].fullmatch(x)), bool(_NUMBER[","].fullmatch(x))) for x in cells]
    return {".": fits.count((True, False)), ",": fits.count((False, True))}


def _decimal_mark(table: Table, position: int, cells: list[str]) -> str:
    votes = _votes(cells)
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    doubtful = next((x for x in cells if re.search(r"\d[.,]\d{3}", x)), None)
    if doubtful is None:
        return "."
    # A point in a node's name is no evidence.
    others = [i for i in table.cells if not re.search("node|bus", table.header[i].casefold())]
    shown = {mark for i in others for mark, count in _votes(table.cells[i].unique()[:1000]).items() if count}
    # Points mark thousands in the kind of file that has semicolons, and in columns of Wh or W.
    unit = stated_unit(f"{table.header[position]} {table.cells[position].iloc[0]}")
    usual = table.delimiter != ";" and to_kilo(unit or "k") >= 1
    # In that kind of file, a comma in kilo-units can only mark decimals.
    commas = "," in shown or (table.delimiter == ";" and not shown and (unit or "w")[0] in "km")
    expected = "," if commas else "." if shown or usual else ""
    if {mark for x in cells for mark in ".," if mark in x} == {expected}:
        return expected
    advice = table.advice("decimal", '"." or ","')
    raise table.error(
        f"{doubtful!r} in {table.header[position]} may have a decimal mark or thousands. {advice}"
    )


def quantity(table: Table, position: int, unit: str, required: bool = True) -> np.ndarray:
    """A column in `unit`, converted from whatever multiple of it the file states."""
    header = table.header[position]
    values, stated = in_one_unit(table, header, *measured(table, position, required, beside_only=True))
    stated = stated or strange_unit(header) or unit
    if stated.endswith("h") != unit.endswith("h") or "%" in header or not stated_unit(stated):
        raise table.error(f"column {header!r} should be in {spelt(unit)}. Convert it, or mend its header.")
    return values * to_kilo(stated)
