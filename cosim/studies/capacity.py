"""Hosting capacity: the largest fleet that passes in a given share of seeded placements."""

import io
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import InputError, public_errors
from cosim.inputs.fleet.chargers import customers_of
from cosim.outputs import folders
from cosim.outputs.spreadsheet import as_csv, unguarded
from cosim.plugins import Plugins
from cosim.scenario.file import validated
from cosim.scenario.model import MAX_EVS, Scenario
from cosim.studies.job import Packer
from cosim.studies.trial import Trial, perform_trial
from cosim.studies.workers import Pool
from validation.report import capacity_table

_PER_CUSTOMER = 3  # EVs at the ceiling of the search, unless another is given
_COLUMNS = ["controller", "ev_count", "seed", *(x.name for x in fields(Trial)), "inputs"]
_TEXT = ("controller", "verdict", "limited_by", "where", "time", "what", "inputs")


@dataclass(frozen=True)
class Question:
    """What `cosim capacity` is asked."""

    scenario: Scenario
    controllers: list[str]
    trials: int
    confidence: float  # the share of them that must pass
    ceiling: int | None
    plugins: Plugins

    @property
    def failures_allowed(self) -> int:
        """At one size."""
        return math.floor((1 - self.confidence) * self.trials + 1e-9)

    def trial(self, controller: str, count: int, seed: int) -> Scenario:
        """The run that a row of `trials.csv` stands for."""
        tables = self.scenario.model_dump()
        tables["controller"]["name"] = controller
        tables["fleet"] |= {"count": count, "share": None, "seed": seed}
        return validated(Scenario, tables, "--controllers")


def find_capacity(
    question: Question, out: Path, pool: Pool, on_progress: Callable[[str], None], report: bool
) -> pd.DataFrame:
    """Write the folder, and return the table of `capacity.csv`.

    Trials that it holds already are not run again.
    """
    packer, ceiling = Packer(question.plugins), question.ceiling or _default_ceiling(question.scenario)
    inputs = {x: packer.pack(question.trial(x, 1, 0)).fingerprint[:16] for x in question.controllers}
    folders.claim(out, "capacity search")
    search = _Search(question, packer, pool, out, inputs, on_progress)
    found = {x: search.largest(x, ceiling) for x in question.controllers}
    trials = search.save()
    trials = trials[trials["controller"].isin(found) & trials["seed"].isin(search.seeds)]
    sizes = capacity_table.by_size(trials, question.trials)
    table = capacity_table.capacities(found, ceiling, trials, sizes)
    files = {"capacity.csv": as_csv(table)}
    for stale in ("report.html", "figures/capacity.png", "figures/capacity.pdf"):
        (out / stale).unlink(missing_ok=True)
    if report:
        from validation.report.capacity_page import page_files

        files |= page_files(
            Path(question.scenario.feeder.source).name, table, sizes, question.trials, question.confidence
        )
    for name, content in files.items():
        folders.write_file(out / name, content)
    return table


def _default_ceiling(scenario: Scenario) -> int:
    from feeders.opendss.loader import load_feeder

    with public_errors():
        customers = len(customers_of(load_feeder(**scenario.feeder.model_dump())))
    # A lumped load stands for many homes, and then the scenario's own fleet says more.
    return min(max(_PER_CUSTOMER * max(customers, scenario.fleet.count or 0), 100), MAX_EVS)


class _Search:
    """Runs trials on a pool, and keeps every one in `trials.csv`."""

    def __init__(
        self,
        question: Question,
        packer: Packer,
        pool: Pool,
        out: Path,
        inputs: dict[str, str],
        on_progress: Callable[[str], None],
    ) -> None:
        self._question, self._packer, self._pool, self._inputs = question, packer, pool, inputs
        self._path, self._on_progress = out / "trials.csv", on_progress
        self.seeds = range(question.scenario.fleet.seed, question.scenario.fleet.seed + question.trials)
        stored = (x for x in self._stored() if inputs.get(x["controller"], x["inputs"]) == x["inputs"])
        self._rows = {(x["controller"], x["ev_count"], x["seed"]): x for x in stored}

    def _stored(self) -> list[dict[str, Any]]:
        try:
            content = io.BytesIO(self._path.read_bytes())
            table = pd.read_csv(
                content, converters=dict.fromkeys(_TEXT, unguarded), float_precision="round_trip"
            )
            return list(table[_COLUMNS].to_dict("records"))
        except (OSError, ValueError, KeyError):
            return []

    def save(self) -> pd.DataFrame:
        table = pd.DataFrame([self._rows[x] for x in sorted(self._rows)], columns=_COLUMNS)
        folders.write_file(self._path, as_csv(table))
        return table

    def largest(self, controller: str, ceiling: int) -> int:
        """By bisection, since a larger fleet contains the smaller one with its seed."""
        passing, failing = 0, ceiling + 1
        while failing - passing > 1:
            count = (passing + failing) // 2
            if passing and failing > ceiling:  # nothing has failed yet
                count = ceiling
            try:
                passing, failing = (count, failing) if self._passes(controller, count) else (passing, count)
            finally:
                self.save()
        return passing

    def _passes(self, controller: str, count: int) -> bool:
        """It stops as soon as too many have failed."""
        pool, waiting = self._pool, [x for x in self.seeds if (controller, count, x) not in self._rows]
        while True:
            done = [row for x in self.seeds if (row := self._rows.get((controller, count, x)))]
            failed = sum(x["verdict"] != "pass" for x in done)
            self._on_progress(
                f"{controller}, {count:,} EVs: {len(done)} of {len(self.seeds)} trials, {failed} failed"
            )
            hopeless = failed > self._question.failures_allowed
            while waiting and not hopeless and len(pool) < pool.size:
                job = self._packer.pack(self._question.trial(controller, count, seed := waiting.pop(0)))
                pool.submit(seed, partial(perform_trial, job))
            if not len(pool):
                return not hopeless
            seed, trial = pool.next_outcome()
            if isinstance(trial, str):
                raise InputError(
                    f"The trial of {controller} with {count:,} EVs and seed {seed} has no verdict: {trial}"
                )
            row = {
                "controller": controller,
                "ev_count": count,
                "seed": seed,
                "inputs": self._inputs[controller],
            }
            self._rows[controller, count, seed] = row | asdict(trial)
