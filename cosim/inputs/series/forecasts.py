"""The load that the controller expects: the truth, the previous day's, or a file's."""

from dataclasses import replace

from cosim.errors import InputError
from cosim.inputs.notes import Notes
from cosim.inputs.series.loads import read_demand
from cosim.inputs.time.dates import DAY
from cosim.inputs.time.horizon import Horizon
from cosim.scenario.model import LoadSettings, Scenario
from feeders.model import Feeder
from feeders.opendss.demand import Demand

_LAYOUT = {"sheet": None, "columns": None, "where": None, "decimal": None, "shift_weeks": None}


def read_forecast(
    scenario: Scenario, feeder: Feeder, horizon: Horizon, truth: Demand, notes: Notes
) -> tuple[Demand, Horizon]:
    """The forecast of each step, and the times at which the script's own shapes are read for it."""
    source, own = scenario.forecast.load, Notes()
    try:
        if source == "previous-day":
            horizon = replace(horizon, edges=horizon.edges - DAY)
            demand = read_demand(scenario.load, feeder, horizon, own)
        else:
            demand = truth if source == "perfect" else _from_file(source, scenario.load, feeder, horizon, own)
    except InputError as error:
        raise InputError(f"forecast.load needs the load from {horizon.span()}.\n{error}") from error
    notes.read += [f"Forecast: {x}" for x in own.read]
    notes.files += own.files
    if series := own.resolved.get("load.file"):
        notes.resolved.setdefault("load.file" if source == "previous-day" else "forecast.load", []).extend(
            series
        )
    notes.warnings += [f"Forecast: {x}" for x in own.warnings]
    return replace(demand, scale=demand.scale * scenario.forecast.load_scale), horizon


def _from_file(path: str, load: LoadSettings, feeder: Feeder, horizon: Horizon, notes: Notes) -> Demand:
    """The keys of `[load]` apply as far as they fit this file. A unit that the file states is its own."""
    errors = []
    for layout in ({}, _LAYOUT):
        for unit in dict.fromkeys((None, load.unit)):
            try:
                settings = load.model_copy(update={"file": path, "unit": unit, **layout})
                return read_demand(settings, feeder, horizon, notes)
            except InputError as error:
                errors.append(error)
    raise errors[len(errors) // 2 - 1]


def in_words(scenario: Scenario) -> str:
    """What the controller believes."""
    forecast = scenario.forecast
    names = {"perfect": "the true load", "previous-day": "the previous day's load"}
    load = names.get(forecast.load, "the forecast file's load")
    return (
        load + f" × {forecast.load_scale:g}" * (forecast.load_scale != 1) + f", {forecast.arrivals} arrivals"
    )
