"""The one table reader: find the header, know the columns by their common names, and keep cells as text."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain, islice, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.inputs.notes import Notes
from cosim.inputs.tables.files import MAX_CELLS, Reading, Row, readings
from cosim.inputs.tables.units import UNIT_LABEL, is_unit
from cosim.inputs.tables.words import BRACKETS, plain
from cosim.inputs.time.zones import named_zone
from cosim.outputs.spreadsheet import unguarded
from cosim.scenario.model import TableSettings

Vocabulary = Mapping[str, str]
"""Our name for each column, and a pattern for the headers that mean it, once reduced by `plain`."""

_HEADER_WITHIN = 100  # rows
_LISTED = 100  # columns


@dataclass(frozen=True)
class Table:
    """Text cells, by line number and column position."""

    path: Path
    section: str  # the scenario table whose keys say how to read it; "" if there is none
    settings: TableSettings
    vocabulary: Vocabulary
    delimiter: str  # "" in a workbook
    header: list[str]
    cells: pd.DataFrame
    how: list[str]  # what was decided in reading it
    heading: list[str] = field(default_factory=list)  # the lines above the header
    used: dict[int, str] = field(default_factory=dict)  # our name for each column that was looked up
    left: dict[int, str] = field(default_factory=dict)  # what a column is, that is not what we look for
    facts: dict[str, str] = field(default_factory=dict)  # unit, clock, span and values, for `cosim inspect`

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def stamps(self) -> str | None:
        """The end of its interval that a time marks, if the scenario says."""
        return getattr(self.settings, "stamps", None)

    def rows(self, keep: np.ndarray | slice) -> "Table":
        """The same table with only some rows."""
        return replace(self, cells=self.cells.iloc[keep])

    def find(self, name: str) -> int | None:
        """The position of the column that we call `name`, if there is one."""
        headers = ["" if i in self.left else x for i, x in enumerate(self.header)]
        found = _matches(headers, name, self.vocabulary, self.settings)
        if len(found) > 1:
            both = " and ".join(repr(self.header[i]) for i in found)
            raise self.error(f"columns {both} could each be {name}. {self.mapping_advice(name)}")
        if not found and name in (self.settings.columns or {}):
            raise self.error(f"no column is called {self.settings.columns[name]!r}. {self._listing()}")  # type: ignore[index]
        if found:
            self.used[found[0]] = name
        return found[0] if found else None

    def means(self, position: int, name: str) -> bool:
        """Whether that column's header is a common one for `name`."""
        return _means(self.header[position], name, self.vocabulary[name])

    def is_mapped(self, position: int) -> bool:
        """Whether the user has named that column."""
        return any(
            position in _matches(self.header, x, self.vocabulary, self.settings)
            for x in self.settings.columns or {}
        )

    def column(self, name: str) -> int:
        """The position of a column that must be there."""
        if (position := self.find(name)) is None:
            raise self.error(f"no column for {name} was found. {self._listing()} {self.mapping_advice(name)}")
        return position

    def text(self, position: int) -> pd.Series:
        """A column of names."""
        return self.cells[position].map(unguarded)

    def unused(self) -> list[int]:
        """Columns that hold something and have not been looked up."""
        return [i for i in self.cells if i not in self.used and (self.cells[i] != "").any()]

    def refuse_near_miss(self, name: str) -> None:
        """A misspelt header must not pass for a missing one, whose default would then apply."""
        strangers = {
            plain(x): x for x in self.header if not any(_means(x, *y) for y in self.vocabulary.items())
        }
        strangers = {k: x for k, x in strangers.items() if x not in (self.settings.columns or {}).values()}
        if near := difflib.get_close_matches(plain(name), list(strangers), n=1, cutoff=0.85):
            raise self.error(f"is column {strangers[near[0]]!r} meant as {name}? {self.mapping_advice(name)}")

    def error(self, message: str, line: object = None) -> InputError:
        """An error about this file."""
        return InputError(self.fault(message, line))

    def fault(self, message: str, line: object = None) -> str:
        """`message` with the file and line in front."""
        return f"{self.path}{'' if line is None else f', line {line}'}: {message}"

    def advice(self, key: str, values: str) -> str:
        """The sentence that names the setting which decides a doubt."""
        return f"Set {self.section}.{key} to {values}." if self.section else "Save it in a plainer form."

    def mapping_advice(self, name: str) -> str:
        """How to say which column is `name`."""
        if not self.section:
            return f"Call the right one {name}."
        return f'Name the right one in {self.section}.columns, as in {{ {name} = "its header" }}.'

    def _listing(self) -> str:
        return (
            f"The headers are: {', '.join(self._described(i) for i, x in enumerate(self.header[:30]) if x)}."
        )

    def _described(self, i: int) -> str:
        return repr(self.header[i][:60]) + (f" ({self.left[i]})" if i in self.left else "")

    def tell(self, notes: Notes) -> None:
        """Note how the file was read, and which columns were not."""
        used = {self.header[i]: name for i, name in self.used.items()}
        renamed = [f"{name} from {x!r}" for x, name in used.items() if name and plain(x) != plain(name)]
        ignored = [self._described(i) for i in self.unused()]
        more = f" and {len(ignored) - _LISTED:,} more" * (len(ignored) > _LISTED)
        ignoring = [f"ignored {', '.join(ignored[:_LISTED])}{more}"] if ignored else []
        notes.read.append(f"{self.path.name}: {'; '.join([*dict.fromkeys(self.how), *renamed, *ignoring])}.")
        left = {self.header[i]: self.left.get(i, "") for i in self.unused()}
        notes.files.append(
            {
                "file": str(self.path),
                "used": used,
                "left": left,
                **self.facts,
                "how": [*dict.fromkeys(self.how)],
            }
        )


@lru_cache(4096)
def _means(header: str, name: str, pattern: str) -> bool:
    forms = (plain(header), plain(BRACKETS.sub("", header)))
    return any(form == plain(name) or (form and re.fullmatch(pattern, form)) for form in forms)


def _matches(header: list[str], name: str, vocabulary: Vocabulary, settings: TableSettings) -> list[int]:
    """The user's mapping wins over our own name, and our own name over the common ones."""
    mapped = settings.columns or {}
    if name in mapped:
        exact = [i for i, x in enumerate(header) if x == mapped[name]]
        alike = [i for i, x in enumerate(header) if plain(x) == plain(mapped[name]) != ""]
        return (
            exact or alike or [i for i, x in enumerate(header) if BRACKETS.sub("", x).strip() == mapped[name]]
        )
    taken = {plain(x) for x in mapped.values()}
    found = [i for i, x in enumerate(header) if plain(x) not in taken and _means(x, name, vocabulary[name])]
    return [i for i in found if plain(header[i]) == plain(name)] or found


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
        dated = re.match(r"\d{1,4}[-./ ]\w{1,3}[-./ ]\d{1,4}", cells[0])
        words = [cell for cell in cells[:200] if cell and not cell[0].isdigit() and not dated]
        known = sum(bool(_matches(words, name, vocabulary, settings)) for name in vocabulary) if words else 0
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
    units = [x for x in (*above[-1:], *(x[1] for x in below)) if _is_units(x) and len(x) > 1]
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
            raise table.error(f"{table.section}.where needs exactly one column {name!r}. {table._listing()}")
        column, table.used[found[0]] = table.cells[found[0]], ""
        table = table.rows((column.map(str.casefold) == value.casefold()).to_numpy(bool))
        if not len(table):
            raise table.error(f"no row has {name} = {value!r}. It has: {', '.join(column.unique()[:10])}.")
        table.how.append(f"{len(table):,} with {name} = {value}")
    return table
