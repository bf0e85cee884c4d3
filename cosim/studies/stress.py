"""A finished run's schedule, replayed on feeders that differ from its file in one way at a time."""

from collections.abc import Callable
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path

import pandas as pd

from controllers.schedule import Schedule
from cosim.errors import InputError
from cosim.outputs import folders
from cosim.outputs.spreadsheet import as_csv
from cosim.result import load_result
from cosim.scenario.file import load_scenario
from cosim.scenario.model import Scenario
from cosim.studies.job import Packer
from cosim.studies.trial import Trial, perform_trial
from cosim.studies.workers import Pool

ERRORS = {
    "impedance_scale": (0.9, 1.05, 1.15),
    "wrong_phases": (0.02, 0.05, 0.1),
    "source_offset_pu": (-0.01, -0.005, 0.005, 0.01),
    "uncontrolled_share": (0.05, 0.1, 0.2),
    "load_scale": (0.9, 1.1, 1.25),
}
"""Sizes that utilities' records and forecasts are known to be off by."""
_DRAWN = ("wrong_phases", "uncontrolled_share")  # the others are the same for every seed


def stress(
    run: Path, trials: int, out: Path, pool: Pool, on_progress: Callable[[str], None], report: bool
) -> pd.DataFrame:
    """Write the folder, and return the table of `stress.csv`."""
    result, packer = load_result(run), Packer()
    folders.refuse_a_run(out)
    scenario, shape = load_scenario(run / "scenario.toml"), (result.summary.ev_count, -1)
    schedule = Schedule(*(result.schedule[x].to_numpy().reshape(shape) for x in ("p_kw", "q_kvar")))
    cases = [
        (k, x, seed)
        for k, sizes in ERRORS.items()
        for x in sizes
        for seed in range(trials if k in _DRAWN else 1)
    ]
    for case in cases:
        pool.submit(case, partial(perform_trial, packer.pack(_with_error(scenario, *case)), schedule))
    found = {}
    while len(pool):
        case, trial = pool.next_outcome()
        found[case] = {"verdict": "error", "what": trial} if isinstance(trial, str) else asdict(trial)
        on_progress(f"{len(found)} of {len(cases)} replays")
    rows = [dict(zip(("key", "value", "seed"), x, strict=True)) | found[x] for x in cases]
    table = pd.DataFrame(rows, columns=["key", "value", "seed", *(x.name for x in fields(Trial))])
    if (table["verdict"] == "error").all():
        raise InputError(table["what"][0])
    files = {"stress.csv": as_csv(table)}
    if report:
        from validation.report.stress_page import page_files

        files |= page_files(result.summary, table, scenario.limits.margin_pu)
    folders.write_whole(out, files)
    return table


def _with_error(scenario: Scenario, key: str, value: float, seed: int) -> Scenario:
    """The schedule is made, so nothing is left of how it was planned."""
    tables = scenario.model_dump(exclude={"controller", "operation", "forecast", "mismatch"})
    if key == "load_scale":
        tables["load"]["scale"] *= value
    else:
        tables["mismatch"] = {key: value, "seed": seed}
    return Scenario.model_validate(tables)
