"""A study file, expanded into the scenarios of its runs."""

import hashlib
import itertools
import json
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from cosim.errors import InputError
from cosim.scenario.file import (
    EXAMPLES,
    Tables,
    names_in,
    read_tables,
    read_toml,
    validated,
    with_overrides,
)
from cosim.scenario.model import Scenario, Section, flattened
from validation.report.comparison import COLUMNS

BUNDLED = EXAMPLES / "studies"
MAX_RUNS = 10_000


class StudyFile(Section):
    """A base scenario, keys that hold for all runs, and axes whose every combination is a run."""

    title: str | None = None
    base: str | None = None
    figures: Literal["paper"] | None = None  # adds the paper's, from axes `base` and `controller.name`
    set: Annotated[dict[str, Any], BeforeValidator(flattened)] = Field(default_factory=dict)
    axes: Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], BeforeValidator(flattened)]


@dataclass(frozen=True)
class Run:
    """One combination of the axes."""

    name: str  # of its folder. It depends on the combination alone, so it survives a change to an axis.
    labels: dict[str, Any]  # its value on each axis, as the study file has it
    scenario: Scenario


@dataclass(frozen=True)
class Study:
    """The runs, in the order of the axes."""

    title: str
    axes: list[str]
    runs: list[Run]
    figures: str | None


def load_study(source: str) -> Study:
    """Read a study file, or a bundled study by name. Every run's keys are checked before any starts."""
    path = Path(source)
    if not path.is_file():
        if source not in names_in(BUNDLED):
            raise InputError(
                f"{source} is not a file. Give a study file, or a bundled study: "
                f"{', '.join(names_in(BUNDLED))}."
            )
        path = BUNDLED / f"{source}.toml"
    tables = read_toml(path)
    # A scenario's own tables may stand in the study file too.
    inline = {name: tables.pop(name) for name in Scenario.model_fields if name in tables}
    file = validated(StudyFile, tables, source)
    if not 0 < (count := math.prod(map(len, file.axes.values())) * bool(file.axes)) <= MAX_RUNS:
        raise InputError(f"{source}: its axes make {count:,} runs. A study takes from 1 to {MAX_RUNS:,}.")
    # An axis may not take the name of one of the table's own columns.
    axes = [f"{x} (axis)" if x in COLUMNS else x for x in file.axes]
    fixed = flattened(inline) | file.set
    runs = [
        _run(dict(zip(axes, values, strict=True)), file.base, fixed, path.absolute().parent, source)
        for values in itertools.product(*file.axes.values())
    ]
    if len({json.dumps(run.labels) for run in runs}) < len(runs):
        raise InputError(f"{source}: an axis has the same value, or the same name, twice. Keep one.")
    return Study(file.title or path.stem, axes, runs, file.figures)


def _run(choice: dict[str, Any], base: Any, fixed: Tables, folder: Path, origin: str) -> Run:
    """An axis is a scenario key, or `base`, or a name of the user's for tables of keys that go together."""
    labels, overrides = {}, {}
    for axis, value in choice.items():
        if "." in axis or axis == "base":
            overrides[axis], labels[axis] = value, _label(value)
        elif isinstance(value, dict):
            keys = flattened(value)
            labels[axis] = _label(keys.pop("name", None) or ", ".join(f"{k}={x}" for k, x in keys.items()))
            overrides |= keys
        else:
            raise InputError(
                f"{origin}: the axis {axis!r} is no scenario key. Write table.key, as in controller.name, "
                "or give it tables of keys as its values."
            )
    base = overrides.pop("base", base)
    tables = with_overrides({} if base is None else read_tables(str(base), folder), fixed, folder)
    scenario = validated(Scenario, with_overrides(tables, overrides, folder), origin)
    words = "_".join(os.path.basename(str(x)).removeprefix("builtin:") for x in labels.values())  # noqa: PTH119
    digest = hashlib.sha256(json.dumps(labels, sort_keys=True).encode()).hexdigest()[:8]
    return Run(f"{re.sub(r'[^a-z0-9_]+', '-', words.lower())[:50].strip('-_')}-{digest}", labels, scenario)


def _label(value: Any) -> Any:
    return value if isinstance(value, str | int | float) else json.dumps(value, default=str).strip('"')
