"""Run what a study's folder lacks, then write its table and its page."""

import os
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import pandas as pd

from cosim.errors import InputError
from cosim.outputs import folders
from cosim.outputs.figure_workers import core_count
from cosim.outputs.spreadsheet import as_csv
from cosim.plugins import Plugins
from cosim.result import draw_report, load_result, load_summary
from cosim.studies.job import Job, Packer, perform
from cosim.studies.plan import Study, load_study
from cosim.studies.workers import pool_of
from validation.report import comparison
from validation.summary import Summary

_FINGERPRINT = "inputs.sha256"
_CAPACITY = "hosting_capacity.csv"


def run_study(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str] = "out",
    jobs: int | None = None,
    scheduler: str | None = None,
    report: bool = True,
    plugins: Iterable[str | os.PathLike[str]] = (),
) -> pd.DataFrame:
    """Do what `cosim study` does, and return the table of `study.csv`."""
    notice = partial(warnings.warn, stacklevel=2)
    return run_grid(
        os.fspath(study),
        Path(out),
        jobs,
        scheduler,
        reports=report,
        on_notice=notice,
        plugins=Plugins.read(plugins),
    )[0]


def run_grid(
    source: str,
    out: Path,
    processes: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    reports: bool = True,
    on_notice: Callable[[str], None] = lambda text: None,
    plugins: Plugins | None = None,
) -> tuple[pd.DataFrame, int]:
    """The study's table, and how many of its runs were there already."""
    study = load_study(source)
    folders.claim(out, "study")
    results, jobs = _sorted_out(study, out / "runs", reports, plugins)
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

        own = _paper_files(study, results, out / "runs") if study.figures == "paper" else {}
        files |= own | page_files(study.title, table, study.axes, capacity, own)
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


def _sorted_out(
    study: Study, folder: Path, reports: bool, plugins: Plugins | None
) -> tuple[dict[str, Summary | str], dict[str, Job]]:
    """What is settled already, as a summary or a reason for failure, and what must be run."""
    results: dict[str, Summary | str] = {}
    jobs, packer = {}, Packer(plugins)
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


def _paper_files(study: Study, results: dict[str, Summary | str], folder: Path) -> dict[str, bytes]:
    from validation.report.evidence import FILE, Evidence
    from validation.report.paper import paper_files

    done = [x for x in study.runs if isinstance(results[x.name], Summary)]
    return paper_files(
        {
            (str(x.labels.get("base")), x.scenario.controller.name): (
                load_result(folder / x.name).voltages,
                Evidence.from_bytes((folder / x.name / FILE).read_bytes()),
            )
            for x in done
        }
    )
