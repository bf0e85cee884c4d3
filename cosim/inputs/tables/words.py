"""Headers as words, whatever their case, accents and punctuation.

The words themselves are in headers.toml.
"""

import re
import tomllib
import unicodedata
from functools import lru_cache
from pathlib import Path

BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "n/e"})
_LISTS = tomllib.loads((Path(__file__).parents[1] / "headers.toml").read_text("utf-8"))


def _pattern(entries: list[str]) -> str:
    return re.sub(r"\{([a-z_]+)\}", lambda x: f"(?:{_pattern(_LISTS['words'][x[1]])})", "|".join(entries))


WORDS, STEMS = ({name: _pattern(x) for name, x in _LISTS[kind].items()} for kind in ("words", "stems"))
COLUMNS = {kind: {name: _pattern(x) for name, x in own.items()} for kind, own in _LISTS["columns"].items()}


@lru_cache(4096)
def plain(header: str) -> str:
    """Letters and digits only, in lower case and without accents."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKD", header).casefold())


def words(header: str) -> list[str]:
    """Each plain. A capital within a word begins another."""
    parted = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", unicodedata.normalize("NFC", header)
    )
    return [plain(x) for x in re.split(r"[\W_]+", parted) if x]


def says(header: str, whole: str, stems: str = "") -> bool:
    """Whether one of its words matches the pattern `whole`, or any part of it the pattern `stems`."""
    return any(re.fullmatch(whole, x) for x in words(header)) or bool(
        stems and re.search(stems, plain(header))
    )


def speaks_of(header: str, *kinds: str) -> bool:
    """Whether it has a word or a stem from one of these lists."""
    return any(says(header, WORDS[x], STEMS.get(x, "")) for x in kinds)
