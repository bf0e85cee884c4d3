"""Each EV's charger: how many phases it has, its least current, and where it connects."""

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.inputs.tables.numbers import numbers
from cosim.inputs.tables.table import Table
from cosim.scenario.model import FleetSettings
from feeders import points
from feeders.model import LOW_VOLTAGE_V, Feeder

_HOUSEHOLD_A = 50  # a usual service fuse has 25 to 100 A, and a 7 kW charger draws 32
_PHASES = {1: r"(1|one|single|mono|ein)", 3: r"(3|three|tri|drei|drie)"}


def customers_of(feeder: Feeder | None) -> list[list[str]]:
    """Each customer's single-phase sockets."""
    if feeder is None:
        raise InputError(
            "fleet.share counts the feeder's customers, of which agents know nothing. List the EVs."
        )
    if not (found := points.customers(feeder)):
        raise InputError(
            "The feeder has no energised loads to place EVs at. Give a fleet file with a node column."
        )
    return found


def phases_at(nodes: pd.Series) -> np.ndarray:
    """3 for a bare bus or one with all three phases named, and otherwise 1."""
    return np.array([3 if x.strip() and {*(x.split(".")[1:] or "123")} >= {*"123"} else 1 for x in nodes])


def with_chargers(table: Table, stays: pd.DataFrame) -> pd.DataFrame:
    """With the table's `phases` and `min_current_a`, where it has them. An empty cell is NaN."""
    if (position := table.find("min_current_a")) is not None:
        stays = stays.assign(min_current_a=numbers(table, position, required=False))
    if (position := table.find("phases")) is None:
        return stays
    cells = table.cells[position]
    said = [cells.str.match(rf"(?i)\D*?{x}(?![\d,]|\.\d*[1-9])") for x in _PHASES.values()]
    phases = pd.Series(np.select(said, list(_PHASES), np.nan), cells.index)
    if len(wrong := cells[(phases.isna() | (said[0] & said[1])) & (cells != "")]):
        raise table.error(
            f"{table.header[position]} is {wrong.iloc[0]!r}, but a charger has 1 or 3.", wrong.index[0]
        )
    if "node" in stays and len(
        wrong := stays["node"][(stays["node"] != "") & (abs(phases - phases_at(stays["node"])) > 0)]
    ):
        raise table.error(
            f"node {wrong.iloc[0]!r} does not have its charger's phases. Write bus.1.2.3 for three, and "
            "bus.1 for one.",
            wrong.index[0],
        )
    return stays.assign(phases=phases)


def placed(
    feeder: Feeder | None, stays: pd.DataFrame, settings: FleetSettings, car: np.ndarray
) -> pd.DataFrame:
    """With a `node` for each stay.

    `car` numbers them from 0, and no customer gets a second before all have one.
    """
    if feeder is None:
        return stays.assign(node="")
    customers, rng = customers_of(feeder), np.random.default_rng([settings.seed, 1])
    order, turn = rng.permutation(len(customers)), rng.integers(0, 6, len(customers))
    laps, position = np.divmod(car, len(customers))
    home = order[position]
    nodes = [customers[i][(turn[i] + lap) % len(customers[i])] for lap, i in zip(laps, home, strict=True)]
    stated = np.asarray(stays.get("phases", np.full(len(car), np.nan)), float)
    drawn = np.random.default_rng([settings.seed, 3]).random(car.max() + 1)[car] < settings.three_phase_share
    if not (wanted := (stated == 3) | (drawn & np.isnan(stated))).any():
        return stays.assign(node=nodes)
    sockets = [points.three_phase_socket(feeder, x[0]) for x in customers]
    able = [i for i in order if sockets[i]]
    if (stated == 3).any() and not able:
        raise InputError("The fleet has three-phase chargers, but no customer's bus has three phases.")
    for n in np.flatnonzero(wanted):
        nodes[n] = (
            sockets[home[n]] or (sockets[able[car[n] % len(able)]] if stated[n] == 3 else "") or nodes[n]
        )
    return stays.assign(node=nodes)


def rated_kw(stays: pd.DataFrame, settings: FleetSettings) -> np.ndarray:
    """Each charger's rating: its own, or else the scenario's for its phases."""
    three = stays["phases"] == 3 if "phases" in stays else np.zeros(len(stays), bool)
    if settings.three_phase_share and "node" in stays:
        three |= phases_at(stays["node"]) == 3
    usual = np.where(three, settings.three_phase_kw, settings.charge_kw)
    own = np.asarray(stays.get("charge_kw", usual))
    return np.where(np.isnan(own), usual, own)


def oversized_chargers(fleet: pd.DataFrame, sites: points.Sites, site: np.ndarray) -> list[str]:
    """A warning, if single-phase chargers at low voltage draw more than a household's phase can carry."""
    legs = sites.share.tocsc()
    single, volts = np.diff(legs.indptr)[site] == 1, sites.legs.base_v[legs.indices[legs.indptr[:-1]]][site]
    amps = 1000 * fleet["charge_kw"].to_numpy() / volts * (single & (volts < LOW_VOLTAGE_V))
    return [
        f"{(amps > _HOUSEHOLD_A).sum():,} single-phase chargers draw far more than a household phase can "
        "carry: "
        f"{fleet['ev_id'].iloc[amps.argmax()]} draws {amps.max():.0f} A at {volts[amps.argmax()]:.0f} V. "
        "Give them three phases, with a column `phases` or fleet.three_phase_share."
    ] * bool(amps.max() > _HOUSEHOLD_A)
