"""A run's schedule as the payloads of OCPP's SetChargingProfile, one for each EV."""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import InputError
from cosim.inputs.fleet.chargers import phases_at
from cosim.result import Result
from cosim.scenario.file import load_scenario

VERSIONS = ("1.6", "2.0.1", "2.1")
_MAX_PERIODS = 1024  # from 2.0.1 on
_NOTHING_KW = 5e-5  # under half of the 0.1 W to which a limit is written
_SAFE_NAME = re.compile(
    r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))[a-z0-9_][\w.-]{0,99}(?<!\.)", re.IGNORECASE | re.ASCII
)


@dataclass(frozen=True)
class _Stay:
    """One EV's steps, in the unit of the profile."""

    start: pd.Timestamp
    step_seconds: int
    power: np.ndarray  # (steps, 2) real and reactive
    phases: int


def profiles(result: Result, folder: Path, version: str, unit: str) -> dict[str, bytes]:
    """By file name. A plan that the version cannot carry is refused."""
    if version not in VERSIONS or unit not in ("W", "A"):
        raise InputError(f"--ocpp is one of {', '.join(VERSIONS)}, and --unit is W or A.")
    scenario, fleet = load_scenario(folder / "scenario.toml"), result.fleet
    power_kw = result.schedule[["p_kw", "q_kvar"]].to_numpy().reshape(len(fleet), -1, 2)
    _refuse_what_cannot_be_sent(result, power_kw, version)
    starts = pd.to_datetime(result.schedule["time"].iloc[: power_kw.shape[1]], utc=True)
    step = pd.Timedelta(minutes=scenario.horizon.step_minutes)
    files = {}
    for n, (name, ev) in enumerate(zip(_file_names(list(fleet["ev_id"])), fleet.itertuples(), strict=True)):
        # From the step in which it arrives to the one in which it leaves, so that it never charges outside
        # its plan.
        inside = (starts + step > pd.Timestamp(ev.arrival)) & (starts < pd.Timestamp(ev.departure))
        steps = np.flatnonzero(inside.to_numpy() | power_kw[n].any(axis=1))
        own = slice(steps[0], steps[-1] + 1) if len(steps) else slice(0, 1)
        phases = getattr(ev, "phases", None) or int(phases_at(pd.Series([ev.node]))[0])
        power = 1000 * power_kw[n, own] / (1 if unit == "W" else scenario.fleet.charger_volts * phases)
        stay = _Stay(starts.iloc[own.start], int(step.total_seconds()), _in_tenths(power, unit), phases)
        files[name] = json.dumps(_payload(stay, n + 1, version, unit), indent=2).encode() + b"\n"
    return files


def _refuse_what_cannot_be_sent(result: Result, power_kw: np.ndarray, version: str) -> None:
    if pd.Timestamp(result.schedule["time"].iloc[0]).tzinfo is None:
        raise InputError(
            "The run has no time zone, and a charger needs one. Set horizon.timezone, and run it again."
        )
    uses = {
        "discharge": power_kw[..., 0].min() < -_NOTHING_KW,
        "reactive": abs(power_kw[..., 1]).max() > _NOTHING_KW,
    }
    if version != "2.1" and (used := [f"fleet.{name}" for name, is_used in uses.items() if is_used]):
        raise InputError(
            f"OCPP {version} can only limit charging, so it cannot carry this plan's discharge or "
            f"reactive power. Use --ocpp 2.1, or set {' and '.join(used)} to false and run it again."
        )


def _file_names(ev_ids: list[str]) -> list[str]:
    """A name that is not safe on every system, or that another has in other case, gets a digest of itself."""
    alike = pd.Series(ev_ids).str.casefold().duplicated(keep=False)
    return [
        f"{x}.json"
        if _SAFE_NAME.fullmatch(x) and not twice
        else f"{re.sub(r'[^A-Za-z0-9]+', '_', x)[:60]}-{hashlib.sha256(x.encode()).hexdigest()[:8]}.json"
        for x, twice in zip(ev_ids, alike, strict=True)
    ]


def _in_tenths(power: np.ndarray, unit: str) -> np.ndarray:
    """A tenth of an amp is 23 W, so there each step takes up what rounding left out before it."""
    if unit == "W":
        return np.asarray(power.round(1) + 0.0)
    return np.asarray(np.diff(np.cumsum(power, axis=0).round(1), axis=0, prepend=0).round(1) + 0.0)


def _payload(stay: _Stay, number: int, version: str, unit: str) -> dict[str, Any]:
    changes = np.flatnonzero(np.diff(stay.power, axis=0, prepend=np.nan).any(axis=1)).tolist()
    if version != "1.6" and len(changes) > _MAX_PERIODS:
        raise InputError(
            f"A profile has over {_MAX_PERIODS:,} periods, the limit of OCPP {version}. Use longer steps."
        )
    # A ceiling is enough for a plan that only charges.
    commanded = bool((stay.power[:, 0] < 0).any() or stay.power[:, 1].any())
    periods = []
    for i in changes:
        p, q = stay.power[i].tolist()
        figures = (
            {"operationMode": "CentralSetpoint", "setpoint": p, "setpointReactive": q}
            if commanded
            else {"limit": p}
        )
        periods.append({"startPeriod": i * stay.step_seconds, **figures, "numberPhases": stay.phases})
    seconds = len(stay.power) * stay.step_seconds
    start, end = (f"{stay.start + pd.Timedelta(seconds=x):%Y-%m-%dT%H:%M:%SZ}" for x in (0, seconds))
    schedule = {
        "startSchedule": start,
        "duration": seconds,
        "chargingRateUnit": unit,
        "chargingSchedulePeriod": periods,
    }
    profile = {
        "stackLevel": 0,
        "chargingProfilePurpose": "TxDefaultProfile",
        "chargingProfileKind": "Absolute",
        "validFrom": start,
        "validTo": end,
    }
    if version == "1.6":
        return {
            "connectorId": 1,
            "csChargingProfiles": {"chargingProfileId": number, **profile, "chargingSchedule": schedule},
        }
    return {
        "evseId": 1,
        "chargingProfile": {"id": number, **profile, "chargingSchedule": [{"id": number, **schedule}]},
    }
