"""Running, timing and tabulating."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psutil

import cosim
from tests import data

DOCS = Path(__file__).parents[1] / "docs"


def table(header: str, rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. `header` has bars between its names."""
    lines = [header.split(" | "), ["---"] * len(header.split(" | ")), *rows]
    return "\n".join(
        "| " + " | ".join(f"{x:,}" if type(x) is int else str(x) for x in row) + " |" for row in lines
    )


def run_case(name: str, controller: str, overrides: dict[str, Any] | None = None) -> cosim.Summary:
    """The summary of a reference case."""
    return cosim.run(cosim.load_scenario(data.case_file(name), overrides), controller).summary


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds, and the result."""
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


def _with_peak(job: Callable[[], Any]) -> tuple[Any, float]:
    result, status = job(), Path("/proc/self/status")
    if status.exists():
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    memory = psutil.Process().memory_info()
    return result, getattr(memory, "peak_wset", memory.rss) / 1e9


def isolated(job: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a job in a process of its own, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, job).result()
