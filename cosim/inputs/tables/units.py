"""Units as files write them. Ours are in lower case: "kwh", "mw", "kvar" and so on."""

import re

from cosim.inputs.tables.words import BRACKETS, WORDS, says, words

CURRENCY = rf"[$€£¥¢]|(?<![a-z])({WORDS['currency']})(?![a-z])"
UNIT_LABEL = WORDS["unit"]
_ELECTRIC = r"[kmg]?(?:wh?|var?h?)"
_OTHER = r"k?v|m?a|hz|[°º] ?[cf]|deg ?[cf]|%|p\.?u\.?|s|min|h|w/m[2²]|m[3³]|therms?"
_PRICE = rf"(?:(?:{CURRENCY}|{WORDS['cents']}|öre|rp\.) ?)+(?:(?:/|per) ?[km]wh)?|(?:/|per) ?[km]wh"
_FORMAT = r"(?:[ymdhjts]{1,4}[-./: t]?){2,}"
_IN_CELL = re.compile(
    r"(?P<before>[-+]?[$€£¥])? ?(?P<number>[-+−]?[\d.,'\s]*\d(?:e[-+]?\d+)?) ?(?P<after>[^\d\s.,:+-]\D*)?",
    re.I,
)


def stated_unit(text: str) -> str | None:
    """The unit of power or energy in a header or a cell."""
    words = re.sub(r"(?<=[a-z]{2})(?=[kKM][WV])|(?<=[a-jl-z])(?=Wh?\b)", " ", text).casefold()
    words = re.sub(r"(?<![a-z])([km])[ _]+(?=wh?\b|var?\b)", r"\1", words)
    words = re.sub(r"(?<![a-z])([km]?w)[ _·*.-]+h\b", r"\1h", words)
    words = re.sub(r"(?<=w)h ?/ ?h\b", "", words)
    words = re.sub(
        r"(?<![a-z])(?:(k)ilo|(m)ega)?[ -]?(w)atts?(?:[ -]?(h)(?:ours?|rs?)|(?![a-z]))", r" \1\2\3\4", words
    )
    found = re.findall(rf"(?<![a-z])({_ELECTRIC})(?![a-z])", words) or re.findall(
        r"(k(?:wh?|var?h?)|mwh)$", words
    )
    return found[-1] if found else None


def strange_unit(header: str) -> str | None:
    """What stands where a unit would, in a header that has none that we convert."""
    if stated_unit(header):
        return None
    for inside in BRACKETS.findall(header):
        if len(words(inside)) < 3 and inside[1:-1].strip() and not says(inside, WORDS["qualifier"]):
            return str(inside[1:-1])
    *others, last = words(header) or [""]
    return last if others and re.fullmatch(WORDS["foreign_unit"], last) else None


def is_real(unit: str | None) -> bool:
    """Whether it is one of real power or energy."""
    return unit is not None and "w" in unit


def to_kilo(unit: str) -> float:
    """The factor from `unit` to kW, kWh, kVA or kvar."""
    return {"k": 1.0, "m": 1e3, "g": 1e6}.get(unit[0], 1e-3)


def spelt(unit: str) -> str:
    """In its right case."""
    if not (found := re.fullmatch(r"([kmg]?)(w|var|va)(h?)", unit)):
        return unit
    return (
        found[1].upper().replace("K", "k") + (found[2] if found[2] == "var" else found[2].upper()) + found[3]
    )


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit, or the form of a date, and nothing else."""
    bare = text.casefold().strip("()[] ").removeprefix("in ")
    return bool(
        re.fullmatch(
            rf"{_ELECTRIC}(?:/\w+)?|(kilo|mega)?watts?([ -]?hours?)?|{_OTHER}|{_PRICE}|{_FORMAT}", bare
        )
    )


def split_unit(cell: str) -> tuple[str, str]:
    """A cell such as "7.2 kWh" as its number and its unit. Any other cell is left whole."""
    found = _IN_CELL.fullmatch(cell)
    unit = found and (found["before"] or "").lstrip("-+") + (found["after"] or "")
    if not found or not unit or not is_unit(unit):
        return cell, ""
    return "-" * (found["before"] or "").startswith("-") + found["number"].strip(), unit
