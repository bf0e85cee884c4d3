"""What censoring saves, at equal accuracy."""

import numpy as np
from matplotlib.figure import Figure

import cosim
from benchmarks.common import DOCS, run_case, table
from controllers.admm.loop import Admm, Settings
from controllers.central import Central
from controllers.links.graph import Graph
from tests import data
from tests.circuits import case_of
from validation.report.drawing import BLUE, ORANGE, legend_above, new_figure, rendered

_HARD = ("two-node-weak", "european-lv")


def cases() -> str:
    """Each reference case under each controller, and the two hard ones on sparse graphs."""
    rows = []
    for name, reference in data.REFERENCES.items():
        for graph in ("complete", "random:6", "feeder") if name in _HARD else ("complete",):
            runs = {x: run_case(name, x, {"controller.graph": graph}) for x in ("admm", "cc-admm")}
            plain = runs["admm"].communication.broadcasts
            for controller, x in runs.items():
                talk, dense_bytes = x.communication, plain * 8 * 2 * x.voltage.points * 48
                shares = f"{talk.broadcasts / plain:.0%}", talk.bytes, f"{talk.bytes / dense_bytes:.2%}"
                rows.append(
                    (
                        name,
                        f"`{controller}`, {graph}",
                        *_outcome(x, reference),
                        talk.iterations,
                        talk.broadcasts,
                        *shares,
                    )
                )
        for solver in ("clarabel", "scs") if name == _HARD[0] else ("clarabel",):
            summary = run_case(name, "central", {"controller.solver": solver})
            rows.append((name, f"`central`, {solver}", *_outcome(summary, reference), *[""] * 5))
    return table(
        "case | controller | verdict | above reference | rounds | iterations | broadcasts | of "
        "`admm`'s | bytes | of dense",
        rows,
    )


def _outcome(summary: cosim.Summary, reference: float) -> tuple[str, str, int]:
    return summary.verdict, f"{data.above(summary.objective, reference):+.3%}", summary.voltage.rounds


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
    return "![Violation and distance from the optimum against broadcasts, for both algorithms](traffic.png)"


def _plot() -> Figure:
    figure, panels = new_figure(5.2, rows=2, columns=2, sharex="col")
    for name, violation, gap in zip(_HARD, panels[:2], panels[2:], strict=True):
        problem = case_of(data.case_file(name)).problem
        best = Central()(problem)
        optimum = problem.objective(best.p_kw, best.q_kvar)
        for label, colour in (("admm", ORANGE), ("cc-admm", BLUE)):
            admm = Admm(Graph(len(problem.fleet)), Settings(censored=label == "cc-admm"))
            admm(problem)
            record = admm.record.iterations
            sent = np.cumsum([x.traffic.speaking.mean() for x in record])
            violation.semilogy(sent, [max(x.violation_pu, 1e-5) for x in record], color=colour, label=label)
            gap.semilogy(
                sent, [max(100 * abs(data.above(x.objective, optimum)), 1e-3) for x in record], color=colour
            )
        violation.set(title=name, ylabel="Linear violation (p.u.)")
        gap.set(xlabel="Broadcasts per EV so far", ylabel="Distance from the optimum (%)")
    legend_above(figure)
    return figure
