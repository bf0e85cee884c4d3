"""What censoring saves, at equal accuracy."""

from dataclasses import fields

import numpy as np
from matplotlib.figure import Figure

import cosim
from benchmarks.common import DOCS, run_case, table
from controllers.admm.loop import TURN_SHARE
from controllers.admm.messages import plans
from controllers.central import Central
from controllers.links.wire import HEADER_BYTES, Kind
from controllers.problem.evs import Fleet
from tests import data
from tests.circuits import case_of
from tests.problems import negotiation
from validation.report.drawing import BLUE, ORANGE, legend_above, log_axis, new_figure, rendered

_HARD = ("two-node-weak", "lv-test-case")
_SENT = "transmissions per EV | broadcasts per EV | deliveries per EV | kB | lockstep turns | iterations"


def cases() -> str:
    """Each reference case under `admm` and `cc-admm`, and two of them on sparse graphs too."""
    rows = []
    for name, reference in data.REFERENCES.items():
        for graph in ("complete", "random:6", "feeder") if name in _HARD else ("complete",):
            for controller in ("admm", "cc-admm"):
                x = run_case(name, controller, {"controller.graph": graph})
                rows.append((name, f"`{controller}`, {graph}", *_sent(x), *_outcome(x, reference)))
    return table(f"case | controller | {_SENT} | verdict | above reference | rounds", rows)


def ablation() -> str:
    """What taking turns and the threshold each contribute, on the complete graph."""
    rows = []
    for name in _HARD:
        for controller, threshold in (("admm", "no"), ("cc-admm", "yes")):
            for in_turn in (1.0, TURN_SHARE):
                x = run_case(name, controller, {"controller.turn_share": in_turn})
                rows.append((name, threshold, f"{in_turn:.0%}", *_sent(x), x.verdict))
    return table(f"case | threshold | EVs in turn | {_SENT} | verdict", rows)


def _sent(summary: cosim.Summary) -> tuple[object, ...]:
    talk, count = summary.communication, summary.ev_count
    per_ev = (
        f"{talk.transmissions / count:.1f}",
        f"{talk.broadcasts / count:.1f}",
        round(talk.deliveries / count),
    )
    return *per_ev, round(talk.total_bytes / 1000), talk.turns, talk.iterations


def _outcome(summary: cosim.Summary, reference: float) -> tuple[str, str, int]:
    return summary.verdict, f"{data.above(summary.objective, reference):+.3%}", summary.voltage.rounds


def centralised() -> str:
    """Each EV sends its figures as doubles, and the operator one message with every plan."""
    rows = []
    for name in _HARD:
        result = cosim.run(data.case_file(name), "central")
        x, count = result.summary, result.summary.ev_count
        kva = (result.schedule["p_kw"] + 1j * result.schedule["q_kvar"]).to_numpy().reshape(count, -1)
        told = plans.encode(Kind.SCHEDULE, plans.Reports(np.arange(count), np.empty((count, 0)), kva))
        size = count * (HEADER_BYTES + 8 * len(fields(Fleet))) + len(told)
        rows.append(
            (name, f"{(count + 1) / count:.1f}", round(size / 1000), *_outcome(x, data.REFERENCES[name]))
        )
    return table("case | transmissions per EV | kB | verdict | above reference | rounds", rows)


def accuracy() -> str:
    """The plot of accuracy against traffic, on each hard case's first linear problem."""
    (DOCS / "traffic.png").write_bytes(rendered("traffic", _plot)["figures/traffic.png"])
    return (
        "![Violation and distance from the optimum against transmissions, for both algorithms](traffic.png)"
    )


def _plot() -> Figure:
    figure, panels = new_figure(5.2, rows=2, columns=2, sharex="col")
    for name, violation, gap in zip(_HARD, panels[:2], panels[2:], strict=True):
        problem = case_of(data.case_file(name)).problem
        best = Central()(problem)
        optimum = problem.objective(best.p_kw, best.q_kvar)
        for label, colour, settings in (
            ("admm", ORANGE, {"censored": False, "turn_share": 1}),
            ("cc-admm", BLUE, {}),
        ):
            admm = negotiation(problem, **settings)
            admm(problem)
            record = admm.record.iterations
            sent = np.cumsum([x.traffic.transmissions for x in record]) / len(problem.fleet)
            violation.plot(sent, [max(x.violation_pu, 1e-5) for x in record], color=colour, label=label)
            gap.plot(
                sent, [max(100 * abs(data.above(x.objective, optimum)), 1e-3) for x in record], color=colour
            )
        violation.set_ylabel("Linear violation (p.u.)")
        violation.text(0.97, 0.93, name, transform=violation.transAxes, horizontalalignment="right")
        gap.set(xlabel="Transmissions per EV so far", ylabel="Distance from the optimum (%)")
    for axes in panels:
        log_axis(axes)
    legend_above(figure)
    return figure
