"""Ordinary chargers, and the limits and costs that utilities are held to."""

import numpy as np
import pytest

import cosim
from tests import data, plain
from tests.circuits import SMALL, STREET, write
from tests.runs import ORDINARY, by_ev, run, targets_met

TIGHT = {"fleet__count": 200, "limits__v_min_pu": 0.94, "fleet__min_current_a": 6, **ORDINARY}
ROLLING = {"operation__mode": "rolling", "forecast__arrivals": "unknown", "forecast__load_scale": 0.9}


def starts(p_kw):
    return (np.diff(1 * (p_kw != 0), prepend=0) > 0).sum(axis=1)


def assert_runnable(result):
    size_kw = abs(by_ev(result))
    assert result.summary.verdict == "pass" and targets_met(result)
    assert size_kw[size_kw > 0].min() >= 1.38


@pytest.mark.parametrize(
    "keys",
    [
        {"controller__name": "central"},
        {"controller__name": "admm"},
        {},
        {"controller__graph": "random:4"},
        {"fleet__discharge": True},
        {"fleet__targets": "best-effort"},
        {"controller__name": "price-only", "fleet__targets": "best-effort", "limits__v_min_pu": 0.7},
        ROLLING,
    ],
    ids=str,
)
def test_a_charger_takes_nothing_or_at_least_its_minimum(keys):
    assert_runnable(run("builtin:two-node-weak", **TIGHT | keys))


@pytest.mark.slow
def test_agents_on_helics_choose_the_same_on_steps():
    here, there = (
        run("builtin:two-node-weak", **TIGHT, controller__transport=x) for x in ("memory", "helics")
    )
    assert run("builtin:two-node-weak", "price-only", **TIGHT).summary.verdict == "fail"
    assert here.schedule.equals(there.schedule) and here.summary.communication == there.summary.communication


@pytest.mark.data
@pytest.mark.parametrize(
    ("name", "keys"),
    [("lv-test-case", {"limits__v_min_pu": 0.97, **ORDINARY}), ("hard/ordinary-european", {})],
)
def test_the_minimum_costs_little_and_starts_seldom(name, keys):
    with_minimum, without = (run(data.case_file(name), **keys, fleet__min_current_a=x) for x in (6, 0))
    assert_runnable(with_minimum)
    assert (
        data.above(
            with_minimum.summary.objective, run(data.case_file(name), "central", **keys).summary.objective
        )
        <= 0.01
    )
    assert np.mean(starts(by_ev(with_minimum)) <= 3) >= 0.95
    assert with_minimum.summary.communication.transmissions <= 2 * without.summary.communication.transmissions


def test_a_users_schedule_under_the_minimum_fails_by_name(tmp_path):
    def trickle(problem):
        hours = problem.step_hours * problem.available.sum(axis=1)
        return cosim.Schedule(p := problem.available * (problem.fleet.needed_kwh / hours)[:, None], 0 * p)

    master = write(tmp_path, SMALL)
    result = run(master, trickle, fleet__energy_kwh=6, fleet__min_current_a=6)
    assert run(master, trickle, fleet__energy_kwh=6).summary.verdict == "pass"
    result.schedule.to_csv(tmp_path / "trickle.csv")
    replayed = cosim.replay(
        cosim.load_scenario(master, {"fleet.energy_kwh": 6, "fleet.min_current_a": 6}),
        tmp_path / "trickle.csv",
    )
    for summary in (result.summary, replayed.summary):
        assert summary.verdict == "fail" and "min_current_a: ev1" in " ".join(summary.reasons)


def test_a_share_of_the_chargers_has_three_phases(tmp_path):
    keys = {
        "fleet__count": 200,
        "fleet__three_phase_share": 0.3,
        "fleet__energy_kwh": 0.1,
        "fleet__min_current_a": 6,
    }
    result = run(write(tmp_path, STREET), "uncontrolled", **keys)
    three = result.fleet["node"].str.endswith(".1.2.3")
    assert 0.2 < three.mean() < 0.4
    assert (result.fleet["charge_kw"] == np.where(three, 11, 7)).all()
    assert (result.fleet["phases"] == np.where(three, 3, 1)).all()


def test_a_charger_too_large_for_a_household_phase_gets_a_warning(tmp_path):
    said = [
        " ".join(run(write(tmp_path, SMALL), "uncontrolled", fleet__charge_kw=x).summary.warnings)
        for x in (7, 22)
    ]
    assert "household phase" not in said[0] and "ev1 draws 95 A" in said[1]


@pytest.mark.parametrize("controller", ["cc-admm", "central"])
@pytest.mark.parametrize(
    ("keys", "reference", "gap"),
    [({"limits__unbalance_percent": 2}, -75.483, 0.003), ({"cost__losses": True}, -47.647, 0.01)],
)
@pytest.mark.slow
def test_unbalance_and_losses_meet_their_references(controller, keys, reference, gap):
    summary = run("two-node-weak", controller, **keys).summary
    assert summary.verdict == "pass" and abs(data.above(summary.objective, reference)) <= gap
    assert summary.unbalance.max_percent <= keys.get("limits__unbalance_percent", 100) + 0.01


@pytest.mark.parametrize("keys", [ROLLING, {"controller__transport": "helics"}], ids=str)
@pytest.mark.slow
def test_unbalance_and_losses_hold_when_rolling_and_on_helics(keys):
    small = {"fleet__count": 40, "horizon__steps": 24, "horizon__step_minutes": 60, "load__scale": 0.6}
    free = run("builtin:two-node-weak", **small).summary
    limit = 0.9 * free.unbalance.max_percent
    held = run(
        "builtin:two-node-weak", **small, **keys, limits__unbalance_percent=limit, cost__losses=True
    ).summary
    assert (
        held.verdict == "pass"
        and held.unbalance.max_percent <= limit + 0.01
        and held.loss_cost < free.loss_cost
    )


def test_unbalance_is_named_and_is_that_of_opendss(tmp_path):
    result = run(
        write(tmp_path, STREET),
        "uncontrolled",
        fleet__count=1,
        fleet__charge_kw=30,
        fleet__energy_kwh=30,
        limits__v_min_pu=0.5,
        limits__v_max_pu=1.2,
    )
    volts, worst = (
        plain.node_volts(STREET, plain.drawn_in(result, by_ev(result).argmax())),
        result.summary.unbalance,
    )
    phases, turns = (
        np.array([volts[f"{worst.bus}.{i}"] for i in (1, 2, 3)]),
        np.exp(2j * np.pi / 3 * np.arange(3)),
    )
    assert worst.max_percent == pytest.approx(100 * abs(phases @ turns**2 / (phases @ turns)), rel=1e-4)
    assert result.summary.verdict == "pass" and f"at bus {worst.bus} at {worst.time}" in " ".join(
        result.summary.warnings
    )


def test_nominal_volts_replace_the_base_of_low_voltage_points(tmp_path):
    master = write(tmp_path, SMALL.replace("=0.4 ", "=0.415 ").replace("[0.4]", "[0.415]"))
    usual, nominal = (run(master, "uncontrolled", feeder__nominal_volts=x).summary for x in (None, 230))
    assert nominal.voltage.min_pu * 230 == pytest.approx(usual.voltage.min_pu * 415 / 3**0.5)
    assert nominal.voltage.min_v == pytest.approx(usual.voltage.min_v)
    assert ["nominal_volts" in " ".join(x.warnings) for x in (usual, nominal)] == [True, False]


def test_only_a_run_that_relies_on_discharge_says_so(weak):
    ordinary = cosim.run("ordinary")
    assert_runnable(ordinary)
    assert ["ordinary chargers" in " ".join(x.summary.warnings) for x in (weak, ordinary)] == [True, False]


@pytest.mark.parametrize("controller", ["cc-admm", "central"])
def test_a_collapse_while_chargers_choose_their_on_steps_is_backed_off_from(tmp_path, controller):
    keys = {"fleet__count": 24, "fleet__charge_kw": 11, "fleet__energy_kwh": 8, "fleet__min_current_a": 6}
    keys |= {"tariff__bands": [{"start": "01:00", "end": "02:00", "price": 0.01}], "tariff__price": 0.3}
    master, keys = (
        write(tmp_path, SMALL),
        keys | ORDINARY | {"limits__v_min_pu": 0.55, "limits__v_max_pu": 1.4},
    )
    assert run(master, "price-only", **keys).summary.history[0].diverged_steps
    assert_runnable(run(master, controller, **keys))
