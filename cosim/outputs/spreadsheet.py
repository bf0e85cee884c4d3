"""CSV files in which users' names stay text, even in a spreadsheet."""

import csv
import io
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
    rows = [[guarded(x) for x in frame], *zip(*(_cells(x) for _, x in frame.items()), strict=True)]
    # The csv module does not always quote a carriage return, which readers take for the end of a row.
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC):
        csv.writer(text := io.StringIO(), lineterminator="\n", quoting=quoting).writerows(rows)
        if "\r" not in text.getvalue():
            break
    return text.getvalue().encode()


def _cells(column: pd.Series) -> list[object]:
    cells = column.astype(object).where(column.notna(), None).tolist()
    return cells if pd.api.types.is_numeric_dtype(column) else [guarded(x) for x in cells]
