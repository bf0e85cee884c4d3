"""Whole runs: against the first release, and as the horizon, the feeder and the fleet grow."""

import tempfile
from pathlib import Path
from statistics import median

from benchmarks.common import share, table
from benchmarks.processes import whole_run
from benchmarks.scenarios import repeated, scaled
from tests import data

_TRIES = 3


def command() -> str:
    """The median of a few runs, taken in turn."""
    rows, kinds = [], ({"first_release": True}, {}, {"report": False})
    for name in data.REFERENCES:
        tries = [[whole_run(data.case_file(name), **x).seconds for x in kinds] for _ in range(_TRIES)]
        before, now, bare = map(median, zip(*tries, strict=True))
        rows.append(
            (name, f"{before:.1f}", f"{now:.1f}", share(now, before), f"{bare:.1f}", share(bare, before))
        )
    return table("case | first release (s) | now (s) | ratio | `--no-report` (s) | ratio", rows)


def week() -> str:
    """One plan for european-lv, and rolling operation of homes."""
    rolling = ("operation.mode=rolling", "forecast.arrivals=unknown", "forecast.load=previous-day")
    rows = []
    for label, name, settings in (("european-lv", "european-lv", ()), ("homes, rolling", "homes", rolling)):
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
            *(f"`{name}`", x.summary.ev_count, x.summary.verdict, f"{x.summary.voltage.harm_pu:.4f}"),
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
            source = scaled(copies, Path(folder))
            before, now = (whole_run(source, first_release=x) for x in (True, False))
        times = round(before.seconds), round(now.seconds), share(now.seconds, before.seconds)
        rows.append(
            (now.summary.ev_count, now.summary.verdict, *times, f"{before.peak_gb:.2f}", f"{now.peak_gb:.2f}")
        )
    return table("EVs | verdict | first release (s) | now (s) | ratio | first release (GB) | now (GB)", rows)
