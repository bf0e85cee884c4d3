"""Short ways to run a scenario."""

import cosim


def run(source, controller=None, **keys):
    """A key's point is written as two underscores."""
    return cosim.run(
        cosim.load_scenario(source, {k.replace("__", "."): x for k, x in keys.items()}), controller
    )


def targets_met(result):
    last = result.schedule.groupby("ev_id")["soc_kwh"].last()
    return bool((last[result.fleet["ev_id"]].to_numpy() >= result.fleet["target_kwh"] - 1e-4).all())
