"""The time of one trial of a capacity search, and of a run that has nothing to negotiate."""

from functools import partial
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

import cosim
from benchmarks.common import share, table, timed
from benchmarks.processes import whole_run
from cosim.plugins import Plugins
from cosim.studies.capacity import Question
from cosim.studies.job import Packer
from cosim.studies.trial import perform_trial
from feeders.opendss.engine import Engine, borrow
from tests import data

_TRIES = 15


def _bare_day(engine: Engine, nominal_kw: list[float]) -> None:
    """Set each load, solve 48 steps, and read voltages and loadings."""
    loads = engine.Loads
    for multiplier in np.linspace(0.3, 1, 48):
        loads.First()
        for kw in nominal_kw:
            loads.kW(kw * multiplier)
            loads.Next()
        engine.Solution.Solve()
        engine.Circuit.AllBusMagPu()
        engine.PDElements.AllPctNorm(True)


def _bare_seconds(master: str) -> float:
    with borrow(slot=9) as engine:
        engine.Text.Commands([f'Redirect "{master}"', "Set mode=snapshot"])
        nominal_kw = [load.kW() for load in engine.Loads]
        return median(timed(partial(_bare_day, engine, nominal_kw))[0] for _ in range(_TRIES))


def _trial(question: Question, packer: Packer, controller: str, count: int, seed: int) -> None:
    outcome = perform_trial(packer.pack(question.trial(controller, count, seed)))
    assert not isinstance(outcome, str), outcome


def trial() -> str:
    """All that a worker does for a trial with an EV at every customer, once it has the feeder."""
    rows = []
    for name in "NJ":
        scenario = cosim.load_scenario(data.case_file(f"hard/ordinary-{name.lower()}"))
        count = cosim.run(scenario, "uncontrolled").summary.ev_count
        one = partial(_trial, Question(scenario, [], 1, 1, None, Plugins()), Packer())
        with threadpool_limits(1):
            for controller in ("uncontrolled", "timer"):
                bare = _bare_seconds(data.master(f"CSIRO {name}"))
                ours = median(timed(partial(one, controller, count, x))[0] for x in range(_TRIES))
                times = f"{1e3 * bare:.0f}", f"{1e3 * ours:.0f}", share(ours, bare)
                rows.append((f"CSIRO {name}", count, f"`{controller}`", *times))
    return table("feeder | EVs | controller | bare day (ms) | trial (ms) | ratio", rows)


def uncontrolled() -> str:
    """The whole process with `--no-report`, against the replay that is its point."""
    rows = []
    for name, source in (
        ("8500-node", data.master("8500-node")),
        ("lv_schutterwald", "pandapower:lv_schutterwald"),
    ):
        x = whole_run(source, "controller.name=uncontrolled", report=False)
        replay = x.summary.seconds["replay"]
        rows.append((name, f"{x.seconds:.1f}", f"{replay:.1f}", share(x.seconds, replay)))
    return table("feeder | whole run (s) | its replay (s) | ratio", rows)
