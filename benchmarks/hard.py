"""Cases in which the limits are out of reach, or nearly so."""

from functools import partial

import cosim
from benchmarks.common import run_case, table, timed
from tests import data


def _outcome(name: str, controller: str, graph: str = "complete") -> str:
    seconds, x = timed(partial(run_case, f"hard/{name}", controller, {"controller.graph": graph}))
    most_pu = min(1.25 * data.LEAST_KNOWN_HARM_PU[name] + 1e-4, x.uncontrolled.harm_pu + 1e-9)
    met = x.voltage.harm_pu <= most_pu and x.communication.iterations <= 1500 and not x.protection
    iterations = f"{x.communication.iterations:,}, " * bool(x.communication.iterations)
    said = f"{x.voltage.harm_pu:.4f} ({iterations}{seconds:.0f} s){'' if met else ', not met'}"
    print(name, controller, graph, said, flush=True)
    return said


def hard() -> str:
    """Harm, iterations and time."""
    rows = [
        (
            *(name, f"{least_pu:.4f}", _outcome(name, "cc-admm"), _outcome(name, "central")),
            _outcome(name, "cc-admm", "random:6") if name.startswith("ordinary") else "",
        )
        for name, least_pu in data.LEAST_KNOWN_HARM_PU.items()
    ]
    return table("case | least known | `cc-admm` | `central` | `cc-admm` on `random:6`", rows)


def best_effort() -> str:
    """Two of them, with EVs that may leave short."""

    def figures(x: cosim.Summary) -> tuple[str, str]:
        return f"{x.voltage.harm_pu:.5f}", f"{x.shortfall_kwh:.1f}"

    rows = [
        (name, f"`{x}`", *figures(run_case(f"hard/{name}", x, {"fleet.targets": "best-effort"})))
        for name in ("ordinary-n", "ordinary-four-wire")
        for x in ("cc-admm", "central")
    ]
    return table("case | controller | harm (p.u.) | shortfall (kWh)", rows)
