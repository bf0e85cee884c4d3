"""Power flows in OpenDSS by hand, with none of the product's code."""

import numpy as np
import opendssdirect

_ENGINE = opendssdirect.NewContext()


def node_volts(script, drawn_kva, kv=0.23094):
    """Complex volts by node, with constant power drawn at some single-phase nodes."""
    _ENGINE.Text.Commands(script.splitlines())
    for i, (node, kva) in enumerate(drawn_kva):
        _ENGINE.Text.Command(
            f"New Load.car{i} bus1={node} phases=1 kv={kv} kw={kva.real} kvar={kva.imag} vminpu=0.5 "
            "vmaxpu=1.5"
        )
    _ENGINE.Text.Commands(["Set tolerance=1e-9 maxiterations=200", "Solve"])
    assert _ENGINE.Solution.Converged()
    return dict(
        zip(
            _ENGINE.Circuit.AllNodeNames(), np.array(_ENGINE.Circuit.AllBusVolts()).view(complex), strict=True
        )
    )


def node_pu(script, drawn_kva):
    """The same in p.u. of 400 V, at the bus `end` and beyond."""
    return {
        k: abs(x) * 3**0.5 / 400 for k, x in node_volts(script, drawn_kva).items() if not k.startswith("head")
    }


def drawn_in(result, step, moved=None):
    """Each EV's node and power in one step of a result."""
    rows = result.schedule[result.schedule["step"] == step].merge(result.fleet, on="ev_id")
    return [((moved or {}).get(x.node, x.node), complex(x.p_kw, x.q_kvar)) for x in rows.itertuples()]
