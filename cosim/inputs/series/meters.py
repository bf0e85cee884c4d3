"""A load file's series, one for each customer, whichever way the file lays them out."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cosim.inputs.notes import Notes, first_few
from cosim.inputs.series import quantities
from cosim.inputs.series.days import Days, read_days
from cosim.inputs.tables.numbers import in_one_unit, is_numeric, measured
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.units import is_real, spelt, stated_unit, to_kilo
from cosim.inputs.tables.words import plain, says
from cosim.inputs.time.horizon import Horizon
from cosim.inputs.time.steps import Kind, Timing, on_steps
from cosim.inputs.time.timing import TIME_COLUMNS, read_timing
from cosim.scenario.model import LoadSettings

_UNIT = "([km]?wh?)?"
COLUMNS = TIME_COLUMNS | {
    "multiplier": "(load)?(mult|multiplier|factor)|pu|loadpu",
    "load": (
        rf"(global|total|net)?(active|real)?({quantities.LOAD}|value|valeur|wert|valor|p|"
        rf"gc)(active|activa|attiva)?{_UNIT}|[km]?wh?"
    ),
    "controlled_load": "cl",
    "solar": rf"({quantities.SOLAR}|gg){_UNIT}",
    "customer": (
        "(customer|meter|household|house|home|site)(id|no|number|name)?|nmi|mpan|mprn|cups|"
        "esiid|lclid|loadname|id"
    ),
    "category": "(consumption)?category",
}
_IS_SOLAR = {"gc": False, "cl": False, "gg": True}  # Ausgrid: general, controlled load, gross generation


@dataclass(frozen=True)
class _Part:
    customer: str
    solar: bool
    header: str
    timing: Timing
    values: np.ndarray
    units: np.ndarray  # beside each value


def read_meters(
    table: Table, horizon: Horizon, loads: Collection[str], notes: Notes
) -> tuple[Table, dict[str, np.ndarray], bool]:
    """Each customer's (2, T) consumption and generation in kW, or as multipliers if the last is True."""
    if table.find("category") is not None and table.settings.day_first is None and len(table.header) > 24:
        table = replace(table, settings=table.settings.model_copy(update={"day_first": True}))  # Ausgrid's
    if days := read_days(table, horizon):
        table, parts = days.table, list(_of_days(days))
    else:
        table, timing = read_timing(table, horizon)
        parts = list(_of_columns(table, timing, loads, notes))
    series, units = dict[str, np.ndarray](), set()
    for part in parts:
        values, unit = _with_unit(table, part)
        what = f" for {part.customer}" if part.customer else ""
        steps = on_steps(table, part.timing, values, horizon, _kind(table, part.header, values, unit), what)
        if part.solar and steps.sum() < 0:
            raise table.error(f"generation{what} is negative. Give it as positive numbers.")
        own = series.setdefault(part.customer, np.zeros((2, horizon.steps)))
        own[int(part.solar)] += steps * (1 if unit == "multiplier" else to_kilo(unit))
        units.add(spelt(unit))
    if "multiplier" in units and len(units) > 1:
        raise table.error(f"it mixes multipliers and measurements. {table.mapping_advice('load')}")
    table.facts["unit"] = " and ".join(sorted(units))
    table.facts["values"] = first_few(np.subtract(*next(iter(series.values())))) + " kW" * (
        "multiplier" not in units
    )
    table.how.append(f"{len(series)} series in {table.facts['unit']}")
    return table, series, "multiplier" in units


def _with_unit(table: Table, part: _Part) -> tuple[np.ndarray, str]:
    assert isinstance(table.settings, LoadSettings)
    if table.settings.unit and len(set(part.units) - {""}) < 2:
        return part.values, table.settings.unit
    mapped = (
        "multiplier" in (table.settings.columns or {})
        and part.header == table.header[table.column("multiplier")]
    )
    if mapped or re.fullmatch(COLUMNS["multiplier"], plain(part.header)):
        return part.values, "multiplier"
    values, unit = in_one_unit(table, part.header, part.values, part.units)
    labels = [says(x, "units?|uom|einheit|unite|in|values") for x in table.heading]
    labelled = zip(table.heading, labels, [False, *labels], strict=False)  # in that line, or in the one below
    above = {stated_unit(line) for line, own, under in labelled if own or under} - {None}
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
    if total and not (unit.endswith("h") and quantities.only_rises(values)):
        raise table.error(
            f"{header!r} is no running total of energy: such a total is in kWh, Wh or MWh, and never falls."
        )
    if total:
        table.how.append("a running total, taken by its differences")
    return "total" if total else "amount" if unit.endswith("h") else "rate"


def _of_columns(table: Table, timing: Timing, loads: Collection[str], notes: Notes) -> Iterator[_Part]:
    """A row for each time: one series, a column for each customer, or a column that names the customer."""
    assert isinstance(table.settings, LoadSettings)
    customer = table.find("customer")
    quantities.set_aside(table, loads)
    kinds = ("multiplier", "load", "controlled_load", "solar")
    named = {name: i for name in kinds if (i := table.find(name)) is not None}
    if chosen := [name for name in kinds[:2] if name in (table.settings.columns or {})]:
        named = {name: i for name, i in named.items() if name in chosen or name not in kinds[:2]}
    if {"multiplier", "load"} <= named.keys():
        raise table.error(f"it has both multipliers and measurements. {table.mapping_advice('load')}")
    others = [i for i in table.unused() if i not in table.left and is_numeric(table, i)]
    if (
        not named.keys() & {"multiplier", "load"}
        and len(others) == 1
        and quantities.bare_name(table.header[others[0]]) not in loads
    ):
        table.used[others[0]], named["load"] = "load", others[0]
    if named.keys() & {"multiplier", "load"} or customer is not None:
        named = named if named.keys() & {"multiplier", "load"} else named | {"load": table.column("load")}
        columns = {name: measured(table, i, required=False) for name, i in named.items()}
        if (direction := _direction(table)) is not None:
            stated = table.cells[direction].map(lambda x: stated_unit(x) or "").to_numpy(object)
            columns = {k: (x, np.where(units == "", stated, units)) for k, (x, units) in columns.items()}
        for (who, kind), rows in _groups(table, customer, direction).items():
            for name, (values, units) in columns.items():
                own = _real_rows(table, rows, units)
                yield _Part(
                    who,
                    name == "solar" or _IS_SOLAR[kind],
                    table.header[named[name]],
                    timing[own],
                    values[own],
                    units[own],
                )
        return
    headers = [table.header[i] for i in others]
    if named or not others or len(set(headers)) < len(others):
        table.column("load")
    if not table.settings.assign and not any(quantities.bare_name(x) in loads for x in headers):
        quantities.refuse_doubts(table, others)
        if not quantities.are_one_family(headers) and not all(map(stated_unit, headers)):
            notes.warnings.append(
                f"In {table.path.name}, each of {', '.join(map(repr, headers[:8]))} is taken for a customer. "
                "If only one is the load, name it in load.columns."
            )
    for i in others:
        table.used[i] = ""
        yield _Part(table.header[i], False, table.header[i], timing, *measured(table, i, required=False))


def _real_rows(table: Table, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Where a column of units tells several quantities apart, the rows of real power or energy."""
    real = [x for x in set(units[rows]) if not x or is_real(stated_unit(x))]
    if any(real) and len(real) < len(set(units[rows])):
        table.how.append("left out the rows in other units")
        return rows[np.isin(units[rows], real)]
    return rows


def _direction(table: Table) -> int | None:
    """A column of text that says of each row whether it is import or export, and perhaps in what unit."""
    for i in (i for i in table.unused() if i not in table.left):
        kinds = table.cells[i].unique()
        flows = len(kinds) <= 6 and all(says(x, f"{quantities.LOAD}|{quantities.SOLAR}") for x in kinds)
        if flows and any(says(x, quantities.SOLAR) or stated_unit(x) for x in kinds):
            table.used[i] = "direction"
            return i
    return None


def _groups(table: Table, customer: int | None, direction: int | None) -> dict[tuple[str, str], np.ndarray]:
    """The rows of each customer and kind of reading."""
    who, category = [""] * len(table) if customer is None else table.text(customer), table.find("category")
    kinds = ["gc"] * len(table) if category is None else table.cells[category].map(str.casefold)
    if direction is not None and category is None:
        column = table.cells[direction]
        kinds = column.map({x: "gg" if says(x, quantities.SOLAR) else "gc" for x in column.unique()})
    groups: dict[tuple[str, str], list[int]] = {}
    for row, pair in enumerate(zip(who, kinds, strict=True)):
        if pair[1] not in _IS_SOLAR:
            raise table.error(
                f"category {pair[1]!r} is not GC, CL or GG. Mend or remove it.", table.cells.index[row]
            )
        groups.setdefault(pair, []).append(row)
    return {pair: np.array(rows) for pair, rows in groups.items()}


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
    for (who, kind), rows in _groups(table, table.find("customer"), _direction(table)).items():
        timing, values = days.of_rows(rows)
        yield _Part(who, _IS_SOLAR[kind], header, timing, values, np.full(len(values), "", object))
