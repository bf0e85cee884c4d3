"""CSV files in which users' names stay text, even in a spreadsheet."""

import csv
import re

import pandas as pd

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def guarded(cell: object) -> object:
    """Text that would start a formula gets an apostrophe in front."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguarded(cell: str) -> str:
    """The inverse of `guarded`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def as_csv(frame: pd.DataFrame) -> bytes:
    """UTF-8, with every number written so that it reads back exactly."""
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        safe[name] = frame[name].map(guarded)
    options = {"index": False, "lineterminator": "\n", "header": [guarded(x) for x in frame]}
    text = safe.to_csv(**options)
    # The csv module does not always quote a carriage return, which readers take for the end of a row.
    return (safe.to_csv(**options, quoting=csv.QUOTE_NONNUMERIC) if "\r" in text else text).encode()
