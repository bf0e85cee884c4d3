"""The price of a kWh in each step, from bands or from a file."""

import re

import numpy as np

from cosim.errors import InputError
from cosim.inputs.horizon import Horizon, minute_of_day
from cosim.inputs.notes import Notes
from cosim.inputs.numbers import numbers
from cosim.inputs.series import TIME_COLUMNS, on_steps, read_timing
from cosim.inputs.tables import Table, read_table
from cosim.scenario.model import Band, TariffSettings

_COLUMNS = TIME_COLUMNS | {
    "price": ".*(price|preis|prix|pris|prijs|precio).*|rrp|lmp|tariff|rate|unitrate|.*perkwh"
}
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
    table, timing = read_timing(read_table(settings, "tariff", _COLUMNS), horizon)
    position = table.column("price")
    values = numbers(table, position, required=False)
    unit = settings.unit or _unit(table, table.header[position], values)
    table.how.append(f"prices {unit.replace('_', ' ').replace('kwh', 'kWh').replace('mwh', 'MWh')}")
    price = on_steps(table, timing, values, horizon) * _PER_KWH[unit]
    notes.read.append(table.account())
    return price


def _unit(table: Table, header: str, values: np.ndarray) -> str:
    words = header.casefold()
    units = " ".join(
        table.cells[i].iloc[0] for i in table.cells if "unit" in table.header[i].casefold()
    ).casefold()
    if "mwh" in words + units or words in ("rrp", "lmp"):
        return "per_mwh"
    if re.search(r"(?<![a-z])(c|ct|cents?|p|pence|øre|öre|ore|rp)(?![a-z])|¢", f"{words} {units}"):
        return "cents_per_kwh"
    known = abs(values[np.isfinite(values)])
    if "kwh" not in words + units and len(known) and np.quantile(known, 0.75) > _PLAUSIBLE_PER_KWH:
        advice = table.advice("unit", '"per_kwh", "per_mwh" or "cents_per_kwh"')
        raise table.error(
            f"{header} states no unit, and {known.max():g} is high for a price per kWh. {advice}"
        )
    return "per_kwh"
