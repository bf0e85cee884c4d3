"""The commented scenario that `cosim init` writes."""

import os
import textwrap
import typing
from pathlib import Path
from typing import Any

import tomli_w
from pydantic.fields import FieldInfo

from cosim.errors import InputError, public_errors
from cosim.outputs import folders
from cosim.scenario.model import Scenario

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
    "feeder.nominal_volts": 230,
    "limits.unbalance_percent": 2,
}
# A new scenario starts from ordinary AC chargers, where the defaults are the paper's ideal ones.
_ORDINARY = {
    "fleet.min_current_a": 6.0,
    "fleet.charge_efficiency": 0.9,
    "fleet.discharge": False,
    "fleet.reactive": False,
}
_EVERYDAY = {
    "feeder": ("source",),
    "horizon": ("start", "steps", "step_minutes"),
    "load": ("scale",),
    "tariff": (),
    "fleet": (
        "seed",
        "charge_kw",
        "three_phase_share",
        "min_current_a",
        "charge_efficiency",
        "discharge",
        "reactive",
    ),
    "cost": ("kappa", "reactive_weight"),
    "limits": ("v_min_pu", "v_max_pu", "at", "existing", "thermal"),
    "controller": ("name", "graph"),
    "replay": ("controls", "max_rounds"),
    "operation": ("mode",),
    "forecast": ("load", "load_scale", "arrivals"),
}


def as_value(value: Any) -> str:
    """A value as TOML."""
    return str(value) if isinstance(value, list) else tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def meaning(field: FieldInfo) -> str:
    """A key's description, with its choices."""
    kinds = (field.annotation, *typing.get_args(field.annotation))
    choices = [
        x for kind in kinds if typing.get_origin(kind) is typing.Literal for x in typing.get_args(kind)
    ]
    return f"{field.description}" + (f" One of {', '.join(f'`{x}`' for x in choices)}." if choices else "")


def write_template(feeder: str, path: Path) -> None:
    """Write a scenario for `feeder`, which runs as it stands."""
    from feeders.opendss.loader import read_script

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
    for table, everyday in _EVERYDAY.items():
        model: Any = Scenario.model_fields[table].annotation
        lines += ["", f"[{table}]"]
        for name, field in model.model_fields.items():
            dotted = f"{table}.{name}"
            if dotted in _EXAMPLES or name in everyday:
                value = feeder if name == "source" else (_EXAMPLES | _ORDINARY).get(dotted, field.default)
                words = f"{meaning(field)} {model.__doc__}" if name == "file" else meaning(field)
                lines += textwrap.wrap(
                    words.replace("`", ""), 100, initial_indent="# ", subsequent_indent="# "
                )
                lines.append(f"{'# ' * (dotted in _EXAMPLES)}{name} = {as_value(value)}")
    folders.write_file(path, "\n".join([*lines, ""]).encode())
