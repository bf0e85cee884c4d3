"""What is made up where the user has no data: whole fleets, batteries, and places on the feeder.

Every draw is made EV by EV, so that a larger fleet with the same seed contains the smaller one.
"""

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.inputs.fleet.chargers import customers_of, placed, rated_kw
from cosim.inputs.notes import Notes
from cosim.inputs.time.dates import DAY
from cosim.inputs.time.horizon import Horizon, minute_of_day
from cosim.scenario.model import MAX_EV_STEPS, MAX_EVS, FleetSettings
from feeders.model import Feeder

DEFAULT_SHARE = 0.5
_WIDEST = 2.5  # standard deviations of a generated time
_EMPTY, _FULL = 0.2, 0.85  # the part of a battery that is used
_INVERTER_PER_KW = 7.4 / 7


def asked_size(
    settings: FleetSettings, feeder: Feeder | None, default_share: float | None = None
) -> int | None:
    """The number of EVs that `count` or `share` asks for."""
    share = settings.share or default_share
    return settings.count or (max(1, int(share * len(customers_of(feeder)) + 0.5)) if share else None)


def check_size(count: int, horizon: Horizon) -> None:
    """Refuse a fleet that is too large, before any work is done on it."""
    if count > MAX_EVS or count * horizon.steps > MAX_EV_STEPS:
        raise InputError(
            f"{count:,} EVs over {horizon.steps:,} steps is over the limit of {MAX_EVS:,} "
            f"EVs or {MAX_EV_STEPS:,} EV-steps. Lower fleet.count or horizon.steps."
        )


def deliverable_kwh(stays: pd.DataFrame, settings: FleetSettings, horizon: Horizon) -> np.ndarray:
    """What each charger can draw in the whole steps of its stay."""
    first, end = horizon.whole_steps(stays["arrival"].to_numpy(), stays["departure"].to_numpy())
    return (end - first) * horizon.step_hours * rated_kw(stays, settings)


def with_batteries(stays: pd.DataFrame, settings: FleetSettings, notes: Notes) -> pd.DataFrame:
    """Complete stays that have `energy_kwh` from the grid: each EV arrives that far short of full."""
    stored_kwh = stays["energy_kwh"].to_numpy() * settings.charge_efficiency
    stated_kwh = np.asarray(stays.get("capacity_kwh", settings.capacity_kwh))
    capacity_kwh = np.maximum(stated_kwh, np.ceil(stored_kwh / (_FULL - _EMPTY)))
    charge_kw, full_kwh = rated_kw(stays, settings), (_FULL * capacity_kwh).round(6)
    enlarged = int((capacity_kwh > stated_kwh).sum())
    notes.read.append(
        f"Batteries are used from {_EMPTY:.0%} to {_FULL:.0%} and must leave at "
        f"{_FULL:.0%}. Where no column says "
        f"otherwise they hold {settings.capacity_kwh:g} kWh and charge at {settings.charge_kw:g} kW"
        + (f"; {enlarged} were enlarged to take their energy." if enlarged else ".")
    )
    batteries = {
        "capacity_kwh": capacity_kwh,
        "initial_kwh": full_kwh - stored_kwh,
        "target_kwh": full_kwh,
        "min_kwh": np.minimum((_EMPTY * capacity_kwh).round(6), full_kwh - stored_kwh),
        "max_kwh": full_kwh,
        "charge_kw": charge_kw,
        "discharge_kw": charge_kw,
        "inverter_kva": np.round(_INVERTER_PER_KW * charge_kw, 6),
        "charge_efficiency": settings.charge_efficiency,
        "discharge_efficiency": settings.discharge_efficiency,
    }
    return pd.DataFrame({k: np.asarray(x) for k, x in {**stays, **batteries}.items()}, stays.index)


def generated_fleet(
    settings: FleetSettings, feeder: Feeder | None, horizon: Horizon, notes: Notes
) -> pd.DataFrame:
    """A stay for each EV on the first night that the horizon covers best, or with `daily` on every night."""
    from scipy.special import ndtr, ndtri

    count = asked_size(settings, feeder, DEFAULT_SHARE) or 0
    arrive, leave = (60 * minute_of_day(x) for x in (settings.arrival, settings.departure))
    length, (start, end) = (leave - arrive - 1) % DAY + 1, horizon.edges[[0, -1]]
    wait = (arrive - horizon.wall(horizon.edges[:1])[0]) % DAY
    days = np.array([0, -1, *range(1, int((end - start) // DAY) + 1 if settings.daily else 1)])
    nights = start + wait + DAY * days
    overlap = np.minimum(nights + length, end) - np.maximum(nights, start)
    if overlap.max() < 3600 * horizon.step_hours:
        raise InputError(
            f"EVs that stay from {settings.arrival} to {settings.departure} have no whole step in the "
            f"horizon, {horizon.span()}. Set fleet.arrival and fleet.departure, or the horizon."
        )
    main = int(overlap[:2].argmax())
    chosen = [
        i
        for i in np.argsort(days)
        if i == main or (settings.daily and overlap[i] >= 3600 * horizon.step_hours)
    ]
    check_size(count * len(chosen), horizon)
    if settings.daily:  # by the clock, which may change
        nights -= (horizon.wall(nights) - arrive + DAY / 2) % DAY - DAY / 2
    streams = [[settings.seed, 0, *[int(days[i]) + 2] * bool(i != main)] for i in chosen]
    draws = np.array([np.random.default_rng(x).random((count, 3)) for x in streams])
    normal = ndtri(ndtr(-_WIDEST) + draws[..., :2] * (ndtr(_WIDEST) - ndtr(-_WIDEST)))
    times = nights[chosen, None, None] + 60 * np.round(60 * settings.spread_hours * normal) + (0, length)
    arrival = np.maximum.accumulate(np.clip(times[..., 0], start, horizon.edges[-2]))
    departure = np.maximum(
        np.minimum(times[..., 1], np.vstack([arrival[1:], np.full(count, end)])), arrival + 60
    )
    stays = pd.DataFrame({"arrival": arrival.ravel(), "departure": departure.ravel()})
    stays = placed(feeder, stays, settings, np.tile(np.arange(count), len(chosen)))
    need_kwh = np.round(settings.energy_kwh * (0.5 + draws[..., 2].ravel()), 2)
    stays["energy_kwh"] = np.minimum(need_kwh, deliverable_kwh(stays, settings, horizon))
    short = int((stays["energy_kwh"] < need_kwh).sum())
    notes.read.append(
        f"Generated {count:,} EVs at {len(customers_of(feeder)):,} customers with seed {settings.seed}: "
        + (f"{len(chosen)} stays each, every one counted as an EV" if len(chosen) > 1 else "one stay each")
        + f", from about {settings.arrival} to about {settings.departure}, needing about "
        f"{settings.energy_kwh:g} kWh"
        + (f"; {short} stays are too short for that and need less." if short else ".")
    )
    stays["ev_id"] = [
        f"ev{i + 1}" + f"-day{day + 1}" * (len(chosen) > 1)
        for day in range(len(chosen))
        for i in range(count)
    ]
    return with_batteries(stays, settings, notes)
