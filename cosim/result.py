"""The result of a run, and its folder."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from pydantic import ValidationError

from cosim.errors import InputError
from cosim.outputs import folders
from cosim.outputs.spreadsheet import as_csv, unguarded
from validation.report import evidence
from validation.summary import EVERYTHING_SENT, FORMAT_VERSION, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT = "report.html"
_TABLES = ("schedule", "voltages", "iterations", "fleet", "violations")
_LATER_TABLES = ("bills", "overloads", "shadow_prices")  # which earlier releases did not write
_TEXT_COLUMNS = ("kind", "place", "ev_id", "node", "point", "time", "arrival", "departure", "cause")
_COUNT_COLUMNS = (
    "phases",
    "step",
    "round",
    "iteration",
    "broadcasts",
    "bytes",
    "messages",
    "rows",
    *EVERYTHING_SENT,
)


@dataclass(frozen=True, eq=False)
class Result:
    """A verdict with its evidence. Each table has the columns of the CSV file of its name."""

    summary: Summary
    schedule: pd.DataFrame
    voltages: pd.DataFrame
    iterations: pd.DataFrame
    fleet: pd.DataFrame
    violations: pd.DataFrame
    _documents: Callable[[], dict[str, bytes]] = field(repr=False)
    _stored: bool = field(default=False, repr=False)  # saving it again adds no field that it lacked
    bills: pd.DataFrame | None = None
    overloads: pd.DataFrame | None = None
    shadow_prices: pd.DataFrame | None = None

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<Result: {summary.verdict}, {summary.controller}, {summary.ev_count} EVs, objective "
            f"{summary.objective:.6g}>"
        )

    def _repr_html_(self) -> str:
        """What a notebook shows: the verdict and the main findings."""
        from validation.report.page import notebook_summary

        return notebook_summary(self.summary)

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by name, as matplotlib objects."""
        from validation.report import figure_list

        return figure_list.figures(self.summary, _evidence(self._documents()), self.iterations)

    def save(self, folder: str | os.PathLike[str], report: bool = True) -> Path:
        """Write the run folder whole, replacing only an earlier run. Returns the report's path.

        Without `report`, no page or figure is drawn. Saving the loaded folder again draws them.
        """
        folders.check_replaceable(Path(folder))
        folders.write_whole(Path(folder), run_files(self, report))
        return Path(folder) / REPORT


def run_files(
    result: Result, report: bool = True, figure_workers: Executor | None = None
) -> dict[str, bytes]:
    """The run folder's content, by relative path."""
    frames = {name: getattr(result, name) for name in (*_TABLES, *_LATER_TABLES)}
    tables = {f"{name}.csv": as_csv(x) for name, x in frames.items() if x is not None}
    summary = result.summary.model_dump_json(indent=2, exclude_unset=result._stored)
    files = {"summary.json": summary.encode() + b"\n", **tables, **result._documents()}
    if report and REPORT not in files and evidence.FILE in files:  # the first release kept no evidence
        files |= report_of(result.summary, result.iterations, files, figure_workers)
    return files


def report_of(
    summary: Summary,
    iterations: pd.DataFrame,
    files: dict[str, bytes],
    figure_workers: Executor | None = None,
) -> dict[str, bytes]:
    """The page and its figures, from a run folder's files."""
    from validation.report import page

    return page.report_files(summary, _evidence(files), iterations, figure_workers)


def _evidence(files: dict[str, bytes]) -> evidence.Evidence:
    try:
        return evidence.Evidence.from_bytes(files[evidence.FILE])
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"The run folder's {evidence.FILE} is missing or damaged. Run the scenario again."
        ) from error


def draw_report(folder: Path) -> Path:
    """Add the report to a run folder that has none. Returns its path."""
    if not (folder / REPORT).is_file():
        result = load_result(folder)
        folders.add(folder, report_of(result.summary, result.iterations, result._documents()))
    else:
        load_summary(folder)
    return folder / REPORT


def load_summary(folder: Path) -> Summary:
    """A run folder's `summary.json`."""
    path = folder / "summary.json"
    try:
        content = json.loads(path.read_bytes())
        if (version := content["format_version"]) != FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {version}; this release reads {FORMAT_VERSION}. Upgrade."
            )
        return Summary.model_validate(content)
    except OSError as error:
        raise InputError(
            f"{folder} is not a run folder: summary.json cannot be read ({error.strerror})."
        ) from error
    except ValidationError as error:
        place = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(
            f"{path} is damaged: {place} is missing or wrong. Run the scenario again."
        ) from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not a run's summary. Run the scenario again.") from error


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open a run folder. The feeder and the other inputs are not needed."""
    folder = Path(folder)
    summary, files = load_summary(folder), folders.read_whole(folder)
    tables = {name: _table(folder / f"{name}.csv", files.pop(f"{name}.csv", b"")) for name in _TABLES}
    steps, said = len(tables["voltages"]) // summary.voltage.points, summary.voltage
    rows = {"voltages": steps * said.points, "schedule": steps * summary.ev_count, "fleet": summary.ev_count}
    rows |= {
        "iterations": summary.communication.iterations or 0,
        "violations": said.caused + said.worsened + said.existing,
    }
    for name, count in rows.items():
        if len(tables[name]) != count:
            raise InputError(
                f"{folder}: {name}.csv does not have the rows that the other files imply. "
                "Run the scenario again."
            )
    files.pop("summary.json", None)
    later = {
        x: _table(folder / f"{x}.csv", files.pop(f"{x}.csv")) for x in _LATER_TABLES if f"{x}.csv" in files
    }
    return Result(summary, **tables, _documents=files.copy, _stored=True, **later)


def _table(path: Path, content: bytes) -> pd.DataFrame:
    try:
        frame = pd.read_csv(io.BytesIO(content), dtype=str, keep_default_na=False)
        for name in frame:
            if name in _TEXT_COLUMNS:
                frame[name] = frame[name].map(unguarded)
            else:
                frame[name] = frame[name].replace("", "nan").astype(int if name in _COUNT_COLUMNS else float)
    except ValueError as error:
        raise InputError(f"{path} is missing or damaged ({error}). Run the scenario again.") from error
    return frame
