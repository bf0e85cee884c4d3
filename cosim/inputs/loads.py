"""The feeder's own demand in each step: from its shapes, a typical day, multipliers, or meter readings."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cosim.inputs.dates import DAY, Stamps, clock_seconds, read_stamps
from cosim.inputs.horizon import Horizon
from cosim.inputs.notes import Notes
from cosim.inputs.numbers import numbers, stated_unit, to_kilo
from cosim.inputs.series import TIME_COLUMNS, Timing, around_horizon, on_steps, read_timing
from cosim.inputs.tables import Table, plain, read_table
from cosim.scenario.model import LoadSettings
from feeders.model import Feeder
from feeders.opendss.demand import Demand, Follows, nominal_kva, unchanged

_UNIT = "(k?wh?|mwh?)?"
_COLUMNS = TIME_COLUMNS | {
    "multiplier": "(load)?(mult|multiplier|factor)|pu|loadpu",
    "load": (
        r"(total|net|active)?(load|demand|power|consumption|usage|energy|import|"
        rf"value|p|gc){_UNIT}|k?wh?"
    ),
    "controlled_load": "cl",
    "solar": rf"(solar|pv|generation|export|gg){_UNIT}",
    "customer": "(customer|meter|household|house|home|site)(id|no|number|name)?|nmi|mpan|lclid|loadname|id",
    "category": "(consumption)?category",
}
_IS_SOLAR = {"gc": False, "cl": False, "gg": True}  # Ausgrid: general, controlled load, gross generation

# Customer, whether it is generation, the header that may state a unit, and the readings.
_Part = tuple[str, bool, str, Timing, np.ndarray]


def typical_day(hours: np.ndarray) -> np.ndarray:
    """A smooth residential day with a morning shoulder, and its peak of 1 at 19:00."""

    def hump(at: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * (((hours - at + 12) % 24 - 12) / width) ** 2)

    return 0.36 + 0.24 * hump(7.5, 1.4) + 0.12 * hump(12.5, 2.0) + 0.6394 * hump(19.0, 2.4)


def read_demand(settings: LoadSettings, feeder: Feeder, horizon: Horizon, notes: Notes) -> Demand:
    """What each load follows."""
    demand = unchanged(feeder, horizon.steps)
    if not any(load.shape for load in feeder.loads):
        day = demand.p * typical_day(horizon.minutes() / 60).mean(axis=1)
        demand = Demand(
            np.where([x.fixed for x in feeder.loads], Follows.SCRIPT, Follows.MULTIPLIER), day, day
        )
    if settings.file:
        table = read_table(settings, "load", _COLUMNS)
        demand = _from_file(table, settings, feeder, horizon, demand, notes)
        notes.read.append(table.account())
    elif any(load.shape for load in feeder.loads):
        notes.read.append("Loads follow the feeder's own load shapes.")
    else:
        notes.read.append("Loads follow a residential day that peaks at their nominal power at 19:00.")
    return replace(demand, scale=settings.scale)


def _from_file(
    table: Table, settings: LoadSettings, feeder: Feeder, horizon: Horizon, otherwise: Demand, notes: Notes
) -> Demand:
    clocks = {i: x for i, header in enumerate(table.header) if ":" in header and (x := clock_seconds(header))}
    if len(clocks) >= 12:
        table, parts = _day_rows(table, horizon, {i: seconds for i, (seconds, _) in clocks.items()})
    else:
        table, timing = read_timing(table, horizon)
        parts = list(_columns(table, timing))
    series: dict[str, np.ndarray] = {}  # (2, T): consumption and generation
    units = set()
    for customer, solar, header, timing, values in parts:
        units.add(unit := settings.unit or _unit(table, header))
        what = f" for {customer}" if customer else ""
        steps = on_steps(table, timing, values, horizon, unit.endswith("h"), what)
        if solar and steps.sum() < 0:
            raise table.error(f"generation{what} is negative. Give it as positive numbers.")
        series.setdefault(customer, np.zeros((2, horizon.steps)))[int(solar)] += steps * (
            1 if unit == "multiplier" else to_kilo(unit)
        )
    if "multiplier" in units and len(units) > 1:
        raise table.error(f"it mixes multipliers and measurements. {table.mapping_advice('load')}")
    table.how.append(f"{len(series)} series in {' and '.join(sorted(units)).replace('w', 'W')}")
    source = _assigned(table, settings, feeder, list(series))
    measures = "multiplier" if "multiplier" in units else settings.measures
    demand = _applied(table, feeder, np.array(list(series.values()))[source], measures, len(series), notes)
    p, q = (
        np.where(source[:, None] < 0, x, y) for x, y in ((otherwise.p, demand.p), (otherwise.q, demand.q))
    )
    return Demand(np.where(source < 0, otherwise.follows, demand.follows), p, q)


def _unit(table: Table, header: str) -> str:
    if re.fullmatch(_COLUMNS["multiplier"], plain(header)) or header in _mapped(table, "multiplier"):
        return "multiplier"
    if (unit := stated_unit(header)) is None or "va" in unit:
        advice = table.advice("unit", '"multiplier", "kw", "kwh", "w" or "wh"')
        raise table.error(f"{header!r} states no unit of real power or energy. {advice}")
    return unit


def _mapped(table: Table, name: str) -> list[str]:
    return [table.header[table.column(name)]] if name in (table.settings.columns or {}) else []


def _columns(table: Table, timing: Timing) -> Iterator[_Part]:
    """A row for each time: one series, a column for each customer, or a column that names the customer."""
    customer = table.find("customer")
    named = {
        name: i
        for name in ("multiplier", "load", "controlled_load", "solar")
        if (i := table.find(name)) is not None
    }
    if chosen := [name for name in ("multiplier", "load") if _mapped(table, name)]:
        named = {name: i for name, i in named.items() if name in chosen or name not in ("multiplier", "load")}
    if {"multiplier", "load"} <= named.keys():
        raise table.error(f"it has both multipliers and measurements. {table.mapping_advice('load')}")
    if named.keys() & {"multiplier", "load"} or customer is not None:
        named = named if named.keys() & {"multiplier", "load"} else named | {"load": table.column("load")}
        values = {name: numbers(table, i, required=False) for name, i in named.items()}
        for (who, kind), rows in _groups(table, customer, table.find("category")).items():
            for name, i in named.items():
                yield (
                    who,
                    name == "solar" or _IS_SOLAR[kind],
                    table.header[i],
                    timing[rows],
                    values[name][rows],
                )
        return
    others = [i for i in table.unused() if table.cells[i].str.match(r"[-+]?[.,]?\d").any()]
    if named or not others or len({table.header[i] for i in others}) < len(others):
        table.column("load")
    for i in others:
        table.used[i] = ""
        yield table.header[i], False, table.header[i], timing, numbers(table, i, required=False)


def _groups(table: Table, customer: int | None, category: int | None) -> dict[tuple[str, str], np.ndarray]:
    """The rows of each customer and kind of reading."""
    who = [""] * len(table) if customer is None else table.text(customer)
    kinds = ["gc"] * len(table) if category is None else table.cells[category].map(str.casefold)
    groups: dict[tuple[str, str], list[int]] = {}
    for row, pair in enumerate(zip(who, kinds, strict=True)):
        if pair[1] not in _IS_SOLAR:
            raise table.error(
                f"category {pair[1]!r} is not GC, CL or GG. Mend or remove it.", table.cells.index[row]
            )
        groups.setdefault(pair, []).append(row)
    return {pair: np.array(rows) for pair, rows in groups.items()}


def _day_rows(table: Table, horizon: Horizon, clocks: dict[int, float]) -> tuple[Table, list[_Part]]:
    """A row for each day, with a column for each clock time. Ausgrid's are kWh, with the day first."""
    assert isinstance(table.settings, LoadSettings)
    customer, category, stamps = table.find("customer"), table.find("category"), table.settings.stamps
    if category is not None and table.settings.day_first is None:
        table = replace(table, settings=table.settings.model_copy(update={"day_first": True}))
    seconds = np.array(list(clocks.values()), float)
    seconds[-1] = seconds[-1] or DAY
    (days,) = read_stamps(table, [table.cells[table.column("date")]])
    near = around_horizon(table, days, horizon)
    table, days = table.rows(near), days[near]
    table.used.update(dict.fromkeys(clocks, ""))
    values = np.column_stack([numbers(table, i, required=False) for i in clocks])
    parts = []
    for (who, kind), rows in _groups(table, customer, category).items():
        wall = (days.wall[rows, None] + seconds).ravel()
        timing = Timing(
            Stamps(wall, np.full(len(wall), np.nan), False), stamps == "end" if stamps else seconds[-1] == DAY
        )
        header = "the clock columns" if category is None else "kWh"
        parts.append((who, _IS_SOLAR[kind], header, timing, values[rows].ravel()))
    return table, parts


def _assigned(table: Table, settings: LoadSettings, feeder: Feeder, names: list[str]) -> np.ndarray:
    """(loads,): the series that each load follows, or −1 if it keeps its own."""
    loads = {load.name.casefold(): i for i, load in enumerate(feeder.loads)}
    bare = [re.sub(r"^load\.|[\s_]*[(\[]?\bk?wh?[)\]]?$|_k?wh?$", "", name.casefold()) for name in names]
    found = [loads.get(name.casefold(), loads.get(x)) for name, x in zip(names, bare, strict=True)]
    strangers = [name for name, i in zip(names, found, strict=True) if i is None]
    if settings.assign == "random" or (settings.assign is None and len(strangers) == len(names)):
        if len(names) > 1:
            table.how.append(f"dealt at random to {len(loads)} loads")
        rng = np.random.default_rng(settings.seed)
        return rng.permutation(np.resize(rng.permutation(len(names)), len(feeder.loads)))
    if strangers:
        advice = table.advice("assign", '"random" to deal the series out')
        raise table.error(
            f"the feeder has no load called {', '.join(map(repr, strangers[:5]))}. Mend "
            f"the names, or: {advice}"
        )
    source = np.full(len(feeder.loads), -1)
    source[np.array(found)] = np.arange(len(names))
    table.how.append(f"matched by name; {(source < 0).sum()} other loads keep their own profile")
    return source


def _applied(
    table: Table, feeder: Feeder, series: np.ndarray, measures: str, count: int, notes: Notes
) -> Demand:
    """`series` is (loads, 2, T). Consumption keeps each load's power factor; generation has none."""
    drawn, made = series[:, 0], series[:, 1]
    nominal = nominal_kva(feeder)[:, None]
    measured, multiplied = (np.full(len(nominal), x) for x in (Follows.MEASUREMENT, Follows.MULTIPLIER))
    if measures == "customer":
        table.how.append("each load draws its series as measured")
        kvar_per_kw = np.divide(
            nominal.imag, nominal.real, out=np.zeros(nominal.shape), where=nominal.real != 0
        )
        peak, usual = float(drawn.sum(axis=0).max()), float(nominal.real.sum())
        if not usual / 10 <= peak <= 10 * usual:
            notes.warnings.append(
                f"With {table.path.name} the feeder peaks at {peak:,.1f} kW, against a "
                f"nominal {usual:,.1f} kW. "
                'If its series is not one load\'s power, set load.measures to "feeder" or "shape".'
            )
        return Demand(measured, drawn - made, drawn * kvar_per_kw)
    if measures == "feeder":
        if count > 1 or nominal.real.sum() <= 0:
            raise table.error(
                'load.measures = "feeder" needs one series, and loads with nominal power to share it by.'
            )
        table.how.append("shared among the loads by nominal power")
        share = nominal / nominal.real.sum()
        return Demand(measured, share.real * (drawn - made), share.imag * drawn)
    if measures == "shape":
        table.how.append("scaled so that each load peaks at its nominal power")
        drawn, made = np.array([drawn, made]) / np.maximum(drawn.max(axis=1, keepdims=True), 1e-9)
    return Demand(multiplied, drawn - made, drawn)
