"""A charging log's stays as a fleet for the horizon, with every dropped or clipped row counted."""

import re

import numpy as np
import pandas as pd

from cosim.inputs.fleet.chargers import placed, with_chargers
from cosim.inputs.fleet.stays import doubt_the_rest
from cosim.inputs.fleet.synthetic import asked_size, check_size, deliverable_kwh, with_batteries
from cosim.inputs.notes import Notes, first_few
from cosim.inputs.tables.numbers import in_one_unit, measured, quantity
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.units import spelt, stated_unit, strange_unit, to_kilo
from cosim.inputs.time.horizon import Horizon, shift_advice
from cosim.scenario.model import FleetSettings
from feeders.model import Feeder

_PLAUSIBLE_KWH = 200  # for a typical stay, in a column that states no unit


def fleet_from_log(
    table: Table,
    stays: pd.DataFrame,
    settings: FleetSettings,
    feeder: Feeder | None,
    horizon: Horizon,
    notes: Notes,
) -> pd.DataFrame:
    """One EV for each usable stay that begins in the horizon, numbered in the order of the log."""
    stays = stays.assign(
        energy_kwh=_energy_kwh(table, settings), ev_id=[f"stay{i + 1}" for i in range(len(stays))]
    )
    for name in ("charge_kw", "capacity_kwh"):
        if (position := table.find(name)) is not None:
            values = quantity(table, position, name.split("_")[1], required=False)
            stays[name] = np.where(
                values > 0, values, settings.capacity_kwh if name == "capacity_kwh" else np.nan
            )
    if (position := table.find("node")) is not None:
        stays["node"] = table.text(position)
    stays = with_chargers(table, stays).assign(car=_cars(table, stays))
    doubt_the_rest(table)
    table.tell(notes)
    stays = _usable(table, stays, settings, horizon, notes)
    if count := asked_size(settings, feeder):
        check_size(count, horizon)
        # Every stay is drawn once before any is drawn again.
        laps, drawn = np.divmod(np.arange(count), len(stays))
        stays = stays.iloc[np.random.default_rng([settings.seed, 2]).permutation(len(stays))[drawn]].copy()
        stays["ev_id"] = [
            f"{name}-{lap + 1}" if lap else name for name, lap in zip(stays["ev_id"], laps, strict=True)
        ]
        stays["car"] += laps * len(table)
        notes.read.append(f"The log's stays were resampled to {count:,} EVs with seed {settings.seed}.")
    check_size(len(stays), horizon)
    if "node" not in stays:
        stays = placed(feeder, stays, settings, pd.factorize(stays["car"])[0])
        notes.read.append(f"The EVs were placed on customers at random with seed {settings.seed}.")
    stays["energy_kwh"] = np.minimum(stays["energy_kwh"], deliverable_kwh(stays, settings, horizon))
    return with_batteries(stays.reset_index(drop=True), settings, notes)


def _cars(table: Table, stays: pd.DataFrame) -> np.ndarray:
    """A number for each stay's car. Stays that share a name are one car's, unless any of them overlap."""
    for position in (table.find(x, lambda i: -i) for x in ("ev_id", "driver")):
        if position is None or not table.cells[position].duplicated().any():
            continue
        names = table.cells[position].where(table.cells[position] != "", stays["ev_id"])
        ordered = stays.assign(name=names).sort_values("arrival")
        overlapping = ordered["name"][ordered["arrival"] < ordered.groupby("name")["departure"].shift()]
        table.how.append(f"stays with the same {table.header[position]!r} are at one node")
        return np.asarray(pd.factorize(names.where(~names.isin(overlapping), stays["ev_id"] + "\0"))[0])
    return np.arange(len(stays))


def _energy_kwh(table: Table, settings: FleetSettings) -> np.ndarray:
    """From a column of energy, or from a meter's readings at both ends."""
    meter = [table.find(x) for x in ("meter_start", "meter_stop")] if table.find("energy") is None else [None]
    if None in meter:
        return _in_kwh(table, table.column("energy"), settings, 0.0)
    start, stop = table.column("meter_start"), table.column("meter_stop")
    if stated_unit(table.header[start]) != stated_unit(table.header[stop]):
        raise table.error(f"{table.header[start]!r} and {table.header[stop]!r} must state the same unit.")
    return _in_kwh(table, stop, settings, measured(table, start, required=False)[0])


def _in_kwh(table: Table, position: int, settings: FleetSettings, less: np.ndarray | float) -> np.ndarray:
    (values, beside), unit = measured(table, position, required=False), settings.energy_unit
    values = values - less
    if not unit or len(set(beside) - {""}) > 1:
        values, unit = in_one_unit(table, table.header[position], values, beside)  # type: ignore[assignment]
        unit = unit or strange_unit(table.header[position])  # type: ignore[assignment]
    typical = float(np.median(values[values > 0])) if (values > 0).any() else 0.0
    if (unit is None and typical > _PLAUSIBLE_KWH) or not re.fullmatch("[kmg]?wh", unit or "wh"):
        advice = table.advice("energy_unit", '"kwh", "wh" or "mwh"')
        raise table.error(
            f"{table.header[position]} states no unit of energy that is known, and is typically "
            f"{typical:g}. {advice}"
        )
    table.facts.update(unit=spelt(unit or "kwh"), values=f"{first_few(values * to_kilo(unit or 'kwh'))} kWh")
    table.how.append(f"a charging log, with energy in {table.facts['unit']}")
    return values * to_kilo(unit or "kwh")


def _usable(
    table: Table, stays: pd.DataFrame, settings: FleetSettings, horizon: Horizon, notes: Notes
) -> pd.DataFrame:
    start, end = horizon.edges[[0, -1]]
    arrival, departure, logged_kwh = stays["arrival"], stays["departure"], stays["energy_kwh"]
    arriving, earlier = (arrival >= start) & (arrival < end), (arrival < start) & (departure > start)
    most_kwh = deliverable_kwh(stays, settings, horizon)
    dropped = {
        "no_arrival": arrival.isna(),
        "outside_the_horizon": ~arriving & ~earlier,
        "began_before_the_horizon": earlier & (settings.earlier_arrivals == "drop"),
        "no_departure": departure.isna(),
        "departure_not_after_arrival": departure <= arrival,
        "no_energy": ~(logged_kwh > 0),
        "no_whole_step": most_kwh <= 0,
    }
    counts: dict[str, float] = {}
    kept = pd.Series(True, stays.index)
    for reason, rows in dropped.items():
        counts[f"dropped_{reason}"], kept = int((kept & rows).sum()), kept & ~rows
    asked_kwh = logged_kwh.where(~earlier, logged_kwh * (departure - start) / (departure - arrival))
    clipped = {
        "began_before_the_horizon": earlier,
        "ends_after_the_horizon": departure > end,
        "energy_beyond_its_whole_steps": asked_kwh > most_kwh,
    }
    counts |= {f"clipped_{reason}": int((kept & rows).sum()) for reason, rows in clipped.items()}
    fates = "; ".join(
        f"{n:,} {reason.replace('_', ' (', 1).replace('_', ' ')})" for reason, n in counts.items() if n
    )
    if not kept.any():
        advice = "Set horizon.start, or shorten horizon.step_minutes."
        if arrival.notna().any() and not arriving.any():
            advice = shift_advice(table, horizon, *horizon.wall(np.array([arrival.min(), arrival.max()])))
        logged = (
            f"Its arrivals run from {horizon.span(arrival.to_numpy())}. " if arrival.notna().any() else ""
        )
        raise table.error(f"no stay is usable from {horizon.span()}: {fates}. {logged}{advice}")
    stays = stays.assign(
        arrival=arrival.clip(lower=start),
        departure=departure.clip(upper=end),
        energy_kwh=np.minimum(asked_kwh, most_kwh),
    )[kept]
    totals = {
        "rows": len(kept),
        "arrivals": int(arriving.sum()),
        "arrivals_kwh": round(float(logged_kwh[arriving].sum()), 6),
        "kept": len(stays),
        "kept_kwh": round(float(stays["energy_kwh"].sum()), 6),
    }
    notes.log.update(totals | counts)
    lost_kwh = logged_kwh[(arriving | earlier) & (logged_kwh > 0)].sum() - totals["kept_kwh"]
    if lost_kwh > 1e-3:
        notes.warnings.append(
            f"{table.path.name}: {lost_kwh:,.2f} kWh of the stays that touch the horizon are dropped or "
            "clipped. charging_log in summary.json counts them by cause."
        )
    if squeezed := counts["clipped_ends_after_the_horizon"]:
        notes.warnings.append(
            f"{table.path.name}: {squeezed:,} stays end after the horizon, and must take their energy "
            "within it. Raise horizon.steps to give them their whole stay."
        )
    notes.read.append(
        "Of the log's {rows:,} rows, {arrivals:,} stays arrive in the horizon, with {arrivals_kwh:,.2f} kWh. "
        "{kept:,} are kept, with {kept_kwh:,.2f} kWh".format(**totals)
        + (f": {fates}." if fates else ".")
    )
    return stays
