"""Whole `cosim run` processes, with their time and memory."""

import json
import os
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil

import cosim

ROOT = Path(__file__).parents[1]
_MOST_GB, _LOOK_SECONDS = 8, 0.1


@dataclass(frozen=True)
class Measured:
    """From start to exit. Memory is that of the process and its helpers together."""

    seconds: float
    peak_gb: float
    summary: cosim.Summary


@cache
def _compile(code: Path) -> None:
    """Its bytecode and its solver."""
    _measure(code, ["two-node-weak"])


def _gigabytes(process: psutil.Process) -> float:
    with suppress(psutil.Error):
        return sum(x.memory_info().rss for x in (process, *process.children(recursive=True))) / 1e9
    return 0.0


def _measure(code: Path, words: list[str]) -> Measured:
    environment = {**os.environ, "PYTHONPATH": str(code), "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryDirectory() as folder:
        command, peak_gb, start = [sys.executable, "-m", "cosim", "run", *words], 0.0, time.perf_counter()
        with Path(folder, "log").open("w") as log:
            process = psutil.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        while process.is_running():
            if (peak_gb := max(peak_gb, _gigabytes(process))) > _MOST_GB:
                process.kill()
            with suppress(psutil.TimeoutExpired):
                process.wait(_LOOK_SECONDS)
        seconds, summary = time.perf_counter() - start, Path(folder, "out", "summary.json")
        if not summary.is_file():
            raise RuntimeError(
                f"{words} gave no verdict, at {peak_gb:.1f} GB: {Path(folder, 'log').read_text()}"
            )
        return Measured(seconds, peak_gb, cosim.Summary.model_validate(json.loads(summary.read_bytes())))


def whole_run(source: str, *settings: str, report: bool = True, code: Path = ROOT) -> Measured:
    """Each setting is `key=value`."""
    words = [
        source,
        *(x for setting in settings for x in ("--set", setting)),
        *["--no-report"] * (not report),
    ]
    _compile(code)
    measured = _measure(code, words)
    print(*words, f"{measured.seconds:.1f} s", flush=True)
    return measured
