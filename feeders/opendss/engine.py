"""Private OpenDSS engines, borrowed without disturbing the caller's."""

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
def _context(slot: int) -> Engine:
    # A dropped context is never freed, so each slot keeps its own for good.
    context = _library().NewContext()
    return type(context)(context._api_util, prefer_lists=False)  # the same, answering in arrays


@contextmanager
def borrow(data_files: Mapping[str, bytes] | None = None, slot: int = 0) -> Iterator[Engine]:
    """Yield an engine, empty, working in a scratch folder that holds `data_files`. Each slot has its own."""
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
            engine = _context(slot)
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


@functools.cache
def properties(kind: str) -> tuple[str, ...]:
    """The property names of a class of curves, in the order in which OpenDSS expands abbreviations."""
    with borrow() as engine:
        engine.Text.Commands(["New Circuit.any", f"New {kind}.any"])
        return tuple(name.lower() for name in engine.Element.AllPropertyNames())


def quoted(name: str) -> str:
    """A user's name as one word of a command."""
    opening, closing = next(pair for pair in ('""', "''", "{}", "[]", "()") if pair[1] not in name)
    return opening + name + closing


def phasors(pairs: Any) -> np.ndarray:
    """Complex numbers from the engine's flat (real, imaginary) lists."""
    return np.ascontiguousarray(pairs).view(float).view(complex)


def each(collection: Any) -> Iterator[str]:
    """Make each enabled element of a collection active in turn, and yield its name."""
    more = collection.First()
    while more:
        yield collection.Name()
        more = collection.Next()


def of_class(engine: Engine, kind: str) -> Iterator[str]:
    """Make each enabled circuit element of a class active in turn, and yield its full name."""
    engine.Circuit.SetActiveClass(kind)
    for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else []:
        engine.Circuit.SetActiveElement(f"{kind}.{name}")
        if engine.CktElement.Enabled():
            yield f"{kind}.{name}".lower()
