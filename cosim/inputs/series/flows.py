"""Which way power flows at a customer. One model lies behind every kind of reading:

net = import − export = consumption − generation
"""

import re
from typing import Literal, get_args

import numpy as np

from cosim.inputs.tables.table import Table
from cosim.inputs.tables.words import BRACKETS, WORDS, speaks_of, words

Flow = Literal["export", "generation", "import", "net", "consumption"]
"""In the order in which a header's words decide: "solar export" is export, and "net import" is import."""
_AGREEMENT = 0.05  # of the largest reading: what meters' clocks and rounding account for


def flow_of(text: str) -> Flow | None:
    """What a header, or a cell that labels its row, says."""
    if re.search(r"\bA ?[-−](?!\w)|(?<!\w)[-−]A\b", text):
        return "export"
    if re.search(r"\bA ?\+|\+A\b", text):
        return "import"
    said = [x for x in get_args(Flow) if speaks_of(text, x)]
    if "generation" in said and ("consumption" in said or "import" in said) and "export" not in said:
        return None  # such as the part of the generation that is consumed on the spot
    return said[0] if said else None


def are_registers(headers: list[str]) -> bool:
    """Whether they differ only in their tariff, as Import T1 and Import T2 do."""
    numbered = rf"\b({WORDS['register']})( \d)?\b|^(obis )?(1 [01] )?[12] 8 [1-4]"
    bare = [re.subn(numbered, "", " ".join(words(BRACKETS.sub("", x)))) for x in headers]
    distinct = len(set(headers)) == len(headers)
    return distinct and len({tuple(x.split()) for x, _ in bare}) == 1 and all(count for _, count in bare)


def balance(table: Table, flows: dict[Flow, np.ndarray], what: str) -> np.ndarray:
    """(2, T) consumption and generation, from whichever (T,) flows the file has."""
    for name in ("export", "generation"):
        if name in flows and flows[name].sum() < 0:
            if flows[name].max() > -_AGREEMENT * flows[name].min():
                raise table.error(f"{name}{what} is both positive and negative. Give it as positive numbers.")
            flows[name] = -flows[name]
            table.how.append(f"{name} written as negative numbers")
    none = np.zeros_like(next(iter(flows.values())))
    used, made, exported = (flows.get(x) for x in ("consumption", "generation", "export"))
    close = _AGREEMENT * max(abs(x).max() for x in flows.values())
    if "net" in flows or ("import" in flows and exported is not None):
        net = flows["net"] if "net" in flows else flows["import"] - flows["export"]
        if made is None and used is None:
            return np.array([net, none] if "net" in flows else [flows["import"], exported])
        made = (used - net) if made is None and used is not None else made
        if used is not None and abs(used - made - net).max() > close:
            table.doubts.append(
                "its consumption less generation is not what the meter shows. The meter is taken."
            )
        return np.array([net + made, made])
    if "import" in flows:
        if made is not None or used is not None:
            table.doubts.append(
                f"it has import but no export. {'Import' if used is None else 'Its consumption'} is taken "
                "as all that is consumed."
            )
        used = flows["import"] if used is None else used
    used = none if used is None else used
    if made is None:
        return np.array([used, none if exported is None else exported])
    if exported is not None and abs(exported - (made - used).clip(0)).max() > close:
        table.doubts.append(
            "its export is not generation less consumption, so its consumption is taken as import."
        )
        return np.array([used - exported + made, made])
    if used.min() < -close and made.any():
        table.doubts.append(
            "its load is negative at times. If it is net of the generation, name it as net in "
            f"{table.section}.columns."
        )
    return np.array([used, made])
