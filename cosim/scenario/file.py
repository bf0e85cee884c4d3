"""Scenarios to and from TOML: bundled examples, overrides, paths, and errors that name the key."""

import copy
import difflib
import os
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ValidationError

from cosim.errors import InputError, all_at_once
from cosim.inputs.tables.files import read_text
from cosim.scenario.model import Scenario

EXAMPLES = Path(__file__).parents[1] / "examples"
FORMAT_VERSION = 1
MAX_DEPTH = 20
_NAMED = re.compile(r"(builtin|pandapower|ring|random):.*|complete|feeder|perfect|previous-day")
_PATH_KEYS = (
    ("feeder", "source"),
    ("load", "file"),
    ("tariff", "file"),
    ("fleet", "file"),
    ("controller", "graph"),
    ("forecast", "load"),
)
# A key that is set from outside displaces those that it could not stand beside.
_RIVALS = {
    "fleet.count": ("share",),
    "fleet.share": ("count",),
    "tariff.file": ("bands", "price"),
    "tariff.bands": ("file",),
    "tariff.price": ("file",),
}

Model = TypeVar("Model", bound=BaseModel)
Tables = dict[str, Any]


def load_scenario(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a TOML file, a bundled example by name, or a bare feeder with all defaults.

    `overrides` maps names such as "limits.v_min_pu" to values. Paths in it start from the working folder.
    """
    tables = with_overrides(read_tables(os.fspath(source), Path.cwd()), overrides or {}, Path.cwd())
    return validated(Scenario, tables, os.fspath(source))


def names_in(folder: Path) -> list[str]:
    """The bundled files that can be asked for by name."""
    return sorted(path.stem for path in folder.glob("*.toml"))


def read_tables(source: str, folder: Path) -> Tables:
    """The tables of a scenario as yet unchecked, with every path made absolute."""
    path = Path(_absolute(source, folder))
    if source in names_in(EXAMPLES) and not path.is_file():
        path = EXAMPLES / f"{source}.toml"
    if source.startswith(("builtin:", "pandapower:")):
        return {"feeder": {"source": source}}
    if not path.is_file():
        raise InputError(
            f"{source} is not a file. Give a scenario, a feeder, or a bundled example: "
            f"{', '.join(names_in(EXAMPLES))}."
        )
    if path.suffix.lower() != ".toml":
        return {"feeder": {"source": str(path)}}
    return anchored(read_toml(path), path.parent)


def read_toml(path: Path) -> Tables:
    """A TOML file, in any of the encodings that editors save."""
    text = read_text(path)[0].replace("\r\n", "\n")
    # In "data\new.csv" TOML would see a line break. No key of ours wants one, so a backslash is itself.
    text = re.sub(r'''#.*|'[^'\n]*'|"(?:\\"(?=[^"\n#]*")|[^"\n])*"''', _backslashes_kept, text)
    try:
        tables = _shallow_toml(text, str(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs quotes, and decimals a point."
        ) from error
    if (version := tables.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}; this release reads {FORMAT_VERSION}. Upgrade."
        )
    return tables


def _shallow_toml(text: str, origin: str) -> Tables:
    with suppress(RecursionError):
        level: list[Any] = [tables := tomllib.loads(text)]
        for _ in range(MAX_DEPTH):
            level = [
                y
                for x in level
                if isinstance(x, dict | list)
                for y in (x.values() if isinstance(x, dict) else x)
            ]
        if not level:
            return tables
    raise InputError(f"{origin} is nested over {MAX_DEPTH} deep, the limit. No key needs that.")


def _backslashes_kept(token: re.Match[str]) -> str:
    if not token[0].startswith('"'):
        return token[0]
    escapes = r'(\\\\|\\"(?!$)|\\u[0-9a-fA-F]{4})|\\'
    return re.sub(escapes, lambda found: found[1] or "\\\\", token[0])


def anchored(tables: Tables, folder: Path) -> Tables:
    """`tables` with its relative paths taken from `folder`."""
    tables = copy.deepcopy(tables)
    for table, name in _PATH_KEYS:
        value = tables[table].get(name) if isinstance(tables.get(table), dict) else None
        if isinstance(value, str) and (name == "file" or not _NAMED.fullmatch(value)):
            tables[table][name] = _absolute(value, folder)
    return tables


def _absolute(text: str, folder: Path) -> str:
    if "\0" in text:
        raise InputError(f"{text!r} is not a usable path.")
    return os.path.normpath(folder.absolute() / os.path.expanduser(text.replace("\\", "/")))  # noqa: PTH111


def input_files(scenario: Scenario) -> Iterator[tuple[str, Path]]:
    """Each key that names a file, and that file."""
    for table, name in _PATH_KEYS:
        value = getattr(getattr(scenario, table), name)
        if value is not None and (name == "file" or not _NAMED.fullmatch(value)):
            yield f"{table}.{name}", Path(value)


def with_overrides(tables: Tables, overrides: Mapping[str, Any], folder: Path) -> Tables:
    """`tables` with each "table.key" set. None removes a key."""
    tables = copy.deepcopy(tables)
    for dotted, value in overrides.items():
        table, _, rest = dotted.partition(".")
        name, _, entry = rest.partition(".")
        section = tables.setdefault(table, {})
        if not name or not isinstance(section, dict):
            raise InputError(f"Cannot set {dotted!r}: write table.key, as in limits.v_min_pu.")
        for rival in _RIVALS.get(dotted, ()) if value is not None else ():
            if f"{table}.{rival}" not in overrides:
                section.pop(rival, None)
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        value = value.item() if hasattr(value, "item") else value  # a NumPy scalar
        if entry:
            value = {**(section[name] if isinstance(section.get(name), dict) else {}), entry: value}
        section.update(anchored({table: {name: value}}, folder)[table])
        if value is None:
            del section[name]
    return tables


def parse_override(text: str) -> tuple[str, Any]:
    """`table.key=value`, where the value is TOML if it can be, text otherwise, and empty to unset the key."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"--set {text}: write table.key=value, as in limits.v_min_pu=0.94.")
    try:
        return name, _shallow_toml(f"value = {value}", f"--set {name}")["value"] if value else None
    except tomllib.TOMLDecodeError:
        return name, value


def validated(model: type[Model], tables: Tables, origin: str) -> Model:
    """Check `tables`, and report every bad key at once."""
    try:
        return model.model_validate(tables)
    except ValidationError as error:
        # A controller's name has a fault for each form that it could take. The first lists the names.
        found = [x for x in error.errors() if x["loc"][-1:] != ("constrained-str",)]
        faults = [f"{origin}: {_explained(model, fault)}" for fault in found]
    all_at_once(sorted(faults, key=lambda fault: "unknown key" not in fault))
    raise AssertionError  # pydantic always gives at least one fault


def _explained(model: type[BaseModel], fault: Any) -> str:
    place = ".".join(str(part + 1 if isinstance(part, int) else part) for part in fault["loc"])
    place = place.split(".literal[")[0]
    if fault["type"] == "extra_forbidden":
        *parents, name = fault["loc"]
        known = _keys_under(model, parents)
        prefix = place.removesuffix(name)
        homes = [f"{table}.{name}" for table in model.model_fields if name in _keys_under(model, [table])]
        near = [prefix + x for x in difflib.get_close_matches(name, known, n=1, cutoff=0.55)]
        hint = (
            f"Did you mean {' or '.join(homes + near)}?" if homes or near else f"Known: {', '.join(known)}."
        )
        return f"unknown key {place}. {hint}"
    if fault["type"] == "missing":
        return f"{'feeder.source' if place == 'feeder' else place} is required."
    if fault["type"] == "value_error":
        return f"in {place or 'the file'}, {fault['ctx']['error']}."
    wanted = {
        "string_pattern_mismatch": 'should be a host and port, as in "127.0.0.1:23404"'
        if place.endswith("broker")
        else 'should be a module and a name, as in "mine:Rule"'
        if place.endswith("censor")
        else 'should be a clock time, as in "18:30"',
        "model_type": "should be a table",
    }
    return (
        f"{place} is {fault['input']!r}, but "
        f"{wanted.get(fault['type'], fault['msg'].removeprefix('Input '))}."
    )


def _keys_under(model: Any, path: list[Any]) -> list[str]:
    for part in path:
        if isinstance(part, str) and hasattr(model, "model_fields"):
            model = model.model_fields[part].annotation
            while typing.get_args(model):
                model = typing.get_args(model)[0]
    return list(getattr(model, "model_fields", ()))


def as_toml(scenario: Scenario) -> str:
    """The scenario with its defaults written out, so that it means the same whatever they become."""
    return tomli_w.dumps({"format_version": FORMAT_VERSION, **scenario.model_dump(exclude_none=True)})
