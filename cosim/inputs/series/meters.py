"""A load file's series, one for each customer, whichever way the file lays them out."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.inputs.notes import first_few
from cosim.inputs.series import quantities
from cosim.inputs.series.days import Days, read_days
from cosim.inputs.series.flows import Flow, are_registers, balance, flow_of
from cosim.inputs.tables.numbers import in_one_unit, is_numeric, measured
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.units import is_real, is_unit, spelt, stated_unit, to_kilo
from cosim.inputs.tables.words import COLUMNS, plain, says, speaks_of, words
from cosim.inputs.time.horizon import Horizon
from cosim.inputs.time.steps import Kind, Timing, on_steps
from cosim.inputs.time.timing import TIME_COLUMNS, read_timing
from cosim.scenario.model import LoadSettings

LOAD_COLUMNS = TIME_COLUMNS | COLUMNS["load"]
_BY_NAME: dict[str, Flow] = {
    "load": "consumption",
    "solar": "generation",
    "import": "import",
    "export": "export",
    "net": "net",
}
_AUSGRID: dict[str, Flow] = {"gc": "consumption", "cl": "consumption", "gg": "generation"}


@dataclass(frozen=True)
class _Part:
    customer: str
    flow: Flow
    header: str
    timing: Timing
    values: np.ndarray
    units: np.ndarray  # beside each value


def read_meters(
    table: Table, horizon: Horizon, loads: Collection[str]
) -> tuple[Table, dict[str, np.ndarray], bool]:
    """Each customer's (2, T) consumption and generation in kW, or as multipliers if the last is True."""
    if table.find("category") is not None and table.settings.day_first is None and len(table.header) > 24:
        table = replace(table, settings=table.settings.model_copy(update={"day_first": True}))  # Ausgrid's
    if days := read_days(table, horizon):
        table, parts = days.table, list(_of_days(days))
    else:
        table, timing = read_timing(table, horizon)
        parts = list(_of_columns(table, timing, loads))
    read = [(part, *_with_unit(table, part)) for part in parts]
    kinds = [_kind(table, part.header, values, unit) for part, values, unit in read]
    # A register that stands still is a running total too, if it stands beside one.
    totalled = {part.customer for part, kind in zip(parts, kinds, strict=True) if kind == "total"}
    flows, units = dict[str, dict[Flow, np.ndarray]](), {spelt(unit) for *_, unit in read}
    for (part, values, unit), kind in zip(read, kinds, strict=True):
        if kind == "amount" and part.customer in totalled and quantities.never_falls(values):
            kind = "total"
        steps = on_steps(table, part.timing, values, horizon, kind, _for(part.customer))
        own = flows.setdefault(part.customer, {})
        own[part.flow] = own.get(part.flow, 0) + steps * (1 if unit == "multiplier" else to_kilo(unit))
    series = {who: balance(table, own, _for(who)) for who, own in flows.items()}
    table.doubt_ignoring(i for i in table.unused() if i not in table.left and is_numeric(table, i))
    if "multiplier" in units and len(units) > 1:
        raise table.error(f"it mixes multipliers and measurements. {table.mapping_advice('load')}")
    table.facts["unit"] = " and ".join(sorted(units))
    table.facts["values"] = first_few(np.subtract(*next(iter(series.values())))) + " kW" * (
        "multiplier" not in units
    )
    table.how.append(f"{len(series)} series in {table.facts['unit']}")
    return table, series, "multiplier" in units


def _for(customer: str) -> str:
    return f" for {customer}" if customer else ""


def _with_unit(table: Table, part: _Part) -> tuple[np.ndarray, str]:
    assert isinstance(table.settings, LoadSettings)
    if table.settings.unit and len(set(part.units) - {""}) < 2:
        return part.values, table.settings.unit
    mapped = (
        "multiplier" in (table.settings.columns or {})
        and part.header == table.header[table.column("multiplier")]
    )
    if mapped or re.fullmatch(LOAD_COLUMNS["multiplier"], plain(part.header)):
        return part.values, "multiplier"
    values, unit = in_one_unit(table, part.header, part.values, part.units)
    labels = [says(x, "units?|uom|einheit|unite|in|values") for x in table.heading]
    labelled = zip(table.heading, labels, [False, *labels], strict=False)  # in that line, or in the one below
    above = {stated_unit(line) for line, own, under in labelled if own or under or is_unit(line)} - {None}
    unit = unit or (above.pop() if len(above) == 1 else None)
    if not unit or not is_real(unit):
        advice = table.advice("unit", '"multiplier", "kw", "kwh", "w", "wh", "mw" or "mwh"')
        raise table.error(f"{part.header!r} states no unit of real power or energy. {advice}")
    return values, unit


def _kind(table: Table, header: str, values: np.ndarray, unit: str) -> Kind:
    assert isinstance(table.settings, LoadSettings)
    total = table.settings.running_total
    if total is None and unit.endswith("h"):
        total, known = quantities.is_running_total(header, values), values[np.isfinite(values)]
        # A day that only rises, and not as a straight ramp, is no day of consumption.
        if (
            not total
            and len(known) > 23
            and quantities.only_rises(known)
            and np.ptp(np.diff(known)) > 1e-6
            and len(set(known)) > 8
        ):
            raise table.error(
                f"{header!r} only rises, like a meter's total. "
                f"{table.advice('running_total', 'true or false')}"
            )
    if total and not (unit.endswith("h") and quantities.never_falls(values)):
        raise table.error(
            f"{header!r} is no running total of energy: such a total is in kWh, Wh or MWh, and never falls."
        )
    if total:
        table.how.append("a running total, taken by its differences")
    return "total" if total else "amount" if unit.endswith("h") else "rate"


def _of_columns(table: Table, timing: Timing, loads: Collection[str]) -> Iterator[_Part]:
    """A row for each time: one series, a column for each customer, or a column that names the customer."""
    assert isinstance(table.settings, LoadSettings)
    customer, direction = table.find("customer"), _direction(table)
    quantities.set_aside(table, loads)
    others = [i for i in table.unused() if i not in table.left and is_numeric(table, i)]
    if flows := _flows(table, others, loads, labelled=direction is not None):
        columns = {i: measured(table, i, required=False) for i in flows}
        if direction is not None:
            stated = table.cells[direction].map(lambda x: stated_unit(x) or "").to_numpy(object)
            columns = {i: (x, np.where(units == "", stated, units)) for i, (x, units) in columns.items()}
        for (who, flow, _), rows in _groups(table, customer, direction, timing.stamps.wall).items():
            for i, (values, units) in columns.items():
                own = _real_rows(table, rows, units)
                yield _Part(who, flow or flows[i], table.header[i], timing[own], values[own], units[own])
        return
    headers = [table.header[i] for i in others]
    if customer is not None or not others or len(set(headers)) < len(others):
        table.column("load")
    if not table.settings.assign and not any(quantities.bare_name(x) in loads for x in headers):
        quantities.refuse_doubts(table, others)
        if not quantities.are_one_family(headers):
            table.doubts.append(
                f"each of {', '.join(map(repr, headers[:8]))} is taken for a customer. "
                "If they are not, name the load and any export or solar in load.columns."
            )
    for i in others:
        table.used[i] = ""
        yield _Part(
            table.header[i], "consumption", table.header[i], timing, *measured(table, i, required=False)
        )


def _flows(table: Table, columns: list[int], loads: Collection[str], labelled: bool) -> dict[int, Flow]:
    """The columns that hold one customer's flows. None of them, if each column may be a customer."""
    mapped = table.settings.columns or {}
    found = {table.column(name): flow for name, flow in _BY_NAME.items() if name in mapped}
    if "multiplier" in mapped or ("load" not in mapped and table.find("multiplier") is not None):
        if "multiplier" not in mapped and table.find("load") is not None:
            raise table.error(f"it has both multipliers and measurements. {table.mapping_advice('load')}")
        found[table.column("multiplier")] = "consumption"
    controlled = table.find("controlled_load")
    columns = [
        i for i in columns if i not in table.used and quantities.bare_name(table.header[i]) not in loads
    ]
    said = {i: flow_of(table.header[i]) for i in columns}
    settled = {*found.values(), *(("import", "net") if "consumption" in found.values() else ())}
    for flow in set(said.values()) - settled:
        own = [i for i in columns if said[i] == flow]
        if flow and (len(own) == 1 or are_registers([table.header[i] for i in own])):
            found |= dict.fromkeys(own, flow)
        elif flow in ("export", "generation") and found:
            raise table.error(
                f"columns {', '.join(repr(table.header[i]) for i in own[:8])} could each be the {flow}. "
                f"{table.mapping_advice('solar')}"
            )
    rest = [i for i in columns if i not in found and said[i] not in ("export", "generation")]
    drawing = [i for i, flow in found.items() if flow not in ("export", "generation")]
    if (
        len(drawing) == len(found) == 1
        and rest
        and not table.is_mapped(drawing[0])
        and drawing[0] not in table.used
    ):
        drawing, rest = (drawing, rest) if table.means(drawing[0], "load") else ([], rest + drawing)
        found = {i: found[i] for i in drawing}
    if not drawing and (rest or not found):
        position = rest[0] if len(rest) == 1 else table.find("load")
        if position is None:
            return {}
        found[position] = "consumption" if labelled else _unsaid_flow(table, position, alone=not found)
    table.used.update({i: table.used.get(i, "load" if x == "consumption" else x) for i, x in found.items()})
    return found | ({} if controlled is None else {controlled: "consumption"})


def _unsaid_flow(table: Table, position: int, alone: bool) -> Flow:
    """Of a column whose header does not say: what the lines above it say, or else consumption."""
    header = table.header[position]
    # A file's title often calls it an export.
    above: set[Flow] = {x for line in table.heading if (x := flow_of(re.sub(r"(?i)export\w*", "", line)))}
    if alone and len(above) == 1 and all(len(words(x)) < 4 for x in table.heading if flow_of(x)):
        return above.pop()
    unknown = [x for x in words(header) if not (stated_unit(x) or speaks_of(x, "amount", "qualifier"))]
    if (unknown and not table.means(position, "load")) or above & {"export", "generation"}:
        table.doubts.append(
            f"{header!r} is taken as consumption. Name it as load, export or solar in load.columns to be "
            "sure."
        )
    return "consumption"


def _real_rows(table: Table, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Where a column of units tells several quantities apart, the rows of real power or energy."""
    real = [x for x in set(units[rows]) if not x or is_real(stated_unit(x))]
    if any(real) and len(real) < len(set(units[rows])):
        table.how.append("left out the rows in other units")
        return rows[np.isin(units[rows], real)]
    return rows


def _direction(table: Table) -> int | None:
    """A column of text that says of each row which way it flows, and perhaps in what unit."""
    for i in (i for i in table.unused() if i not in table.left and not table.means(i, "category")):
        labels = table.cells[i].unique()
        flows = [flow_of(x) or (speaks_of(x, "amount") and "consumption") for x in labels[:13]]
        if (
            len(labels) <= 12
            and all(flows)
            and (len(labels) > 1 or flows != ["consumption"] or stated_unit(labels[0]))
        ):
            table.used[i] = "direction"
            return i
    return None


def _groups(
    table: Table, customer: int | None, direction: int | None, times: np.ndarray
) -> dict[tuple[str, Flow | None, str], np.ndarray]:
    """The rows of each customer, flow and register. Registers that take turns in time are one."""
    rows = pd.DataFrame(
        {"who": "" if customer is None else table.text(customer), "label": "", "time": times},
        table.cells.index,
    )
    flows: dict[str, Flow | None] = {"": None}
    if (category := table.find("category")) is not None:
        rows["label"], flows = table.cells[category].map(str.casefold), dict(_AUSGRID)
        if len(strange := rows["label"][~rows["label"].isin(flows)]):
            raise table.error(
                f"category {strange.iloc[0]!r} is not GC, CL or GG. Mend or remove it.", strange.index[0]
            )
    elif direction is not None:
        rows["label"] = table.cells[direction]
        flows = {x: flow_of(x) or "consumption" for x in rows["label"].unique()}
        for flow in set(flows.values()):
            labels = [x for x in flows if flows[x] == flow]
            own = rows["label"].isin(labels)
            if not (are_registers(labels) and rows[own].duplicated(["who", "time"]).any()):
                rows.loc[own, "label"] = labels[0]
    groups = rows.groupby(["who", "label"], sort=False).indices
    return {
        (who, flows[label], label): own for (who, label), own in sorted(groups.items(), key=lambda x: x[1][0])
    }


def _of_days(days: Days) -> Iterator[_Part]:
    """Ausgrid's, which have categories, are in kWh."""
    table = days.table
    stated = {stated_unit(x) for x in (*days.units, *(table.header[i] for i in table.used))} - {None}
    if len(stated) > 1:
        raise table.error("its rows are in several units. Choose those of one with load.where.")
    header = (
        f"the clock columns ({stated.pop()})"
        if stated
        else "the clock columns"
        if table.find("category") is None
        else "kWh"
    )
    dates = days.timing.stamps.wall[:: days.values.shape[1]]
    for (who, flow, _), rows in _groups(table, table.find("customer"), _direction(table), dates).items():
        timing, values = days.of_rows(rows)
        yield _Part(who, flow or "consumption", header, timing, values, np.full(len(values), "", object))
