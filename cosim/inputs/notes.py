"""What a run says about its inputs."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any


@dataclass
class Notes:
    """Filled while the inputs are read; shown on the terminal, in the summary and in the report."""

    read: list[str] = field(default_factory=list)  # how each input was understood
    warnings: list[str] = field(default_factory=list)  # what may not be as the user meant
    log: dict[str, float] = field(default_factory=dict)  # a charging log's rows and energy, by fate
    files: list[dict[str, Any]] = field(default_factory=list)  # what `cosim inspect` shows of each


def first_few(values: Iterable[float]) -> str:
    """Of a series, to look at."""
    return ", ".join(f"{x:.6g}" for x in islice(values, 4)) + ", …"
