"""Run what a study's folder lacks, then write its table and its page."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from cosim.errors import InputError
from cosim.outputs import folders
from cosim.outputs.figure_workers import core_count
from cosim.outputs.spreadsheet import as_csv
from cosim.result import draw_report, load_summary
from cosim.studies.job import Job, Packer, perform
from cosim.studies.plan import Study, load_study
from cosim.studies.workers import pool_of
from validation.report import comparison
from validation.summary import Summary

_MARK = "study.txt"
_MARK_TEXT = b"Written by opendss-cosim. Run the study again with this folder as --out to resume it.\n"
_FINGERPRINT = "inputs.sha256"
_CAPACITY = "hosting_capacity.csv"


def run_study(
    source: str,
    out: Path,
    processes: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    reports: bool = True,
    on_notice: Callable[[str], None] = lambda text: None,
) -> tuple[pd.DataFrame, int]:
    """The study's table, and how many of its runs were there already."""
    study = load_study(source)
    _claim(out)
    results, jobs = _sorted_out(study, out / "runs", reports)
    reused = sum(isinstance(x, Summary) for x in results.values())
    on_progress(len(results), len(study.runs))
    with pool_of(processes or core_count(), scheduler, on_notice) as pool:
        for name, job in jobs.items():
            pool.submit(name, partial(perform, job))
        while len(pool):
            name, outcome = pool.next_outcome()
            if isinstance(outcome, str):
                results[name] = outcome
            else:
                folders.write_whole(
                    out / "runs" / name, outcome | {_FINGERPRINT: jobs[name].fingerprint.encode()}
                )
                results[name] = load_summary(out / "runs" / name)
            on_progress(len(results), len(study.runs))
    table = comparison.tidy([(run.name, run.labels, results[run.name]) for run in study.runs], reports)
    capacity = comparison.hosting_capacity(table, study.axes)
    files = {"study.csv": as_csv(table)}
    if reports:
        from validation.report.study_page import page_files

        files |= page_files(study.title, table, study.axes, capacity)
    else:  # an earlier page would show other runs
        for stale in ("report.html", "figures/comparison.png", "figures/comparison.pdf"):
            (out / stale).unlink(missing_ok=True)
    if capacity is not None:
        files[_CAPACITY] = as_csv(capacity)
    else:
        (out / _CAPACITY).unlink(missing_ok=True)
    for name, content in files.items():
        folders.write_file(out / name, content)
    return table, reused


def _claim(out: Path) -> None:
    """A study's folder is its own, so that it never overwrites other files."""
    if not (out / _MARK).is_file() or (out / _MARK).read_bytes() != _MARK_TEXT:
        if out.is_dir() and folders.is_whole(out):
            raise InputError(f"{out} holds a single run. Choose another folder for the study.")
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise InputError(f"{out} is not empty, and holds no earlier study. Choose another folder.")
    folders.write_file(out / _MARK, _MARK_TEXT)


def _sorted_out(study: Study, folder: Path, reports: bool) -> tuple[dict[str, Summary | str], dict[str, Job]]:
    """What is settled already, as a summary or a reason for failure, and what must be run."""
    results: dict[str, Summary | str] = {}
    jobs, packer = {}, Packer()
    for run in study.runs:
        try:
            job = packer.pack(run.scenario, reports)
            if stored := _stored(folder / run.name, job):
                results[run.name] = stored
                if reports:
                    draw_report(folder / run.name)
            else:
                folders.check_replaceable(folder / run.name)
                jobs[run.name] = job
        except InputError as error:
            results[run.name] = str(error)
    return results, jobs


def _stored(folder: Path, job: Job) -> Summary | None:
    try:
        current = (
            folders.is_whole(folder) and (folder / _FINGERPRINT).read_bytes() == job.fingerprint.encode()
        )
        return load_summary(folder) if current else None
    except (InputError, OSError):
        return None
