"""Headers as words, whatever their case, accents and punctuation."""

import re
import unicodedata
from functools import lru_cache

BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "n/e"})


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
