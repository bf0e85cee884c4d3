"""Short ways to run a scenario."""

import pytest

import cosim
from tests import data

ORDINARY = {"fleet__discharge": False, "fleet__reactive": False}


def run(source, controller=None, **keys):
    """A key's point is written as two underscores."""
    return cosim.run(
        cosim.load_scenario(source, {k.replace("__", "."): x for k, x in keys.items()}), controller
    )


def targets_met(result):
    last = result.schedule.groupby("ev_id")["soc_kwh"].last()
    return bool((last[result.fleet["ev_id"]].to_numpy() >= result.fleet["target_kwh"] - 1e-4).all())


def cases(*names):
    """As parameters of a test, each marked if it needs the public data."""
    return [pytest.param(x, marks=[pytest.mark.data] * data.needs_data(x)) for x in names]


def by_ev(result, column="p_kw"):
    """(N, T)."""
    return result.schedule[column].to_numpy().reshape(len(result.fleet), -1)
