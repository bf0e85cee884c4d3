"""JSON that holds records, at any depth, as ACN-Data, OCPI and many market APIs give it."""

import json
import re
from collections.abc import Iterator
from typing import Any

_MAX_DEPTH = 12
_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d?:\d\d|^1\d{9}(\d{3})?$")
_Record = dict[str, Any]


def rows(text: str) -> tuple[list[list[str]], list[str]]:
    """One row for each record, less what is nested in it; and what the file says of their units."""
    try:
        content = json.loads(text, parse_float=str, parse_int=str)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"it is not whole JSON ({error}). If a download was cut short, fetch it again"
        ) from error
    lists = list(_lists(content, _MAX_DEPTH))
    timed = [x for x in lists if _is_timed(x[0])]
    top = content if isinstance(content, dict) else {}
    if _is_timed(top) and _has_fraction(top) and not any(_has_fraction(y) for x in timed for y in x):
        timed = [[top]]
    if not (longest := max(timed or lists, key=len, default=None)):
        raise ValueError("it holds no list of records, such as ACN-Data's _items")
    # Lists of the same kind are parts of one, as today's and tomorrow's prices are.
    records = [y for x in timed or [longest] if x[0].keys() == longest[0].keys() for y in x]
    names = list(dict.fromkeys(k for x in records for k, value in x.items() if isinstance(value, str | bool)))
    heading = [f"{k} {x}" for k, x in top.items() if isinstance(x, str) and "unit" in k.casefold()]
    return [names, *([_text(record.get(name)) for name in names] for record in records)], heading


def _lists(content: Any, depth: int) -> Iterator[list[_Record]]:
    """Every list of records, but none that lies within a record that has a time."""
    if isinstance(content, list) and content and all(isinstance(x, dict) for x in content):
        yield content
        if _is_timed(content[0]):
            return
    if depth and isinstance(content, list | dict):
        for value in content.values() if isinstance(content, dict) else content:
            yield from _lists(value, depth - 1)


def _is_timed(record: _Record) -> bool:
    return any(_TIME.search(_text(x)) for x in record.values())


def _has_fraction(record: _Record) -> bool:
    return any(re.fullmatch(r"-?\d+\.\d+", _text(x)) for x in record.values())


def _text(value: Any) -> str:
    return str(value).strip() if isinstance(value, str | bool) else ""
