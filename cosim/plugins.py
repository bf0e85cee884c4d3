"""Users' own controllers and censoring rules, from files that they name on the command line.

A scenario names no file.
"""

import hashlib
import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from cosim.errors import InputError
from cosim.inputs.tables.files import read_bytes


@dataclass(frozen=True)
class Plugins:
    """Each file's source by its name less `.py`, so that it can travel to a worker."""

    sources: dict[str, bytes] = field(default_factory=dict)

    @staticmethod
    def read(paths: Iterable[str | os.PathLike[str]]) -> "Plugins":
        """Nothing runs until a name is looked up."""
        files = {Path(x).resolve() for x in paths}
        if len({x.stem for x in files}) < len(files):
            raise InputError("Two plug-ins have the same file name. Rename one.")
        return Plugins({x.stem: read_bytes(x) for x in sorted(files)})

    def source_of(self, name: str) -> tuple[str, bytes]:
        """The module of `module:name`, and its source."""
        if (module := name.partition(":")[0].removesuffix(".py")) not in self.sources:
            raise InputError(f"{name} needs --plugin {module}.py. A scenario alone never runs code.")
        return module, self.sources[module]

    def find(self, name: str) -> Any:
        """The function or class that `module:name` stands for."""
        (module, source), attribute = self.source_of(name), name.partition(":")[2]
        if not callable(found := getattr(_module(module, source), attribute, None)):
            raise InputError(f"The plug-in {module}.py has no function or class {attribute}.")
        return found


@cache
def _module(name: str, source: bytes) -> ModuleType:
    """Under a name of its own, so that it shadows no installed package."""
    module = ModuleType(f"cosim_plugin_{hashlib.sha256(source).hexdigest()[:12]}")
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, f"{name}.py", "exec"), vars(module))
    except Exception as error:  # it is the user's code, which may raise anything
        raise InputError(
            f"The plug-in {name}.py cannot be loaded: {type(error).__name__}: {error}"
        ) from error
    return module
