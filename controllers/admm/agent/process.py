"""A group of agents as a program. It is handed its own EVs' problems, and imports nothing of the grid."""

import json
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from controllers.admm.agent.agents import Agents
from controllers.errors import LinkError, SolveError
from controllers.links.federation import Address, serve
from controllers.links.processes import COMPLAINED
from controllers.problem.evs import Charging, Fleet


def parcel(charging: Charging, names: Sequence[str]) -> dict[str, Any]:
    """Some EVs' own problems, as JSON can hold them exactly."""
    fleet = {name: values.tolist() for name, values in vars(charging.fleet).items()}
    costs = charging.price.tolist(), charging.feed_in_price.tolist(), charging.kappa, charging.reactive_weight
    return {
        "names": list(names),
        "fleet": fleet,
        "step_hours": charging.step_hours,
        "costs": costs,
        "best_effort": charging.best_effort,
    }


def _agents(parcel: dict[str, Any]) -> Agents:
    fleet = Fleet(**{name: np.array(values) for name, values in parcel["fleet"].items()})
    price, feed_in_price, *weights = parcel["costs"]
    charging = Charging(
        fleet,
        parcel["step_hours"],
        np.array(price),
        np.array(feed_in_price),
        *weights,
        best_effort=parcel["best_effort"],
    )
    return Agents(charging, parcel["names"])


def _end_with_input() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> None:
    """Serve the order on standard input."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # whoever started us decides
    order = json.loads(sys.stdin.buffer.readline())
    threading.Thread(target=_end_with_input, daemon=True).start()
    try:
        serve(_agents(order["parcel"]), order["number"], order["count"], Address(**order["address"]))
    except (LinkError, SolveError) as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(COMPLAINED)


if __name__ == "__main__":
    main()
