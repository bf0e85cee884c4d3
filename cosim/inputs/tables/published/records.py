"""JSON that holds a list of records, as ACN-Data and many market APIs give it."""

import json
from typing import Any


def rows(text: str) -> list[list[str]]:
    """One row for each record of the longest list. What is nested in a record is left out."""
    try:
        content = json.loads(text, parse_float=str, parse_int=str)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"it is not whole JSON ({error}). If a download was cut short, fetch it again"
        ) from error
    records = max(_lists(content, depth=3), key=len, default=None)
    if not records:
        raise ValueError("it holds no list of records, such as ACN-Data's _items")
    names = list(dict.fromkeys(k for x in records for k, value in x.items() if isinstance(value, str | bool)))
    return [names, *([_text(record.get(name)) for name in names] for record in records)]


def _lists(content: Any, depth: int) -> list[list[dict[str, Any]]]:
    if isinstance(content, list):
        return [content] if all(isinstance(x, dict) for x in content) else []
    return (
        [x for value in content.values() for x in _lists(value, depth - 1)]
        if depth and isinstance(content, dict)
        else []
    )


def _text(value: Any) -> str:
    return str(value).strip() if isinstance(value, str | bool) else ""
