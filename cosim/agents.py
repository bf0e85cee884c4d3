"""`cosim agents`: some of the EVs, as one federate of a run that is going on elsewhere."""

from threadpoolctl import threadpool_limits

from controllers.admm.agent.agents import Agents
from controllers.links.federation import Address, library, serve
from controllers.problem.evs import Charging
from cosim.errors import InputError, public_errors
from cosim.inputs.fleet.table import as_arrays, read_fleet
from cosim.inputs.notes import Notes
from cosim.inputs.series.prices import read_prices
from cosim.inputs.time.horizon import make_horizon
from cosim.scenario.model import ControllerSettings, Scenario


def broker_address(settings: ControllerSettings) -> Address:
    """From `controller.broker`."""
    if not settings.broker:
        raise InputError("No broker is named. Give --broker HOST:PORT, or set controller.broker.")
    host, port = settings.broker.removeprefix("tcp://").rsplit(":", 1)
    return Address(settings.core, host, int(port), settings.timeout_seconds)


def run_agents(scenario: Scenario, group: int) -> int:
    """Serve the EVs of `fleet.file`, and return their number. The feeder and its load are not read."""
    horizon, notes, cost = make_horizon(scenario.horizon), Notes(), scenario.cost
    with public_errors(), threadpool_limits(1, user_api="blas"):
        library()
        address, table = broker_address(scenario.controller), read_fleet(scenario.fleet, None, horizon, notes)
        fleet, prices = (
            as_arrays(table, horizon, scenario.fleet),
            read_prices(scenario.tariff, horizon, notes),
        )
        charging = Charging(
            fleet,
            horizon.step_hours,
            *prices,
            cost.kappa,
            cost.reactive_weight,
            best_effort=scenario.fleet.targets == "best-effort",
        )
        serve(Agents(charging, list(table["ev_id"])), group, scenario.controller.processes, address)
    return len(table)
