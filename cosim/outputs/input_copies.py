"""The inputs that a run folder keeps, so that it runs again wherever it is sent."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.errors import public_errors
from cosim.inputs.notes import Notes
from cosim.inputs.tables.files import read_bytes
from cosim.inputs.time.horizon import Horizon
from cosim.outputs.spreadsheet import as_csv
from cosim.scenario.file import as_toml, input_files
from cosim.scenario.model import FleetSettings, LoadSettings, Scenario, TariffSettings
from feeders.opendss.loader import is_pandapower, portable_files

MAX_KEPT_BYTES = 50_000_000  # of one input
_ROW_BYTES = 80
_WHOLE_FLEET = {
    "reactive",
    "targets",
    "charger_volts",
    "voltage_guard",
}  # the keys that no column of `fleet.csv` holds
_NAMES = {
    "load.file": "load.csv",
    "forecast.load": "forecast.csv",
    "tariff.file": "prices.csv",
    "controller.graph": "links",
}


def kept_inputs(scenario: Scenario, recorded: Scenario, horizon: Horizon, notes: Notes) -> dict[str, bytes]:
    """`scenario.toml` and the files that it names. `recorded` has the user's paths, for what is too large."""
    tables, files, sums = recorded.model_dump(), dict[str, bytes](), list[str]()
    tables["fleet"] = FleetSettings(
        file="fleet.csv", **scenario.fleet.model_dump(include=_WHOLE_FLEET)
    ).model_dump()
    copies = {
        key: _copy(key, path, horizon, notes) for key, path in input_files(scenario) if key != "fleet.file"
    }
    if not all(copies.get(key, True) for key in ("load.file", "forecast.load")):  # one set of keys reads both
        copies |= {key: {} for key in ("load.file", "forecast.load") if key in copies}
    for (key, path), (_, known) in zip(input_files(scenario), input_files(recorded), strict=True):
        table, name = key.split(".")
        if own := copies.get(key):
            files, tables[table][name] = files | own, next(iter(own))
        elif key in copies:
            sums.append(f"{_checksum(key, path)}  {known}\n")
            notes.warnings.append(
                f"{key} is too large to keep in the run folder, or its forecast does not lie on the "
                "steps. The folder's "
                f"scenario.toml points at {known}, and inputs/checksums.txt has its SHA-256."
            )
    if copies.get("load.file") or copies.get("forecast.load"):
        own_keys = {"file", "scale", "measures", "assign", "seed"}
        tables["load"] = LoadSettings(decimal=".", **{k: tables["load"][k] for k in own_keys}).model_dump()
    if copies.get("tariff.file"):
        own_keys = {"file", "feed_in_price"}
        tables["tariff"] = TariffSettings(
            decimal=".", **{k: tables["tariff"][k] for k in own_keys}
        ).model_dump()
    files["scenario.toml"] = as_toml(Scenario.model_validate(tables)).encode()
    return files | ({"inputs/checksums.txt": "".join(sums).encode()} if sums else {})


def _copy(key: str, path: Path, horizon: Horizon, notes: Notes) -> dict[str, bytes]:
    """The files for one key, with the one that it names first. None at all if it cannot be kept."""
    if key == "feeder.source":
        with public_errors():
            content, data_files = portable_files(str(path))
        # Beside `replay.dss`, with which it shares its data files.
        files = {"feeder.json" if is_pandapower(str(path)) else "feeder.dss": content, **data_files}
    elif key == "controller.graph":
        files = {f"inputs/{_NAMES[key]}{path.suffix}": read_bytes(path)} if path.is_file() else {}
    else:
        table = _on_steps(notes.resolved[key], horizon)
        files = {} if table is None else {f"inputs/{_NAMES[key]}": as_csv(table)}
    return files if sum(map(len, files.values())) <= MAX_KEPT_BYTES else {}


def _on_steps(
    parts: list[tuple[np.ndarray, dict[str, dict[str, np.ndarray]]]], horizon: Horizon
) -> pd.DataFrame | None:
    """A row for each customer and step. A second part is the previous day's."""
    starts, first = np.unique(np.concatenate([edges[:-1] for edges, _ in parts]), return_index=True)
    step, series = horizon.edges[1] - horizon.edges[0], parts[0][1]
    overlapping = (np.diff(starts) < step).any() or any(list(x) != list(series) for _, x in parts)
    if overlapping or _ROW_BYTES * len(starts) * len(series) > MAX_KEPT_BYTES:
        return None
    columns = {
        name: np.tile(np.array(horizon.spelt(x), object), len(series))
        for name, x in (("start", starts), ("end", starts + step))
    }
    if list(series) != [""]:
        columns["customer"] = np.repeat(np.array(list(series), object), len(starts))
    for header in next(iter(series.values())):
        columns[header] = np.concatenate(
            [np.concatenate([x[who][header] for _, x in parts])[first] for who in series]
        )
    return pd.DataFrame(columns)


def _checksum(key: str, path: Path) -> str:
    """Of the file, or of a script with all that it reads."""
    content, data_files = (
        portable_files(str(path))
        if key == "feeder.source"
        else (path.read_bytes() if path.is_file() else b"", {})
    )
    return hashlib.sha256(b"".join([content, *data_files.values()])).hexdigest()
