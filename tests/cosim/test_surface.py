"""Every line of surface.txt is a promise: add to it, and never take from it."""

import dataclasses
import typing
from pathlib import Path

import pandas as pd
import typer

import cosim
from controllers.problem.evs import Fleet
from controllers.problem.limits import ThermalLimits, VoltageLimits
from cosim.cli import app
from cosim.scenario.file import EXAMPLES, names_in
from feeders.opendss.loader import builtin_names
from validation.report.comparison import tidy


def keys(kind, prefix):
    for inner in typing.get_args(kind):
        yield from [f"{prefix} = {inner}"] if isinstance(inner, str) else keys(inner, prefix)
    for name, field in getattr(kind, "model_fields", {}).items():
        yield f"{prefix}.{name}"
        yield from keys(field.annotation, f"{prefix}.{name}")


def surface(folder):
    yield from (f"cosim.{name}" for name in cosim.__all__ if getattr(cosim, name))
    for kind in (cosim.Problem, cosim.Schedule, cosim.Result, Fleet, VoltageLimits, ThermalLimits):
        names = {field.name for field in dataclasses.fields(kind)} | set(dir(kind))
        yield from (f"{kind.__name__}.{x}" for x in names if not x.startswith("_") and x not in INTERNAL)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"cosim {name} {flag}" for parameter in command.params for flag in parameter.opts)
    yield from (f"example {path}" for path in names_in(EXAMPLES) + names_in(EXAMPLES / "studies"))
    yield from (f"builtin:{name}" for name in builtin_names())
    yield from keys(cosim.Scenario, "scenario")
    yield from keys(cosim.Summary, "summary")
    yield from (f"file {x}" for x in (folder / "contents.txt").read_text().splitlines()[1:])
    yield from (f"{x.name} {column}" for x in folder.glob("*.csv") for column in pd.read_csv(x))
    yield from (f"study.csv {column}" for column in tidy([("run", {}, "reason")]))


INTERNAL = {"limits", "cost_per_kw", "subset", "tangents", "effect", "excess", "rows", "beyond", "reach"}
INTERNAL |= {"existing", "existing_sq", "in_pu", "overload", "model_error_pu", "region", "slack_pu", "width"}
INTERNAL |= {
    "accuracy_pu",
    "bounds",
    "cost_per_pu",
    "curvature",
    "gap",
    "has_existing",
    "penalty",
    "plugged_kva",
}
INTERNAL |= {"proximal", "radius", "shortfall_cost", "shortfall_weights", "spare_kwh", "terms_digest"}
INTERNAL |= {"enforced", "losses", "least_kw", "under_minimum", "stagger"}


def test_the_public_surface_is_the_promised_one(weak_folder):
    assert set(surface(weak_folder)) == set(Path(__file__).with_name("surface.txt").read_text().splitlines())
