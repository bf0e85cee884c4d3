"""The look that all figures share, and their files. Nothing here touches pyplot or the user's settings."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#888888"

_STYLE: Any = {
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e6e6e6",
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a $ in a user's name is a $
    "axes.formatter.use_mathtext": False,
}


def new_figure(height: float, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    """A page-wide figure and its panels."""
    figure = Figure((8, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def legend_above(figure: Figure) -> None:
    """One legend for all panels, with each label once."""
    entries = {
        label: x for axes in figure.axes for x, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=5)


def thinned(pattern: np.ndarray, most: tuple[int, int]) -> np.ndarray:
    """A picture of at most `most` pixels, each the mean of those it stands for."""
    for axis, size in enumerate(most):
        starts = np.arange(0, pattern.shape[axis], -(-pattern.shape[axis] // size))
        widths = np.expand_dims(np.diff(starts, append=pattern.shape[axis]), 1 - axis)
        pattern = np.add.reduceat(pattern, starts, axis, dtype=float) / widths
    return pattern


def rendered(name: str, draw: Callable[[], Figure]) -> dict[str, bytes]:
    """A figure as PNG for the page and as PDF for papers, by path in the run folder."""
    files = {}
    with matplotlib.style.context(["default", _STYLE]):
        figure = draw()
        for axes in figure.axes:
            if axes.get_yscale() == "log":  # the usual labels are mathematical text
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter("")
        for kind, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=kind, dpi=150, metadata=metadata)
            figure.set_layout_engine("none")  # laid out once is enough
            files[f"figures/{name}.{kind}"] = buffer.getvalue()
    return files
