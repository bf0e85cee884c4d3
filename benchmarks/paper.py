"""The paper's examples, and its algorithm where the limits have a price."""

import cosim
from benchmarks.common import table
from tests import data

_PUBLISHED = {"paper-1": "21%", "paper-2": "17%"}


def paper() -> str:
    """With our own local solver, against `central`."""
    rows = []
    for name in (*_PUBLISHED, "paper-binding"):
        ours, central = (cosim.run(name, x).summary for x in ("cc-admm", "central"))
        talk, gap = ours.communication, f"{data.above(ours.objective, central.objective):+.3%}"
        rows.append(
            (
                name,
                ours.verdict,
                gap,
                talk.iterations,
                f"{talk.broadcast_share:.0%}",
                _PUBLISHED.get(name, ""),
            )
        )
    return table("example | verdict | above `central` | iterations | broadcasts | in the paper", rows)


def paper_solvers() -> str:
    """With cvxpy and a general solver at its default accuracy."""
    rows = []
    for name, published in _PUBLISHED.items():
        runs = [
            cosim.run(cosim.load_scenario(name, {"controller.local_solver": x})).summary
            for x in ("clarabel", "scs")
        ]
        rows.append(
            (name, *(f"{x.communication.broadcast_share:.1%} ({x.verdict})" for x in runs), published)
        )
    return table("example | broadcasts with Clarabel | with SCS | in the paper", rows)
