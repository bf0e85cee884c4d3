"""The one table reader: find the header among a file's readings, and keep the cells as text."""

import re
from collections.abc import Iterator
from itertools import chain, islice, takewhile
from pathlib import Path

import pandas as pd

from cosim.errors import InputError
from cosim.inputs.tables.files import MAX_CELLS, Reading, Row, readings
from cosim.inputs.tables.table import Table, Vocabulary, matches
from cosim.inputs.tables.units import UNIT_LABEL, is_unit
from cosim.inputs.tables.words import plain
from cosim.inputs.time.zones import named_zone
from cosim.scenario.model import TableSettings

_HEADER_WITHIN = 100  # rows
_DATED = re.compile(r"\d{1,4}[-./ ]\w{1,3}[-./ ]\d{1,4}")


def read_table(
    settings: TableSettings, section: str, vocabulary: Vocabulary, max_rows: int = MAX_CELLS
) -> Table:
    """Read `settings.file`. Its header is the early row that holds most of the names in `vocabulary`."""
    path = Path(settings.file or "")
    if unknown := [name for name in settings.columns or {} if name not in vocabulary]:
        raise InputError(
            f"{section}.columns has {unknown[0]!r}, but its keys can be: {', '.join(vocabulary)}."
        )
    ranked = sorted(
        ((_best_header(x, vocabulary, settings), x) for x in readings(path, settings.sheet)),
        key=lambda pair: pair[0][:2],
        reverse=True,
    )
    (known, width, header_line), reading = ranked[0]
    if not width:
        raise InputError(f"{path} is empty. It needs a header row and at least one row of values.")
    rivals = [x.sheet for score, x in ranked if x.sheet and score[0] == known and score[1]]
    if len(rivals) > 1:
        remedy = f"Set {section}.sheet." if section else "Keep only one."
        raise InputError(f"{path}: sheets {', '.join(rivals)} could each hold the table. {remedy}")
    header, cells, heading = _body(path, reading, -header_line, max_rows)
    if not known and _DATED.match(header[0]) and any(re.fullmatch(r"[-+]?[\d.,]+", x) for x in header[1:]):
        raise InputError(
            f"{path} has no header row: line {-header_line} holds values. Add one that names each column."
        )
    heading += reading.heading
    settings = settings.model_copy(update={"decimal": "."}) if reading.exact else settings
    how = [f"{reading.description}, header on line {-header_line}, {len(cells):,} rows"]
    return _filtered(
        Table(path, section, settings, vocabulary, reading.delimiter, header, cells, how, heading)
    )


def _best_header(reading: Reading, vocabulary: Vocabulary, settings: TableSettings) -> tuple[int, int, int]:
    """How many names the best row holds, how wide it is, and its line (negated: earlier is better)."""
    best, above = (0, 0, 0), 0
    for line, cells in islice(
        (row for row in reading.rows() if any(row[1])), 1 if reading.exact else _HEADER_WITHIN
    ):
        width, wider_above = sum(map(bool, cells)), above >= max(2, sum(map(bool, cells)))
        above = 0 if _is_units(cells) else width
        if wider_above and not above:
            continue
        numeric = width > 1 and sum(cell[:1].isdigit() for cell in cells[:4]) >= min(width, 3)
        heads_hours = cells[0][:1].isalpha() and width > 12 >= best[1]
        if numeric and best[1] > 1 and not heads_hours:
            continue  # values, below a row that could head them
        dated = _DATED.match(cells[0])
        words = [cell for cell in cells[:200] if cell and not cell[0].isdigit() and not dated]
        known = sum(bool(matches(words, name, vocabulary, settings)) for name in vocabulary) if words else 0
        # A header's first cell is often left empty, over the index.
        best = max(best, (known * (len(cells) > 1), width + (len(cells) > 1 and not cells[0]), -line))
    return best


def _is_units(cells: list[str]) -> bool:
    """Whether a row holds units, forms of dates and zones, and nothing else but perhaps a label."""
    said = [
        x
        for i, x in enumerate(cells)
        if x.strip("-–()[] ") and not (i == 0 and re.fullmatch(UNIT_LABEL, plain(x)))
    ]
    return bool(said) and all(
        is_unit(x) or (len(x) < 30 and not x[0].isdigit() and named_zone(x) and " " not in x) for x in said
    )


def _body(
    path: Path, reading: Reading, header_line: int, max_rows: int
) -> tuple[list[str], pd.DataFrame, list[str]]:
    """The header, with any row of units next to it in brackets; the cells; and the lines above."""
    above = [
        cells for line, cells in takewhile(lambda row: row[0] < header_line, reading.rows()) if any(cells)
    ]
    rows: Iterator[Row] = (row for row in reading.rows() if row[0] >= header_line and any(row[1]))
    header = next(rows)[1]
    width = max(i for i, cell in enumerate(header) if cell) + 1
    most_rows = min(max_rows, MAX_CELLS // width)
    too_large = InputError(
        f"{path} has over {most_rows:,} rows of {width:,} columns. The limit is "
        + (
            f"{max_rows:,} rows."
            if most_rows == max_rows
            else f"{MAX_CELLS:,} cells: keep only the days around the horizon."
        )
    )
    if reading.lines - header_line > most_rows:
        raise too_large
    below = list(islice(rows, 1))
    units = [x for x in (*above[-1:], *(x[1] for x in below)) if _is_units(x) and any(x[1:])]
    rows = chain([x for x in below if x[1] not in units], rows)
    lines, body = [], []
    for line, cells in rows:
        surplus = [cell for cell in cells[width:] if cell]
        overfull = surplus and (len(cells) > len(header) or surplus[0].isdigit())
        if overfull and reading.delimiter == "," and any(re.fullmatch(r"[-+]?[\d.]+", x) for x in cells[1:]):
            raise InputError(
                f"{path}, line {line}: there are more values than headers. If commas also mark decimals, "
                "save the file with semicolons; otherwise give every column a header."
            )
        if any("\n" in cell and cell.count(reading.delimiter or "\0") >= width - 1 for cell in cells):
            raise InputError(f"{path}, near line {line}: a quote swallows several rows. Close or remove it.")
        if cells[:width] != header[:width] and any(cells[:width]):  # joined exports repeat their header
            lines.append(line)
            body.append(cells[:width] + [""] * (width - len(cells)))
        if len(body) > most_rows:
            raise too_large
    for row in units:
        header = [
            f"{x} ({unit.strip('()[] ')})"
            if unit.strip("-–()[] ") and not re.fullmatch(UNIT_LABEL, plain(unit))
            else x
            for x, unit in zip(header, [*row, *[""] * len(header)], strict=False)
        ]
    heading = [" ".join(filter(None, x)) for x in above if x not in units]
    return header[:width], pd.DataFrame(body, index=lines, columns=range(width), dtype=object), heading


def _filtered(table: Table) -> Table:
    for name, value in (table.settings.where or {}).items():
        found = [i for i, header in enumerate(table.header) if plain(header) == plain(name)]
        if len(found) != 1:
            raise table.error(f"{table.section}.where needs exactly one column {name!r}. {table.listing()}")
        column, table.used[found[0]] = table.cells[found[0]], ""
        table = table.rows((column.map(str.casefold) == value.casefold()).to_numpy(bool))
        if not len(table):
            raise table.error(f"no row has {name} = {value!r}. It has: {', '.join(column.unique()[:10])}.")
        table.how.append(f"{len(table):,} with {name} = {value}")
    return table
