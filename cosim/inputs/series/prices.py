"""The price of a kWh in each step, from bands or from a file."""

import re

import numpy as np

from cosim.errors import InputError
from cosim.inputs.notes import Notes, first_few
from cosim.inputs.series.days import read_days
from cosim.inputs.series.flows import flow_of
from cosim.inputs.tables.numbers import is_numeric, measured
from cosim.inputs.tables.reader import read_table
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.units import CURRENCY
from cosim.inputs.tables.words import BRACKETS, COLUMNS, WORDS, plain, says, speaks_of, words
from cosim.inputs.time.horizon import Horizon, minute_of_day
from cosim.inputs.time.steps import on_steps
from cosim.inputs.time.timing import TIME_COLUMNS, read_timing
from cosim.scenario.model import Band, TariffSettings

_DEFAULT_BANDS = [Band(start="14:00", end="20:00", price=0.54), Band(start="22:00", end="07:00", price=0.15)]
_DEFAULT_PRICE = 0.23
_PER_KWH = {"per_kwh": 1.0, "per_mwh": 1e-3, "cents_per_kwh": 1e-2}
_PLAUSIBLE_PER_KWH = 5.0


def read_prices(settings: TariffSettings, horizon: Horizon, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """(T,) twice: the price of a kWh drawn, and of a kWh delivered."""
    price = _from_file(settings, horizon, notes) if settings.file else _from_bands(settings, horizon, notes)
    if settings.feed_in_price is None:
        return price, price
    if capped := int((price < settings.feed_in_price).sum()):
        notes.read.append(
            f"In {capped} steps the price is under tariff.feed_in_price, so feeding in earns the price."
        )
    return price, np.minimum(price, settings.feed_in_price)


def _from_bands(settings: TariffSettings, horizon: Horizon, notes: Notes) -> np.ndarray:
    bands, otherwise = settings.bands or [], settings.price
    if not bands and otherwise is None:
        bands, otherwise = _DEFAULT_BANDS, _DEFAULT_PRICE
    by_minute = np.full(1440, np.nan)
    for band in bands:
        start, end = minute_of_day(band.start), minute_of_day(band.end)
        minutes = (start + np.arange((end - start - 1) % 1440 + 1)) % 1440
        if not np.isnan(by_minute[minutes]).all():
            raise InputError(
                f"tariff.bands: {band.start} to {band.end} overlaps an earlier band. Mend their times."
            )
        by_minute[minutes] = band.price
    prices = by_minute[horizon.minutes()]
    if otherwise is None and np.isnan(prices).any():
        hour, minute = divmod(horizon.minutes()[np.isnan(prices)][0], 60)
        raise InputError(
            f"tariff.bands leave a gap at {hour:02}:{minute:02}. Add a band, or set tariff.price."
        )
    parts = [f"{band.price:g} from {band.start} to {band.end}" for band in bands]
    parts += [] if otherwise is None else [f"{'otherwise ' * bool(bands)}{otherwise:g}"]
    notes.read.append(f"Price per kWh: {', '.join(parts)}.")
    return np.nan_to_num(prices, nan=otherwise or 0).mean(axis=1).round(12)


def _from_file(settings: TariffSettings, horizon: Horizon, notes: Notes) -> np.ndarray:
    table = read_table(settings, "tariff", TIME_COLUMNS | COLUMNS["price"])
    if days := read_days(table, horizon):
        table, header, (timing, values) = days.table, "the price", days.of_rows(np.arange(len(days.table)))
        units = [*days.units, *(table.header[i] for i in table.used)]
    else:
        table, timing = read_timing(table, horizon)
        position = _price_column(table)
        header, (values, beside) = table.header[position], measured(table, position, required=False)
        units = [header, *set(beside[np.isfinite(values)])]
    unit = settings.unit or _unit(table, header, units, values)
    table.facts["unit"] = unit.replace("_", " ").replace("kwh", "kWh").replace("mwh", "MWh")
    table.how.append(f"prices {table.facts['unit']}")
    price = on_steps(table, timing, values, horizon) * _PER_KWH[unit]
    table.facts["values"] = f"{first_few(price)} per kWh"
    table.tell(notes)
    notes.resolved["tariff.file"] = [(horizon.edges, {"": {"price (per kWh)": price}})]
    return price


def _price_column(table: Table) -> int:
    """Export prices aside: the column that is called so, or else the only one with a price's unit."""
    unnamed = [i for i in table.unused() if not table.is_mapped(i)]
    table.left.update({i: "text" for i in unnamed if not is_numeric(table, i)})
    numeric = [i for i in unnamed if i not in table.left]
    per_energy = [i for i in numeric if re.search(r"(/|per|_) ?[km]wh", table.header[i].casefold())]
    table.left.update(
        {i: "for export" for i in numeric if flow_of(table.header[i]) in ("export", "generation")}
    )
    position, priced = table.find("price"), [i for i in per_energy if i not in table.left]
    if position is None and len(priced) == 1:
        table.used[position := priced[0]] = "price"
    position = table.column("price") if position is None else position
    if "price" not in (table.settings.columns or {}):
        others = (i for i in numeric if i in per_energy or speaks_of(table.header[i], "price"))
        table.doubt_ignoring(i for i in others if i != position)
    return position


def _stated(text: str) -> str | None:
    """The unit, or "" for one that is not understood."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])(?<![kK])", " ", text).casefold()
    cents = "¢" in text or says(spaced, WORDS["cents"]) or "GBp" in text
    over = re.search(r"([^\W\d_]*)\.? ?/ ?([^\W\d_]+)", spaced)
    if "mwh" in spaced.replace(" ", "") or re.fullmatch(r"rrp|lb?mp", spaced):
        return "" if cents else "per_mwh"
    if over and re.fullmatch(f"g?wh|{WORDS['foreign_unit']}", over[2]):
        return ""
    if cents:
        return "cents_per_kwh"
    if over and over[2] == "kwh" and over[1] and not speaks_of(over[1], "currency", "price"):
        return ""
    return "per_kwh" if "kwh" in spaced else None


def _has_unknown_words(header: str) -> bool:
    """Where a unit would stand: in brackets, or next to kWh."""
    beside = re.findall(r"([^\W_]+)[\W_]+(?:per[\W_]+)?kwh", header.casefold())
    said = words(" ".join([*BRACKETS.findall(header), *beside]))
    return any(not (plain(x) == "kwh" or speaks_of(x, "currency", "price", "qualifier")) for x in said)


def _unit(table: Table, header: str, texts: list[str], values: np.ndarray) -> str:
    """From the header and the rows, or else from a column of units or the lines above the header."""
    for i in (i for i in table.unused() if says(table.header[i], "units?|measure")):
        table.used[i], texts = "unit", [*texts, *table.cells[i].unique()[:20]]
    stated = {_stated(x) for x in texts} - {None} or {
        _stated(x) for x in table.heading if "wh" in x.casefold()
    } - {None}
    if stated == {"per_kwh", "cents_per_kwh"} and not all("wh" in x.casefold() for x in texts if _stated(x)):
        return "cents_per_kwh"  # "price per kWh", in cents
    advice, known = (
        table.advice("unit", '"per_kwh", "per_mwh" or "cents_per_kwh"'),
        abs(values[np.isfinite(values)]),
    )
    if "" in stated:
        raise table.error(f"the unit of {header} is not understood. {advice}")
    if len(stated) > 1:
        raise table.error(f"{header} has several units. Keep it to one, or choose rows with tariff.where.")
    unsure = (
        stated <= {"per_kwh"} and _has_unknown_words(header) and not re.search(CURRENCY, header.casefold())
    )
    if unsure:
        table.doubts.append(f"{header!r} is taken as a price per kWh, and not in cents. {advice}")
    if (unsure or not stated) and len(known) and np.quantile(known, 0.75) > _PLAUSIBLE_PER_KWH:
        raise table.error(
            f"{header} states no unit that is known, and {known.max():g} is high for a price per kWh. "
            f"{advice}"
        )
    return next(iter(stated), None) or "per_kwh"
