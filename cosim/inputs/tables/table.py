"""A table of text cells, whose columns are known by their common names."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.inputs.notes import Notes
from cosim.inputs.tables.words import BRACKETS, plain
from cosim.outputs.spreadsheet import unguarded
from cosim.scenario.model import TableSettings

Vocabulary = Mapping[str, str]
"""Our name for each column, and a pattern for the headers that mean it, once reduced by `plain`."""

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
    # What was assumed or left out, that could change the answer.
    doubts: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def stamps(self) -> str | None:
        """The end of its interval that a time marks, if the scenario says."""
        return getattr(self.settings, "stamps", None)

    def rows(self, keep: np.ndarray | slice) -> "Table":
        """The same table with only some rows."""
        return replace(self, cells=self.cells.iloc[keep])

    def find(self, name: str, fitness: Callable[[int], Any] = lambda _: 0) -> int | None:
        """The position of the column that we call `name`, if any.

        Of several, the fittest that is not empty.
        """
        headers = ["" if i in self.left else x for i, x in enumerate(self.header)]
        found = matches(headers, name, self.vocabulary, self.settings)
        if len(found) > 1:
            marks = [(self.cells[i].ne("").any(), fitness(i)) for i in found]
            found = [i for i, mark in zip(found, marks, strict=True) if mark == max(marks)]
        if len(found) > 1:
            both = " and ".join(repr(self.header[i]) for i in found)
            raise self.error(f"columns {both} could each be {name}. {self.mapping_advice(name)}")
        if not found and name in (self.settings.columns or {}):
            raise self.error(f"no column is called {self.settings.columns[name]!r}. {self.listing()}")  # type: ignore[index]
        if found:
            self.used[found[0]] = name
        return found[0] if found else None

    def means(self, position: int, name: str) -> bool:
        """Whether that column's header is a common one for `name`."""
        return _means(self.header[position], name, self.vocabulary[name])

    def is_mapped(self, position: int) -> bool:
        """Whether the user has named that column."""
        return any(
            position in matches(self.header, x, self.vocabulary, self.settings)
            for x in self.settings.columns or {}
        )

    def column(self, name: str) -> int:
        """The position of a column that must be there."""
        if (position := self.find(name)) is None:
            raise self.error(f"no column for {name} was found. {self.listing()} {self.mapping_advice(name)}")
        return position

    def text(self, position: int) -> pd.Series:
        """A column of names."""
        return self.cells[position].map(unguarded)

    def unused(self) -> list[int]:
        """Columns that hold something and have not been looked up."""
        return [i for i in self.cells if i not in self.used and (self.cells[i] != "").any()]

    def doubt_ignoring(self, positions: Iterable[int]) -> None:
        """Tell the user of columns that are not used, and that could change the answer."""
        if headers := [repr(self.header[i][:60]) for i in positions]:
            more = f" and {len(headers) - 8} more" * (len(headers) > 8)
            self.doubts.append(
                f"ignored {', '.join(headers[:8])}{more}, which could change the answer. "
                f"If one should be used, name it in {self.section}.columns."
            )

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

    def listing(self) -> str:
        return (
            f"The headers are: {', '.join(self._described(i) for i, x in enumerate(self.header[:30]) if x)}."
        )

    def _described(self, i: int) -> str:
        return repr(self.header[i][:60]) + (f" ({self.left[i]})" if i in self.left else "")

    def tell(self, notes: Notes) -> None:
        """Note how the file was read, and which columns were not."""
        notes.warnings += [f"{self.path.name}: {x}" for x in dict.fromkeys(self.doubts)]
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


def matches(header: list[str], name: str, vocabulary: Vocabulary, settings: TableSettings) -> list[int]:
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
