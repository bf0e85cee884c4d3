"""Larger scenarios, made in a scratch folder from the reference cases."""

import re
from pathlib import Path

import pandas as pd
import tomli_w

from feeders.opendss.loader import locate
from tests import data


def _written(tables: dict[str, dict[str, object]], folder: Path) -> str:
    (folder / "scenario.toml").write_text(tomli_w.dumps(tables))
    return str(folder / "scenario.toml")


def repeated(name: str, days: int, folder: Path) -> str:
    """The case with its prices and stays on each of some days. Its load file's days take turns."""
    tables = data.tables(name)
    tables["horizon"]["steps"] = 48 * days
    for table, columns in (("load", ["time"]), ("tariff", ["time"]), ("fleet", ["arrival", "departure"])):
        once = pd.read_csv(tables[table]["file"], parse_dates=columns)
        period = pd.Timedelta(days=len(once) // 48 if table == "load" else 1)
        copies = [once.assign(**{x: once[x] + i * period for x in columns}) for i in range(days)]
        if table == "fleet":
            copies = [x.assign(ev_id=x["ev_id"] + f"-{i + 1}") for i, x in enumerate(copies)]
        tables[table]["file"] = str(folder / f"{table}.csv")
        pd.concat(copies).to_csv(folder / f"{table}.csv", index=False)
    return _written(tables, folder)


def scaled(copies: int, folder: Path) -> str:
    """two-node-weak with its fleet and its load copied, on a line that is stronger by the same factor."""
    tables = data.tables("two-node-weak")
    script = Path(locate(str(tables["feeder"]["source"]))).read_text()
    script = re.sub(r"(?i)\b(length)=([\d.]+)", lambda x: f"{x[1]}={float(x[2]) / copies}", script)
    script = re.sub(
        r"(?i)\b(kw|kvar|mvasc[13]|normamps)=([\d.e]+)", lambda x: f"{x[1]}={float(x[2]) * copies}", script
    )
    (folder / "feeder.dss").write_text(script)
    once = pd.read_csv(tables["fleet"]["file"])
    pd.concat([once.assign(ev_id=once["ev_id"] + f"-{i}") for i in range(copies)]).to_csv(
        folder / "fleet.csv", index=False
    )
    tables["feeder"]["source"], tables["fleet"]["file"] = (
        str(folder / "feeder.dss"),
        str(folder / "fleet.csv"),
    )
    return _written(tables, folder)
