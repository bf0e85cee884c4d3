"""The one table reader: find the header, know the columns by their common names, and keep cells as text."""

import difflib
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.inputs.files import MAX_CELLS, Reading, readings
from cosim.outputs.spreadsheet import unguarded
from cosim.scenario.model import TableSettings

Vocabulary = Mapping[str, str]
"""Our name for each column, and a pattern for the headers that mean it, once reduced by `plain`."""

_HEADER_WITHIN = 100  # rows
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")


def plain(header: str) -> str:
    """Letters and digits only, in lower case and without accents."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", header).casefold())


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
    used: dict[int, str] = field(default_factory=dict)  # our name for each column that was looked up

    def __len__(self) -> int:
        return len(self.cells)

    def rows(self, keep: np.ndarray) -> "Table":
        """The same table with only some rows."""
        return replace(self, cells=self.cells[keep])

    def find(self, name: str) -> int | None:
        """The position of the column that we call `name`, if there is one."""
        found = _matches(self.header, name, self.vocabulary, self.settings)
        if len(found) > 1:
            headers = " and ".join(repr(self.header[i]) for i in found)
            raise self.error(f"columns {headers} could each be {name}. {self.mapping_advice(name)}")
        if not found and name in (self.settings.columns or {}):
            raise self.error(f"no column is called {self.settings.columns[name]!r}. {self._listing()}")  # type: ignore[index]
        if found:
            self.used[found[0]] = name
        return found[0] if found else None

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
        return f"The headers are: {', '.join(repr(x[:40]) for x in self.header[:30] if x)}."

    def account(self) -> str:
        """How the file was read, in one line."""
        renamed = [
            f"{name} from {self.header[i]!r}"
            for i, name in self.used.items()
            if name and plain(self.header[i]) != plain(name)
        ]
        ignored = [repr(self.header[i]) for i in self.unused()]
        ignoring = [f"ignored {', '.join(ignored[:6])}{', …' * (len(ignored) > 6)}"] if ignored else []
        return f"{self.path.name}: {'; '.join([*dict.fromkeys(self.how), *renamed, *ignoring])}."


def _means(header: str, name: str, pattern: str) -> bool:
    forms = (plain(header), plain(_BRACKETS.sub("", header)))
    return any(form == plain(name) or (form and re.fullmatch(pattern, form)) for form in forms)


def _matches(header: list[str], name: str, vocabulary: Vocabulary, settings: TableSettings) -> list[int]:
    """The user's mapping wins over our own name, and our own name over the common ones."""
    mapped = settings.columns or {}
    if name in mapped:
        exact = [i for i, x in enumerate(header) if x == mapped[name]]
        return exact or [i for i, x in enumerate(header) if plain(x) == plain(mapped[name]) != ""]
    taken = {plain(x) for x in mapped.values()}
    found = [i for i, x in enumerate(header) if plain(x) not in taken and _means(x, name, vocabulary[name])]
    return [i for i in found if plain(header[i]) == plain(name)] or found


def read_table(settings: TableSettings, section: str, vocabulary: Vocabulary) -> Table:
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
    header, cells = _body(path, reading, -header_line)
    how = [f"{reading.description}, header on line {-header_line}, {len(cells):,} rows"]
    return _filtered(Table(path, section, settings, vocabulary, reading.delimiter, header, cells, how))


def _best_header(reading: Reading, vocabulary: Vocabulary, settings: TableSettings) -> tuple[int, int, int]:
    """How many names the best row holds, how wide it is, and its line (negated: earlier is better)."""
    best = (0, 0, 0)
    for line, cells in islice((row for row in reading.rows() if any(row[1])), _HEADER_WITHIN):
        width = sum(map(bool, cells))
        if width > 1 and sum(cell[:1].isdigit() for cell in cells[:4]) >= min(width, 3) and best[1] > 1:
            continue  # values, below a row that could head them
        words = [cell for cell in cells[:200] if cell and not cell[0].isdigit()]
        known = sum(bool(_matches(words, name, vocabulary, settings)) for name in vocabulary) if words else 0
        # A header's first cell is often left empty, over the index.
        best = max(best, (known * (len(cells) > 1), width + (len(cells) > 1 and not cells[0]), -line))
    return best


def _body(path: Path, reading: Reading, header_line: int) -> tuple[list[str], pd.DataFrame]:
    rows = (row for row in reading.rows() if row[0] >= header_line and any(row[1]))
    header = next(rows)[1]
    width = max(i for i, cell in enumerate(header) if cell) + 1
    lines, body = [], []
    for line, cells in rows:
        surplus = [cell for cell in cells[width:] if cell]
        if surplus and reading.delimiter == "," and (len(cells) > len(header) or surplus[0].isdigit()):
            raise InputError(
                f"{path}, line {line}: there are more values than headers. If commas also mark decimals, "
                "save the file with semicolons; otherwise give every column a header."
            )
        if any("\n" in cell and cell.count(reading.delimiter or "\0") >= width - 1 for cell in cells):
            raise InputError(f"{path}, near line {line}: a quote swallows several rows. Close or remove it.")
        if cells[:width] != header[:width] and any(cells[:width]):  # joined exports repeat their header
            lines.append(line)
            body.append(cells[:width] + [""] * (width - len(cells)))
        if len(body) * width > MAX_CELLS:
            raise InputError(f"{path} has over {MAX_CELLS:,} cells. Keep only the days around the horizon.")
    return header[:width], pd.DataFrame(body, index=lines, columns=range(width), dtype=object)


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
