"""Running, timing and tabulating."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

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


def share(part: float, whole: float) -> str:
    """As a ratio."""
    return f"{part / whole:.2f}"


def harm(summary: cosim.Summary) -> str:
    """With the least that is proven for every schedule, if any is."""
    least = f" (at least {summary.forced_harm.harm_pu:.4f})" if summary.forced_harm else ""
    return f"{summary.voltage.harm_pu:.4f}{least}"
