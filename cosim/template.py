"""The scenario's keys written out for people: the file of `cosim init`, and the tables of the docs."""

import os
import textwrap
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w
from pydantic.fields import FieldInfo

from cosim import folders
from cosim.errors import InputError, public_errors
from cosim.scenario import Scenario, SeriesSettings

# For keys with no default that a newcomer is likely to want.
_EXAMPLES = {
    "feeder.voltage_bases_kv": [22.0, 0.4],
    "feeder.frequency_hz": 50,
    "horizon.timezone": "Australia/Sydney",
    "load.file": "load.csv",
    "tariff.file": "price.csv",
    "tariff.price": 0.25,
    "tariff.feed_in_price": 0.05,
    "fleet.file": "fleet.csv",
    "fleet.count": 20,
}
_EVERYDAY = {
    *(
        "horizon.start",
        "horizon.steps",
        "horizon.step_minutes",
        "load.scale",
        "fleet.seed",
        "fleet.charge_kw",
    ),
    *(
        "fleet.discharge",
        "fleet.reactive",
        "cost.kappa",
        "cost.reactive_weight",
        "limits.v_min_pu",
        "limits.v_max_pu",
    ),
    *(
        "limits.at",
        "limits.thermal",
        "controller.name",
        "controller.graph",
        "replay.controls",
        "replay.max_rounds",
    ),
}


def _tables() -> Iterator[tuple[str, Any]]:
    return ((table, field.annotation) for table, field in Scenario.model_fields.items())


def _toml(value: Any) -> str:
    return str(value) if isinstance(value, list) else tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def _meaning(field: FieldInfo) -> str:
    kinds = (field.annotation, *typing.get_args(field.annotation))
    choices = [
        x for kind in kinds if typing.get_origin(kind) is typing.Literal for x in typing.get_args(kind)
    ]
    return f"{field.description}" + (f" One of {', '.join(f'`{x}`' for x in choices)}." if choices else "")


def write_template(feeder: str, path: Path) -> None:
    """Write a scenario for `feeder`, which runs as it stands."""
    from feeders.loader import read_script

    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or choose another name with --out.")
    with public_errors():
        read_script(feeder)
    if Path(feeder).is_file():
        same_drive = Path(feeder).resolve().drive == path.resolve().drive
        feeder = Path(
            os.path.relpath(feeder, path.parent) if same_drive else Path(feeder).resolve()
        ).as_posix()
    lines = ["# An opendss-cosim scenario. Paths start from this file. The manual lists further keys."]
    for table, model in _tables():
        lines += ["", f"[{table}]"]
        for name, field in model.model_fields.items():
            dotted = f"{table}.{name}"
            if dotted in _EXAMPLES or dotted in _EVERYDAY or name == "source":
                value = feeder if name == "source" else _EXAMPLES.get(dotted, field.default)
                meaning = f"{_meaning(field)} {model.__doc__}" if name == "file" else _meaning(field)
                lines += textwrap.wrap(
                    meaning.replace("`", ""), 100, initial_indent="# ", subsequent_indent="# "
                )
                lines.append(f"{'# ' * (dotted in _EXAMPLES)}{name} = {_toml(value)}")
    folders.write_file(path, "\n".join([*lines, ""]).encode())


def reference() -> str:
    """Every key with its default and meaning, in Markdown."""

    def section(title: str, lead: str, fields: dict[str, FieldInfo]) -> list[str]:
        defaults = {
            k: "required" if x.is_required() else "" if x.default is None else f"`{_toml(x.default)}`"
            for k, x in fields.items()
        }
        rows = [f"| `{name}` | {defaults[name]} | {_meaning(field)} |" for name, field in fields.items()]
        return [f"## {title}", "", lead, "", "| key | default | meaning |", "|---|---|---|", *rows, ""]

    shared, lines = SeriesSettings.model_fields, []
    for table, model in _tables():
        own = {
            k: x for k, x in model.model_fields.items() if k not in shared or "file" not in model.model_fields
        }
        lines += section(f"[{table}]", model.__doc__, own)
    lead = "These belong in `[load]`, `[tariff]` and `[fleet]`, except that `[fleet]` lacks the last two."
    return "\n".join(lines + section("Keys for reading a file", lead, shared))
