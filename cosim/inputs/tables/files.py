"""A user's file as text, or as rows of text cells, whatever it was saved as."""

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.inputs.tables.published import green_button, nem12, records

MAX_FILE_BYTES = 250_000_000
MAX_CELLS = 50_000_000
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}

Row = tuple[int, list[str]]
"""A line number and its cells."""


@dataclass(frozen=True)
class Reading:
    """One way to split a file into cells: a delimiter, or a sheet."""

    description: str
    rows: Callable[[], Iterator[Row]]
    lines: int  # that hold anything, at most; 0 if not known
    delimiter: str = ""
    sheet: str = ""
    exact: bool = False  # its first row is the header, and its decimal mark a point
    heading: tuple[str, ...] = ()  # what the file says of all its rows


def read_bytes(path: Path) -> bytes:
    """The file's content, or an error that says why not."""
    try:
        if not path.is_file():
            raise InputError(
                f"{path} {'is not a file' if path.exists() else 'does not exist'}. Check the path."
            )
        _check_size(path, path.stat().st_size)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def _check_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB, over the limit of {MAX_FILE_BYTES / 1e6:.0f} MB. "
            "Keep only the days around the horizon."
        )


def read_text(path: Path) -> tuple[str, str]:
    """The file's text and the name of its encoding."""
    return _decoded(read_bytes(path), path)


def _decoded(content: bytes, path: Path) -> tuple[str, str]:
    head, encodings = content[:200], ["UTF-8", "cp1252"]
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["UTF-16"]
    elif head.count(0) > len(head) / 4:
        encodings = ["UTF-16-LE" if head[1::2].count(0) > head[::2].count(0) else "UTF-16-BE"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").removesuffix("\x1a"), encoding
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or cp1252. Save it as UTF-8.")


def readings(path: Path, sheet: str | None) -> list[Reading]:
    """The ways in which the file could be a table."""
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return _sheets(content, path, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as XLSX or CSV.")
    text, encoding = _decoded(content, path)
    if converted := _converted(text, content, path):
        return [converted]
    text = re.sub(r'\A"?sep=."?(?=\r|\n)', "", text)

    def split(delimiter: str) -> Iterator[Row]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                yield reader.line_num, [cell.strip() for cell in cells]
        except csv.Error as error:
            raise InputError(
                f"{path}, line {reader.line_num}: {error}. Look for an unclosed quote."
            ) from error

    lines = max(
        text.count("\n") - text.count("\n\n") - text.count("\n\r\n"), text.count("\r") * ("\n" not in text)
    )
    return [Reading(f"{encoding}, {name}", lambda x=x: split(x), lines, x) for x, name in _DELIMITERS.items()]  # type: ignore[misc]


def _converted(text: str, content: bytes, path: Path) -> Reading | None:
    """A format that is no plain table, known by how it begins."""
    heading: list[str] = []
    try:
        if re.match(r"\s*(\{|\[\s*[{\]])", text[:1000]):
            name, (rows, heading) = "JSON", records.rows(text)
        elif re.match(r"\s*<[?!\w]", text[:1000]):
            name, rows = (
                "Green Button XML, delivered less received",
                green_button.rows(content.lstrip(b" \r\n\t")),
            )
        elif nem12.is_nem(text):
            name, rows = "NEM12, import less export", nem12.rows(text)
        else:
            return None
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {error}.") from error
    return Reading(name, lambda: enumerate(rows, 1), len(rows), exact=True, heading=tuple(heading))


def _sheets(content: bytes, path: Path, wanted: str | None) -> list[Reading]:
    import openpyxl

    def unreadable(error: Exception) -> InputError:
        return InputError(f"{path} is not a readable XLSX workbook ({error}). Unpack it, or save it as CSV.")

    def cells(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some writers state them wrongly
        try:
            for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                yield number, [_cell_text(value) for value in values]
        except Exception as error:  # openpyxl passes on whatever its parsers raise
            raise unreadable(error) from error

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
        _check_size(path, unpacked)
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    except InputError:
        raise
    except Exception as error:
        raise unreadable(error) from error
    chosen = [x for x in sheets if wanted is None or x.title.casefold() == wanted.casefold()]
    if not chosen:
        raise InputError(f"{path} has no sheet {wanted!r}. It has: {', '.join(x.title for x in sheets)}.")
    return [Reading(f"XLSX, sheet {x.title}", lambda x=x: cells(x), 0, sheet=x.title) for x in chosen]  # type: ignore[misc]


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):  # Excel's times are floats, a hair off the second
        return f"{value + datetime.timedelta(milliseconds=500):%Y-%m-%d %H:%M:%S}"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).strip()
