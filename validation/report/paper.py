"""Figures 4 to 7 of Bhardwaj et al. (2022), in the paper's form, from the runs of the bundled study."""

from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from validation.report.drawing import BLUE, GREY, ORANGE, new_figure, rendered, stairs
from validation.report.evidence import Evidence
from validation.report.figures import LIMIT, over_time

_NUMBERS = {"paper-1": ("figure-4", "figure-5"), "paper-2": ("figure-6", "figure-7")}
_STYLES: dict[str, dict[str, Any]] = {
    "admm": {"label": "ADMM", "color": ORANGE, "linewidth": 3},
    "cc-admm": {"label": "CC-ADMM", "color": BLUE},
}

Run = tuple[pd.DataFrame, Evidence]
"""Its `voltages.csv`, and what its report draws."""


def paper_files(runs: dict[tuple[str, str], Run]) -> dict[str, bytes]:
    """From the runs by example and controller."""
    files: dict[str, bytes] = {}
    for example in dict.fromkeys(x for x, controller in runs if controller == "cc-admm"):
        own = {name: runs[example, name] for name in _STYLES if (example, name) in runs}
        voltage, pattern = _NUMBERS.get(example, (example, example))
        files |= rendered(f"{voltage}-voltage", partial(_voltages, own))
        files |= rendered(f"{pattern}-pattern", partial(_pattern, own["cc-admm"][1]))
    return files


def _voltages(runs: dict[str, Run]) -> Figure:
    voltages, evidence = runs["cc-admm"]
    points = sorted(voltages.groupby("point")["baseline_pu"].std().nlargest(3).index)  # the far node's
    figure, panels = new_figure(5.4, rows=len(points), sharex=True)
    for axes, point in zip(panels, points, strict=True):
        own = (voltages["point"] == point).to_numpy()
        stairs(axes, voltages["baseline_pu"].to_numpy()[own], color=GREY, label="Baseline")
        for name, (table, _) in runs.items():
            stairs(axes, table["nonlinear_pu"].to_numpy()[own], **_STYLES[name])
        for limit in evidence.limits_pu[:2]:
            axes.axhline(limit, label="Limits", **LIMIT)
        axes.set_ylabel(f"Phase {point.rsplit('.', 1)[1]} (p.u.)")
    return over_time(figure, panels[-1], evidence)


def _pattern(evidence: Evidence) -> Figure:
    figure, (axes,) = new_figure(3.4)
    evs, iterations = evidence.speaking.shape
    extent = (0.5, iterations + 0.5, 0.5, evs + 0.5)
    axes.imshow(
        evidence.speaking,
        "gray",
        vmin=0,
        vmax=1,
        extent=extent,
        aspect="auto",
        origin="lower",
        interpolation="none",
    )
    if not evidence.speaking.any():
        axes.text(
            0.5,
            0.5,
            "No EV broadcast, since every multiplier is 0",
            color="white",
            ha="center",
            transform=axes.transAxes,
        )
    axes.set(xlabel="Iteration", ylabel="Customer")
    axes.grid(False)
    return figure
