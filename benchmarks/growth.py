"""Whole runs: as the horizon, the feeder and the fleet grow."""

import tempfile
from pathlib import Path

from benchmarks.common import harm, share, table
from benchmarks.processes import whole_run
from benchmarks.scenarios import repeated, scaled


def week() -> str:
    """One plan for lv-test-case, and rolling operation of homes."""
    rolling = ("operation.mode=rolling", "forecast.arrivals=unknown", "forecast.load=previous-day")
    rows = []
    for label, name, settings in (("lv-test-case", "lv-test-case", ()), ("homes, rolling", "homes", rolling)):
        with tempfile.TemporaryDirectory() as folder:
            day, whole = (whole_run(repeated(name, days, Path(folder)), *settings) for days in (1, 7))
        times = f"{day.seconds:.1f}", f"{whole.seconds:.1f}", share(whole.seconds, day.seconds)
        sizes = f"{day.peak_gb:.2f}", f"{whole.peak_gb:.2f}", share(whole.peak_gb, day.peak_gb)
        rows.append((label, whole.summary.verdict, *times, *sizes))
    return table(
        "case | verdict of the week | day (s) | week (s) | ratio | day (GB) | week (GB) | ratio", rows
    )


def district() -> str:
    """lv_schutterwald with all defaults."""
    names = ("uncontrolled", "cc-admm")
    runs = {x: whole_run("pandapower:lv_schutterwald", f"controller.name={x}") for x in names}
    rows = [
        (
            *(f"`{name}`", x.summary.ev_count, x.summary.verdict, harm(x.summary)),
            *(round(x.seconds), share(x.seconds, runs[names[0]].seconds)),
        )
        for name, x in runs.items()
    ]
    return table("controller | EVs | verdict | harm (p.u.) | seconds | ratio", rows)


def fleet() -> str:
    """From files to a report."""
    rows = []
    for copies in (100, 660):
        with tempfile.TemporaryDirectory() as folder:
            x = whole_run(scaled(copies, Path(folder)))
        rows.append((x.summary.ev_count, x.summary.verdict, round(x.seconds), f"{x.peak_gb:.2f}"))
    return table("EVs | verdict | seconds | peak GB", rows)
