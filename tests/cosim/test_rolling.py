"""Operation without foresight."""

import re

import numpy as np
import pandas as pd
import pytest

import cosim
from controllers.rules.open_loop import price_only
from tests import data
from tests.circuits import BASES, LINE, LOAD, SOURCE, write
from tests.runs import run, targets_met

WEAK = data.REFERENCES["two-node-weak"]
ROLLING = {"operation__mode": "rolling", "forecast__arrivals": "unknown"}
PLAN = {"operation__mode": "plan", "forecast__arrivals": "known"}
SMALL = {"fleet__count": 60, "horizon__steps": 24, "horizon__step_minutes": 60, "limits__v_min_pu": 0.975}
SMALL |= {"load__scale": 0.6, "forecast__load_scale": 0.8, **ROLLING}


def test_rolling_holds_on_a_wrong_forecast_where_one_plan_fails(weak):
    result, planned = run("rolling"), run("rolling", **PLAN).summary
    summary = result.summary
    assert summary.verdict == "pass" and targets_met(result) and data.above(summary.objective, WEAK) <= 0.005
    assert summary.communication.transmissions <= 5 * weak.summary.communication.transmissions
    assert summary.operation.foresight_objective == pytest.approx(weak.summary.objective)
    assert planned.verdict == "fail" and re.search(
        r"of the 48 steps: 2024-10-0\d \d\d:", " ".join(planned.reasons)
    )


def test_with_a_perfect_forecast_rolling_meets_the_reference_and_is_mostly_silent():
    result = run("two-node-weak", operation__mode="rolling")
    assert result.summary.verdict == "pass" and data.above(result.summary.objective, WEAK) <= 0.002
    assert result.iterations["step"].nunique() < 12


@pytest.mark.data
def test_homes_on_the_previous_days_load():
    homes, reference, yesterday = (
        data.case_file("homes"),
        data.REFERENCES["homes"],
        {"forecast__load": "previous-day"},
    )
    result, perfect = run(homes, **ROLLING, **yesterday), run(homes, operation__mode="rolling").summary
    assert result.summary.verdict == perfect.verdict == "pass" and targets_met(result)
    assert data.above(result.summary.objective, reference) <= 0.02
    assert data.above(perfect.objective, reference) <= 0.002
    planned = run(homes, **yesterday).summary
    assert planned.verdict == "fail" and "of the 48 steps: " in " ".join(planned.reasons)


REGULATED = (
    SOURCE
    + "New Transformer.reg buses=[head out] kvs=[0.4 0.4] kvas=[500 500] xhl=1\n"
    + "New RegControl.reg transformer=reg winding=2 vreg=121 band=1.5 ptratio=1.9245 ctprim=300 r=4\n"
    + LINE.replace("=head", "=out")
    + LINE.replace("main", "on").replace("=end", "=far").replace("=head", "=end")
    + "".join(LOAD.replace("home", f"h{i}").replace("end.1", f"end.{i}") for i in (1, 2, 3))
    + "New Storage.s bus1=end kv=0.4 kwrated=6 kva=6 kwhrated=30 state=discharging %discharge=40\n"
    + BASES
)


def street(folder, later_load, later_evs, controller, graph):
    """Two days of load, and EVs that arrive from 16:00. What is `later` begins at 21:00, in step 9."""
    times = pd.date_range("2024-12-31 12:00", periods=48, freq="h")
    load = np.random.default_rng(0).uniform(0.4, 1, 48) * np.where(times >= "2025-01-01 21:00", later_load, 1)
    pd.DataFrame({"time": times, "multiplier": load}).to_csv(folder / "load.csv", index=False)
    stays = [(f"early{i}", f"end.{i % 3 + 1}", 16 + i // 2) for i in range(10)]
    stays[3:3] = [(f"late{i}", f"far.{i % 3 + 1}", 21 + i // 3) for i in range(later_evs)]
    rows = "".join(f"{x},{node},2025-01-01 {hour}:00,2025-01-02 07:00,20,30,11\n" for x, node, hour in stays)
    fleet = write(
        folder, "ev_id,node,arrival,departure,initial_kwh,target_kwh,charge_kw\n" + rows, "fleet.csv"
    )
    keys = {"horizon__steps": 24, "horizon__step_minutes": 60, "forecast__load": "previous-day"}
    keys |= {"controller__graph": graph, "controller__loss_probability": 0.1 * (graph != "complete")}
    return run(
        write(folder, REGULATED),
        controller,
        load__file=folder / "load.csv",
        fleet__file=fleet,
        **keys,
        **ROLLING,
    )


@pytest.mark.parametrize(
    ("controller", "graph"), [("cc-admm", "complete"), ("cc-admm", "random:4"), ("central", "complete")]
)
def test_nothing_of_the_future_leaks_in(tmp_path, controller, graph):
    one, other = (street(tmp_path, *later, controller, graph) for later in ((1, 1), (1.6, 4)))
    early = [
        x.schedule[x.schedule["ev_id"].str.startswith("early")].reset_index(drop=True) for x in (one, other)
    ]
    before = early[0]["step"] < 9
    assert early[0][before].equals(early[1][before]) and not early[0].equals(early[1])
    assert early[0][before]["q_kvar"].abs().max() > 0.1, "the limits should bind before then"
    sent = [x.iterations[x.iterations["step"] < 9]["total_bytes"].tolist() for x in (one, other)]
    assert sent[0] == sent[1]
    assert one.summary.verdict == other.summary.verdict == "pass"


@pytest.mark.parametrize(
    "keys",
    [
        {"controller__name": "admm"},
        {"controller__name": "central"},
        {"controller__graph": "random:4", "controller__loss_probability": 0.2},
        {"controller__graph": "feeder"},
        {"limits__thermal": True, "limits__ratings": {"line.feeder": 42}, "forecast__load_scale": 1.1},
        {"limits__existing": "no-worse", "load__scale": 1.0, "forecast__load_scale": 0.95},
        {"operation__lookahead_hours": 3},
    ],
    ids=str,
)
@pytest.mark.slow
def test_rolling_holds_with_other_settings(keys):
    result = run("builtin:two-node-weak", **SMALL | keys)
    assert result.summary.verdict == "pass" and targets_met(result)
    assert not result.summary.operation.kept_plan


@pytest.mark.parametrize("controller", ["uncontrolled", "price-only"])
def test_controllers_that_ignore_the_network_need_no_forecast(controller):
    rolled, planned = (run("builtin:two-node-weak", controller, **SMALL | x).schedule for x in ({}, PLAN))
    assert rolled["p_kw"].to_numpy() == pytest.approx(planned["p_kw"].to_numpy(), abs=1e-4)


def test_when_a_users_controller_fails_the_last_plan_stands():
    def flaky(problem):
        seen.append((problem.steps, len(problem.fleet)))
        if problem.steps == 8:
            raise RuntimeError("no licence")
        return price_only(problem)

    seen = []
    result = run("builtin:two-node-weak", flaky, **SMALL | {"limits__v_min_pu": 0.9})
    assert seen[0][1] < 10 and max(x[1] for x in seen) == 60
    assert result.summary.operation.kept_plan == ["2025-01-02 04:00"] and targets_met(result)
    assert any("no licence" in x for x in result.summary.warnings)


def test_agents_that_cannot_agree_in_time_keep_their_last_plan():
    result = run("builtin:two-node-weak", controller__max_iterations=2, **SMALL)
    assert result.summary.operation.kept_plan and targets_met(result)


def test_a_forecast_that_the_file_cannot_supply_names_the_missing_times(tmp_path):
    times = pd.date_range("2025-01-01 00:00", periods=48, freq="h")
    pd.DataFrame({"time": times, "multiplier": 0.5}).to_csv(tmp_path / "load.csv", index=False)
    with pytest.raises(cosim.InputError, match=r"forecast\.load needs the load from 2024-12-31 12:00"):
        run("builtin:two-node-weak", load__file=tmp_path / "load.csv", forecast__load="previous-day")
