"""What a run says about its inputs."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np


@dataclass
class Notes:
    """Filled while the inputs are read; shown on the terminal, in the summary and in the report."""

    read: list[str] = field(default_factory=list)  # how each input was understood
    warnings: list[str] = field(default_factory=list)  # what may not be as the user meant
    log: dict[str, float] = field(default_factory=dict)  # a charging log's rows and energy, by fate
    files: list[dict[str, Any]] = field(default_factory=list)  # what `cosim inspect` shows of each
    # By the key that names a file: its series on some steps, each as their edges and the values by column.
    resolved: dict[str, list[tuple[np.ndarray, dict[str, dict[str, np.ndarray]]]]] = field(
        default_factory=dict
    )


def first_few(values: Iterable[float]) -> str:
    """Of a series, to look at."""
    return ", ".join(f"{x:.6g}" for x in islice(values, 4)) + ", …"
