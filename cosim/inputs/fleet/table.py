"""The fleet as one checked table, from a fleet file, a charging log, or the generator."""

import hashlib

import numpy as np
import pandas as pd

from controllers.problem.evs import Fleet
from cosim.errors import InputError, all_at_once
from cosim.inputs.fleet.chargers import phases_at, placed, rated_kw, with_chargers
from cosim.inputs.fleet.logs import fleet_from_log
from cosim.inputs.fleet.stays import doubt_the_rest, read_stays
from cosim.inputs.fleet.synthetic import check_size, generated_fleet
from cosim.inputs.notes import Notes, first_few
from cosim.inputs.tables.numbers import measured, numbers, quantity
from cosim.inputs.tables.reader import read_table
from cosim.inputs.tables.table import Table
from cosim.inputs.tables.units import stated_unit
from cosim.inputs.tables.words import COLUMNS, says, speaks_of
from cosim.inputs.time.horizon import Horizon, shift_advice
from cosim.scenario.model import FleetSettings
from feeders.model import Feeder

_FIGURES = [
    "capacity_kwh",
    "initial_kwh",
    "target_kwh",
    "min_kwh",
    "max_kwh",
    "charge_kw",
    "discharge_kw",
    "inverter_kva",
]
_EFFICIENCIES = ["charge_efficiency", "discharge_efficiency"]
_ROUNDING_KWH = 1e-6


def read_fleet(
    settings: FleetSettings, feeder: Feeder | None, horizon: Horizon, notes: Notes
) -> pd.DataFrame:
    """One row for each EV, with the columns of `fleet.csv`. Arrival and departure are instants.

    Without a feeder, EVs that have no node get none.
    """
    if settings.file:
        table = read_table(settings, "fleet", COLUMNS["fleet"])
        if not len(table):
            raise table.error("it has a header but no rows.")
        is_log = _is_log(table)
        table, stays = read_stays(table, horizon, required=not is_log)
        fleet = (fleet_from_log if is_log else _from_table)(table, stays, settings, feeder, horizon, notes)
    else:
        fleet = generated_fleet(settings, feeder, horizon, notes)
    columns = {
        x: fleet[x].to_numpy() for x in ("ev_id", "node", "arrival", "departure", *_FIGURES, *_EFFICIENCIES)
    }
    columns["discharge_kw"] = columns["discharge_kw"] * settings.discharge
    phases, amps = (np.asarray(fleet.get(x, np.nan), float) for x in ("phases", "min_current_a"))
    columns["phases"] = np.where(
        columns["node"] == "", np.nan_to_num(phases, nan=1), phases_at(fleet["node"])
    ).astype(int)
    return pd.DataFrame(columns | {"min_current_a": np.nan_to_num(amps, nan=settings.min_current_a)})


def _is_log(table: Table) -> bool:
    """Whether it gives each stay's energy, and not its battery's charge.

    A log may note the latter in percent.
    """
    charge = [
        i for i in range(len(table.header)) if table.means(i, "initial_kwh") or table.means(i, "target_kwh")
    ]
    if {"initial_kwh", "target_kwh"} & set(table.settings.columns or {}):
        return False
    return not charge or (
        all(speaks_of(table.header[i], "soc") for i in charge) and table.find("energy") is not None
    )


def _charge_kwh(table: Table, position: int, capacity_kwh: pd.Series) -> np.ndarray:
    """A charge in kWh, or a state of charge in percent or as a share of the capacity."""
    header, (values, beside) = table.header[position], measured(table, position, beside_only=True)
    percent = "%" in header or "%" in beside or says(header, "pct|percent")
    if not percent and (stated_unit(f"{header} {beside[0]}") or not speaks_of(header, "soc")):
        return quantity(table, position, "kwh")
    if not percent:
        percent = values.max() > 1
        table.doubts.append(
            f"{header!r} is taken as {'a percentage' if percent else 'a share'} of the capacity."
        )
    if table.find("capacity_kwh") is None:
        table.doubts.append(f"it has no capacity_kwh, so {header!r} is of fleet.capacity_kwh.")
    return np.asarray(values * capacity_kwh / (100 if percent else 1))


def _from_table(
    table: Table,
    fleet: pd.DataFrame,
    settings: FleetSettings,
    feeder: Feeder | None,
    horizon: Horizon,
    notes: Notes,
) -> pd.DataFrame:
    if settings.count or settings.share:
        raise table.error(
            "it lists the EVs, so fleet.count and fleet.share cannot apply. Remove them, or fleet.file."
        )
    check_size(len(table), horizon)

    def fill(name: str, default: object, described: str = "") -> None:
        position = table.find(name) if described else table.column(name)
        if position is None:
            table.refuse_near_miss(name)
            if name not in _EFFICIENCIES or default != 1:
                table.how.append(f"no {name}, so {described}")
            fleet[name] = default
        elif name in _FIGURES[1:5]:
            fleet[name] = _charge_kwh(table, position, fleet["capacity_kwh"])
        elif name in _FIGURES:
            fleet[name] = quantity(table, position, name.rsplit("_", 1)[1])
        elif name in _EFFICIENCIES:
            values = numbers(table, position, required=False)
            fleet[name] = np.where(np.isnan(values), np.array(default), values)
        else:
            fleet[name] = table.text(position)

    fill("ev_id", [f"ev{i + 1}" for i in range(len(table))], "numbered")
    fill("node", "", "placed at random")
    fleet = with_chargers(table, fleet)
    if table.find("node") is None:
        fleet = placed(feeder, fleet, settings, np.arange(len(table)))
    stated = table.find("max_kwh")
    in_kwh = (
        stated is not None and "%" not in table.header[stated] and not speaks_of(table.header[stated], "soc")
    )
    fill(
        "capacity_kwh",
        quantity(table, stated or 0, "kwh") if in_kwh else settings.capacity_kwh,
        "fleet.capacity_kwh or max_kwh",
    )
    fill("initial_kwh", None)
    fill("target_kwh", None)
    fill("min_kwh", 0.0, "0")
    fill("max_kwh", fleet["capacity_kwh"], "the capacity")
    fill("charge_kw", rated_kw(fleet, settings), f"{settings.charge_kw:g}")
    fill("discharge_kw", fleet["charge_kw"], "as charge_kw")
    fill("inverter_kva", fleet[["charge_kw", "discharge_kw"]].max(axis=1), "the larger rate")
    for name in _EFFICIENCIES:
        fill(name, getattr(settings, name), f"{getattr(settings, name):g}")
    _check(table, fleet, horizon)
    table.facts.update(unit="kWh and kW", values=f"targets of {first_few(fleet['target_kwh'])} kWh")
    doubt_the_rest(table)
    table.tell(notes)
    return fleet


def _check(table: Table, fleet: pd.DataFrame, horizon: Horizon) -> None:
    if fleet["departure"].max() <= horizon.edges[0] or fleet["arrival"].min() >= horizon.edges[-1]:
        stays = horizon.span(fleet[["arrival", "departure"]].to_numpy())
        advice = shift_advice(
            table, horizon, *horizon.wall(np.array([fleet["arrival"].min(), fleet["departure"].max()]))
        )
        raise table.error(f"its stays run from {stays}, but the horizon from {horizon.span()}. {advice}")
    first, end = horizon.whole_steps(fleet["arrival"].to_numpy(), fleet["departure"].to_numpy())
    ev = fleet.assign(steps=end - first, need=fleet["target_kwh"] - fleet["initial_kwh"])
    ev["most"] = (
        ev["steps"]
        * horizon.step_hours
        * ev[["charge_kw", "inverter_kva"]].min(axis=1)
        * ev["charge_efficiency"]
    )
    rules = {
        "has no ev_id. Give it one": ev["ev_id"] == "",
        "has the ev_id of an earlier row. Give each stay its own": ev["ev_id"].duplicated(),
        "does not depart after it arrives. Check the dates": ev["departure"] <= ev["arrival"],
        "has a negative figure. Write all as positive numbers, discharge_kw too": (ev[_FIGURES] < 0).any(
            axis=1
        ),
        "has a figure over a million. Check its unit": (ev[_FIGURES] > 1e6).any(axis=1),
        "needs an inverter_kva above 0": ev["inverter_kva"] == 0,
        "needs efficiencies above 0 and at most 1, as in 0.92": ~(
            ev[_EFFICIENCIES].gt(0) & ev[_EFFICIENCIES].le(1)
        ).all(axis=1),
        "has max_kwh {max_kwh:g} above capacity_kwh {capacity_kwh:g}. Lower it": ev["max_kwh"]
        > ev["capacity_kwh"],
        "has initial_kwh {initial_kwh:g} outside min_kwh {min_kwh:g} to max_kwh {max_kwh:g}. Widen them": ~ev[
            "initial_kwh"
        ].between(ev["min_kwh"], ev["max_kwh"]),
        "has target_kwh {target_kwh:g} above max_kwh {max_kwh:g}. Lower it": ev["target_kwh"] > ev["max_kwh"],
        "cannot reach its target: it needs {need:.6g} kWh, but its {steps} whole steps in "
        "the horizon give at most "
        "{most:.6g}. Lower target_kwh, or lengthen the stay or the horizon": ev["need"]
        > ev["most"] + _ROUNDING_KWH,
    }
    broken = pd.DataFrame(rules)
    first_broken = broken.idxmax(axis=1)[broken.any(axis=1)]
    all_at_once(
        [
            table.fault(f"EV {ev.at[line, 'ev_id']} {rule.format(**ev.loc[line])}.", line)
            for line, rule in first_broken.items()
        ]
    )


def as_arrays(fleet: pd.DataFrame, horizon: Horizon, settings: FleetSettings) -> Fleet:
    """The fleet as the controllers take it."""
    first, end = horizon.whole_steps(fleet["arrival"].to_numpy(), fleet["departure"].to_numpy())
    figures = {name: fleet[name].to_numpy(float, copy=True) for name in _FIGURES[1:] + _EFFICIENCIES}
    rate_kw = np.minimum(figures["charge_kw"], figures["inverter_kva"]) * figures["charge_efficiency"]
    # A target that needs the full rate may lie a rounding error beyond it.
    figures["target_kwh"] = np.minimum(
        figures["target_kwh"], figures["initial_kwh"] + (end - first) * horizon.step_hours * rate_kw
    )
    min_kw = (
        fleet["min_current_a"].to_numpy(float) * fleet["phases"].to_numpy() * settings.charger_volts / 1000
    )
    if len(
        wrong := np.flatnonzero(
            (min_kw < 0) | ((min_kw > figures["charge_kw"] + 1e-9) & (figures["charge_kw"] > 0))
        )
    ):
        raise InputError(
            f"EV {fleet['ev_id'].iloc[wrong[0]]}: min_current_a gives {min_kw[wrong[0]]:g} kW, which must "
            f"lie between 0 and its charge_kw of {figures['charge_kw'][wrong[0]]:g}."
        )
    stagger = np.array(
        [int.from_bytes(hashlib.sha256(x.encode()).digest()[:4]) / 2**32 for x in fleet["ev_id"]]
    )
    return Fleet(
        first, end, reactive=np.full(len(fleet), settings.reactive), min_kw=min_kw, stagger=stagger, **figures
    )
