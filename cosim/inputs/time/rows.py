"""Rows that are not data: totals, averages, remarks and footers."""

import re

import numpy as np
import pandas as pd

from cosim.inputs.tables.table import Table
from cosim.inputs.tables.words import MISSING, speaks_of
from cosim.inputs.time.dates import is_stamp


def data_rows(table: Table, times: list[pd.Series], timeless_data: bool = False) -> np.ndarray:
    """A mask without the rows that have no time, and sum up others, hold no number, or close the table.

    With `timeless_data`, a last row of bare numbers counts as data.
    """
    timed = np.any([x.isin([text for text in x.unique() if is_stamp(text)]) for x in times], axis=0)
    if timed.all() or not timed.any():
        return np.ones(len(table), bool)
    keep, last = timed.copy(), np.flatnonzero(timed)[-1]
    for row in np.flatnonzero(~timed).tolist():
        cells, said = table.cells.iloc[row].tolist(), " ".join(x.iloc[row] for x in times).strip()
        numeric = any(re.match(r"[-+$€£]*[.,]?\d", x) for x in cells if x not in said)
        closing = (
            row > last and not re.match(r"\d", said) and not (timeless_data and said.casefold() in MISSING)
        )
        keep[row] = numeric and not closing and not any(speaks_of(x, "summary") for x in cells)
    if len(lines := table.cells.index[~keep]):
        shown = ", ".join(map(str, lines[:5])) + ", …" * (len(lines) > 5)
        table.how.append(f"left out {len(lines):,} of the rows, which are not data (line {shown})")
    return keep
