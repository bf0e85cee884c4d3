"""The feeder's own demand in each step: from its shapes, a typical day, multipliers, or meter readings."""

from dataclasses import replace

import numpy as np

from cosim.inputs.notes import Notes
from cosim.inputs.series.meters import LOAD_COLUMNS, read_meters
from cosim.inputs.series.quantities import bare_name
from cosim.inputs.tables.reader import read_table
from cosim.inputs.tables.table import Table
from cosim.inputs.time.horizon import Horizon
from cosim.scenario.model import LoadSettings
from feeders.model import Feeder
from feeders.opendss.demand import Demand, Follows, nominal_kva, unchanged

_OF_NOMINAL, _OF_TRANSFORMERS = 10, 2  # a peak beyond so many times either is questioned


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
            np.where([x.fixed or x.generates for x in feeder.loads], Follows.SCRIPT, Follows.MULTIPLIER),
            day,
            day,
        )
    if settings.file:
        table = read_table(settings, "load", LOAD_COLUMNS)
        demand = _from_file(table, settings, feeder, horizon, demand, notes)
    elif any(load.shape for load in feeder.loads):
        notes.read.append("Loads follow the feeder's own load shapes.")
    else:
        notes.read.append("Loads follow a residential day that peaks at their nominal power at 19:00.")
    return replace(demand, scale=settings.scale)


def _from_file(
    table: Table, settings: LoadSettings, feeder: Feeder, horizon: Horizon, otherwise: Demand, notes: Notes
) -> Demand:
    table, series, multipliers = read_meters(table, horizon, {x.name.casefold() for x in feeder.loads})
    source = _assigned(table, settings, feeder, list(series))
    measures = "multiplier" if multipliers else settings.measures
    demand = _applied(table, feeder, np.array(list(series.values()))[source], measures, len(series))
    _question(table, feeder, demand, source >= 0, settings.scale, notes)
    table.tell(notes)
    headers = ["multiplier"] if multipliers else ["load (kW)", "solar (kW)"]
    notes.resolved["load.file"] = [
        (horizon.edges, {k: dict(zip(headers, x, strict=False)) for k, x in series.items()})
    ]
    p, q = (
        np.where(source[:, None] < 0, x, y) for x, y in ((otherwise.p, demand.p), (otherwise.q, demand.q))
    )
    return Demand(np.where(source < 0, otherwise.follows, demand.follows), p, q)


def _assigned(table: Table, settings: LoadSettings, feeder: Feeder, names: list[str]) -> np.ndarray:
    """(loads,): the series that each load follows, or −1 if it keeps its own."""
    loads = {load.name.casefold(): i for i, load in enumerate(feeder.loads)}
    found = [loads.get(name.casefold(), loads.get(bare_name(name))) for name in names]
    strangers = [name for name, i in zip(names, found, strict=True) if i is None]
    if settings.assign == "random" or (settings.assign is None and len(strangers) == len(names)):
        if len(names) > 1:
            table.how.append(f"dealt at random to {len(loads)} loads")
        rng = np.random.default_rng(settings.seed)
        dealt = rng.permutation(np.resize(rng.permutation(len(names)), len(feeder.loads)))
        return np.where([x.generates for x in feeder.loads], -1, dealt)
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


def _applied(table: Table, feeder: Feeder, series: np.ndarray, measures: str, count: int) -> Demand:
    """`series` is (loads, 2, T). Consumption keeps each load's power factor; generation has none."""
    drawn, made = series[:, 0], series[:, 1]
    nominal = nominal_kva(feeder)[:, None]
    measured, multiplied = (np.full(len(nominal), x) for x in (Follows.MEASUREMENT, Follows.MULTIPLIER))
    if measures == "customer":
        table.how.append("each load draws its series as measured")
        kvar_per_kw = np.divide(
            nominal.imag, nominal.real, out=np.zeros(nominal.shape), where=nominal.real != 0
        )
        return Demand(measured, drawn - made, drawn * kvar_per_kw)
    if measures == "feeder":
        if count > 1 or nominal.real.sum() <= 0:
            raise table.error(
                'load.measures = "feeder" needs one series, and loads with nominal power to share it by.'
            )
        table.how.append("shared among the loads by nominal power")
        share = nominal / nominal.real.clip(0).sum()
        return Demand(measured, share.real * (drawn - made), share.imag * drawn)
    if measures == "shape":
        table.how.append("scaled so that each load peaks at its nominal power")
        drawn, made = np.array([drawn, made]) / np.maximum(drawn.max(axis=1, keepdims=True), 1e-9)
    return Demand(multiplied, drawn - made, drawn)


def _question(
    table: Table, feeder: Feeder, demand: Demand, own: np.ndarray, scale: float, notes: Notes
) -> None:
    """Warn of a peak that the feeder can hardly have been built for."""
    nominal, measured = nominal_kva(feeder).real[own], (demand.follows == Follows.MEASUREMENT).all()
    peak = scale * float((demand.p[own] * (1 if measured else nominal[:, None])).sum(axis=0).max())
    usual, conductors = float(nominal.sum()), feeder.conductors
    ratings = dict(zip(conductors.element, conductors.element_rating.tolist(), strict=True))
    supply_kva = sum(kva for name, kva in ratings.items() if name.startswith("transformer."))
    overloads = usual <= supply_kva < peak / _OF_TRANSFORMERS
    if overloads or peak > _OF_NOMINAL * usual or (measured and 0 <= peak < usual / _OF_NOMINAL):
        notes.warnings.append(
            f"With {table.path.name} the feeder peaks at {peak:,.1f} kW, against a nominal {usual:,.1f} kW"
            + f" and {supply_kva:,.0f} kVA of transformers" * overloads
            + ". Check its unit and columns. If its series is not one load's power, "
            'set load.measures to "feeder" or "shape".'
        )
