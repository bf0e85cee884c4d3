"""What censoring saves, at equal accuracy."""

from dataclasses import fields

import numpy as np
from matplotlib.figure import Figure

import cosim
from benchmarks.common import DOCS, run_case, table
from controllers.admm.messages import plans
from controllers.central import Central
from controllers.links.wire import HEADER_BYTES, Kind
from controllers.problem.evs import Fleet
from tests import data
from tests.circuits import case_of
from tests.problems import negotiation
from validation.report.drawing import BLUE, ORANGE, legend_above, log_axis, new_figure, rendered

_HARD = ("two-node-weak", "european-lv")


def cases() -> str:
    """Each reference case under `admm` and `cc-admm`, and the two hard ones on sparse graphs."""
    rows = []
    for name, reference in data.REFERENCES.items():
        for graph in ("complete", "random:6", "feeder") if name in _HARD else ("complete",):
            runs = {x: run_case(name, x, {"controller.graph": graph}) for x in ("admm", "cc-admm")}
            plain = runs["admm"].communication
            for controller, x in runs.items():
                talk = x.communication
                sent = (
                    *(
                        f"{talk.transmissions / x.ev_count:.1f}",
                        f"{talk.transmissions / plain.transmissions:.0%}",
                    ),
                    *(round(talk.total_bytes / 1000), f"{talk.total_bytes / plain.total_bytes:.0%}"),
                    *(
                        talk.broadcasts,
                        f"{talk.broadcasts / plain.broadcasts:.0%}",
                        talk.polls,
                        talk.iterations,
                    ),
                )
                rows.append((name, f"`{controller}`, {graph}", *sent, *_outcome(x, reference)))
    return table(
        "case | controller | transmissions per EV | of `admm`'s | kB | of `admm`'s | broadcasts | "
        "of `admm`'s | polls | iterations | verdict | above reference | rounds",
        rows,
    )


def _outcome(summary: cosim.Summary, reference: float) -> tuple[str, str, int]:
    return summary.verdict, f"{data.above(summary.objective, reference):+.3%}", summary.voltage.rounds


def centralised() -> str:
    """Each EV sends its figures as doubles, and the operator one message with every plan."""
    rows = []
    for name, reference in data.REFERENCES.items():
        result = cosim.run(data.case_file(name), "central")
        x, count = result.summary, result.summary.ev_count
        kva = (result.schedule["p_kw"] + 1j * result.schedule["q_kvar"]).to_numpy().reshape(count, -1)
        told = plans.encode(Kind.SCHEDULE, plans.Reports(np.arange(count), np.empty((count, 0)), kva))
        size = count * (HEADER_BYTES + 8 * len(fields(Fleet))) + len(told)
        rows.append((name, f"{(count + 1) / count:.1f}", round(size / 1000), *_outcome(x, reference)))
    return table("case | transmissions per EV | kB | verdict | above reference | rounds", rows)


def dear() -> str:
    """The bundled european-lv, in which the limits cost much."""
    x = cosim.run("european-lv").summary
    row = (
        x.verdict,
        x.voltage.rounds,
        x.communication.iterations,
        f"{x.communication.transmissions / x.ev_count:.1f}",
    )
    return table("verdict | rounds | iterations | transmissions per EV", [row])


def paper() -> str:
    """The paper's two examples."""
    rows = []
    for name, published in (("paper-1", "21%"), ("paper-2", "17%")):
        summary = cosim.run(name).summary
        lowest = f"{0.95 - summary.voltage.baseline_violation_pu:.4f}", f"{summary.voltage.min_pu:.4f}"
        rows.append(
            (name, summary.verdict, *lowest, f"{summary.communication.broadcast_share:.0%}", published)
        )
    return table("example | verdict | lowest p.u. without EVs | with them | broadcasts | in the paper", rows)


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
        for label, colour in (("admm", ORANGE), ("cc-admm", BLUE)):
            admm = negotiation(problem, censored=label == "cc-admm")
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
