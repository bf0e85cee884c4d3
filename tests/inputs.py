"""Read one input as a run would, on IEEE 13."""

from functools import cache

import numpy as np

import cosim
from cosim.inputs.fleet.table import read_fleet
from cosim.inputs.notes import Notes
from cosim.inputs.series.loads import read_demand
from cosim.inputs.series.prices import read_prices
from cosim.inputs.time.horizon import make_horizon
from feeders.opendss.loader import load_feeder

ieee13 = cache(lambda: load_feeder("builtin:ieee13"))
DAY = {"horizon.start": "2024-10-07 00:00", "horizon.steps": 24, "horizon.step_minutes": 60}
KW = np.round(1.5 + np.sin(np.arange(24)), 2)


def with_file(folder, table, content, overrides):
    if content is None:
        return dict(overrides)
    (folder / "input").write_bytes(content if isinstance(content, bytes) else content.encode())
    return {f"{table}.file": folder / "input", **overrides}


def fleet_of(folder, content, overrides):
    scenario, notes = (
        cosim.load_scenario("builtin:ieee13", with_file(folder, "fleet", content, overrides)),
        Notes(),
    )
    return read_fleet(scenario.fleet, ieee13(), make_horizon(scenario.horizon), notes), notes


def prices_of(folder, content, overrides):
    scenario = cosim.load_scenario("builtin:ieee13", with_file(folder, "tariff", content, overrides))
    return read_prices(scenario.tariff, make_horizon(scenario.horizon), Notes())[0]


def customer_kw(folder, content, overrides=None):
    """What every load draws, in the hours of `DAY`."""
    scenario = cosim.load_scenario(
        "builtin:ieee13", with_file(folder, "load", content, DAY | (overrides or {}))
    )
    p_kw = read_demand(scenario.load, ieee13(), make_horizon(scenario.horizon), Notes()).p
    assert (p_kw == p_kw[0]).all(), "the file was taken for several customers"
    return p_kw[0]
