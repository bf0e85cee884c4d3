"""Numbers from text cells, with either decimal mark, and the units that headers state."""

import re

import numpy as np
import pandas as pd

from cosim.errors import all_at_once
from cosim.inputs.tables import Table

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "n/e"})
_SPACES = re.compile(r"(?<=\d)[\s'](?=\d{3}\b)")


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    return re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}({group}\d{{3}})+|\d+)({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?", re.ASCII
    )


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def numbers(table: Table, position: int, required: bool = True) -> np.ndarray:
    """A column's numbers. Empty cells are NaN unless they are `required`."""
    column = table.cells[position]
    cleaned = {
        x: _SPACES.sub("", x.replace("−", "-")) for x in column.unique() if x.casefold() not in MISSING
    }
    decimal = table.settings.decimal or _decimal_mark(table, position, list(cleaned.values()))
    if decimal == ",":
        table.how.append("decimal commas")
    plain = str.maketrans({",": None} if decimal == "." else {".": None, ",": "."})
    parsed = {x: float(y.translate(plain)) for x, y in cleaned.items() if _NUMBER[decimal].fullmatch(y)}
    values = column.map(parsed).to_numpy(float, copy=True)
    bad = ~np.isfinite(values) & (required | column.isin(cleaned).to_numpy())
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
    usual = table.delimiter != ";" and to_kilo(stated_unit(table.header[position]) or "k") >= 1
    expected = "," if "," in shown else "." if shown or usual else ""
    if {mark for x in cells for mark in ".," if mark in x} == {expected}:
        return expected
    advice = table.advice("decimal", '"." or ","')
    raise table.error(
        f"{doubtful!r} in {table.header[position]} may have a decimal mark or thousands. {advice}"
    )


def stated_unit(header: str) -> str | None:
    """The unit of power or energy in a header, in lower case: "kwh", "wh", "mwh", "w", "kva" and so on."""
    words = re.sub(r"(?<=[a-z]{2})(?=[kKM]W)|(?<=[a-jl-z])(?=Wh?\b)", " ", header).casefold()
    words = re.sub(r"(?<![a-z])([km])[ _]+(?=wh?\b|var?\b)", r"\1", words)
    words = re.sub(r"(?<![a-z])([km]?w)[ _·.-]+h\b", r"\1h", words)
    found = re.findall(r"(?<![a-z])([km]?(?:wh?|var?))(?![a-z])", words) or re.findall(
        r"(k(?:wh?|var?)|mwh)$", words
    )
    return found[-1] if found else None


def to_kilo(unit: str) -> float:
    """The factor from `unit` to kW, kWh, kVA or kvar."""
    return {"k": 1.0, "m": 1e3}.get(unit[0], 1e-3)


def quantity(table: Table, position: int, unit: str, required: bool = True) -> np.ndarray:
    """A column in `unit`, converted from whatever multiple of it the header states."""
    stated = stated_unit(table.header[position]) or unit
    if stated.endswith("h") != unit.endswith("h") or "%" in table.header[position]:
        raise table.error(
            f"column {table.header[position]!r} should be in {unit}. Convert it, or mend its header."
        )
    return numbers(table, position, required) * to_kilo(stated)
