"""The look that all figures share, and their files. Nothing here touches pyplot or the user's settings."""

import io
import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#888888"
SERIES = (BLUE, ORANGE, GREEN, "#CC79A7", "black", "#56B4E9", RED, GREY)
_WIDTH = 8.0  # inches

_STYLE: Any = {
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a $ in a user's name is a $
    "axes.formatter.use_mathtext": False,
}
# A small font is embedded in a tenth of the time, but it has only letters, digits and plain punctuation.
_OUR_TEXT: Any = {"font.family": "cmss10", "font.size": 10.5, "axes.unicode_minus": False}
logging.getLogger("fontTools.ttLib.tables._h_e_a_d").setLevel(logging.ERROR)  # on that font's old dates


def new_figure(
    height: float, rows: int = 1, columns: int = 1, left: float = 0.85, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A page-wide figure and its panels. Margins are fixed, since finding them takes longer than drawing."""
    figure = Figure((_WIDTH, height))
    margins = {"left": left / _WIDTH, "right": 0.97, "bottom": 0.6 / height, "top": 1 - 0.4 / height}
    spaces = {"hspace": 0.12, "wspace": 0.12 if options.get("sharey") else 0.3}
    panels = list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | spaces, **options).flat)
    for axes in panels:
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, panels


def legend_above(figure: Figure) -> None:
    """One legend for all panels, with each label once."""
    entries = {
        label: x for axes in figure.axes for x, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="upper center", ncols=5)


def time_axis(axes: Axes, times: Sequence[str], hours: float, most_ticks: int = 8) -> None:
    """Label an axis that counts steps of so many hours."""
    strides = [round(x / hours) for x in (0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 168, 720, 2160)]
    ticks = range(
        0, len(times), next(x for x in [*strides, len(times)] if x and len(times) / x <= most_ticks)
    )
    shown = slice(11, 16) if len(times) * hours <= 24 else slice(5, 16)
    axes.set_xticks(ticks, [times[i][shown].replace(" ", "\n") for i in ticks])
    axes.set(xlim=(0, len(times)), xlabel=f"Time, from {times[0]}")


def log_axis(axes: Axes) -> None:
    """Make the y axis logarithmic, with plain labels: matplotlib's own need maths, which is off."""
    axes.set_yscale("log")
    axes.yaxis.set(major_locator=LogLocator(), major_formatter="{x:g}", minor_locator=NullLocator())


def stairs(axes: Axes, values: np.ndarray, **style: Any) -> None:
    """Series whose values hold through each step, with time as the last axis."""
    if not np.isnan(values).all():
        axes.plot(np.append(values, values[..., -1:], axis=-1).T, drawstyle="steps-post", **style)


def warm_up() -> None:
    """Load all that the first figure would."""
    rendered("", lambda: new_figure(1.5)[0])


def styled(users_text: bool = False) -> AbstractContextManager[None]:
    """Our look, for the figures that are drawn within it."""
    return matplotlib.style.context(["default", _STYLE, {} if users_text else _OUR_TEXT])


def rendered(name: str, draw: Callable[[], Figure], users_text: bool = False) -> dict[str, bytes]:
    """A figure as PNG for the page and as PDF for papers, by path in the run folder."""
    options: dict[str, dict[str, Any]] = {
        "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}},
        "pdf": {"metadata": {"CreationDate": None}},
    }
    files = {}
    with styled(users_text):
        figure = draw()
        for kind, own in options.items():
            figure.savefig(buffer := io.BytesIO(), format=kind, dpi=150, **own)
            files[f"figures/{name}.{kind}"] = buffer.getvalue()
    return files
