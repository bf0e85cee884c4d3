"""One private OpenDSS engine per process, borrowed without disturbing the caller's."""

import faulthandler
import functools
import os
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

Engine = Any
"""An opendssdirect context."""

# These switches are shared by every context in the process, so each borrow puts them back.
_SWITCHES = ("AllowChangeDir", "AllowEditor", "AllowForms", "AllowDOScmd")
_LOCK = threading.RLock()


@functools.cache
def _library() -> Any:
    # On Windows the engine raises and handles a native exception as it loads,
    # which faulthandler takes for a crash.
    pause = sys.platform == "win32" and faulthandler.is_enabled()
    folder = Path.cwd()
    if pause:
        faulthandler.disable()
    try:
        import opendssdirect
    finally:
        os.chdir(folder)
        if pause and sys.__stderr__:
            faulthandler.enable(sys.__stderr__)
    return opendssdirect


@functools.cache
def _context() -> Engine:
    # A dropped context is never freed, so there is only ever this one.
    return _library().NewContext()


@contextmanager
def borrow(data_files: Mapping[str, bytes] | None = None) -> Iterator[Engine]:
    """Yield the engine, empty, working in a scratch folder that holds `data_files`."""
    with _LOCK, tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as scratch:
        for name, content in (data_files or {}).items():
            path = Path(scratch, name)
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        switches = [getattr(_library().Basic, name) for name in _SWITCHES]
        before = [switch() for switch in switches]
        try:
            for switch in switches:
                switch(False)
            engine = _context()
            engine.Basic.ClearAll()
            engine.Basic.DataPath(scratch)
            yield engine
        finally:
            for switch, was_on in zip(switches, before, strict=True):
                if was_on:
                    switch(True)


def rejection() -> type[Exception]:
    """The exception that OpenDSS raises for a command it cannot carry out."""
    return _library().DSSException


def complaint(error: Exception) -> str:
    """OpenDSS's own words for an error, on one line."""
    return " ".join(str(error.args[-1]).split())


@functools.cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Command names and `Set` option names, in the order in which OpenDSS expands abbreviations."""
    with borrow() as engine:
        names = engine.Executive
        return (
            tuple(names.Command(i + 1).lower() for i in range(names.NumCommands())),
            tuple(names.Option(i + 1).lower() for i in range(names.NumOptions())),
        )


def phasors(pairs: Any) -> np.ndarray:
    """Complex numbers from the engine's flat (real, imaginary) lists."""
    return np.ascontiguousarray(pairs).view(float).view(complex)


def each(collection: Any) -> Iterator[str]:
    """Make each enabled element of a collection active in turn, and yield its name."""
    more = collection.First()
    while more:
        yield collection.Name()
        more = collection.Next()
