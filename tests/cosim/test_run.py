import os
import subprocess
import sys

import numpy as np
import opendssdirect
import pytest

import cosim
from tests import data
from tests.circuits import BASES, LINE, LOAD, SMALL, SOURCE, random_scenario, write
from tests.runs import run

WEAK = data.REFERENCES["two-node-weak"]


def test_cc_admm_meets_the_reference_with_a_fraction_of_the_traffic(weak):
    summary, plain = weak.summary, run("two-node-weak", "admm").summary
    assert summary.verdict == plain.verdict == "pass"
    assert abs(data.above(summary.objective, WEAK)) < 0.002
    assert summary.history[0].violation_pu > 1e-3, "the open loop should need correcting"
    assert summary.communication.transmissions < min(0.65 * plain.communication.transmissions, 18 * 150)


def test_the_summary_follows_from_the_tables(weak):
    summary, rows, hour = weak.summary, weak.schedule, (12 + weak.schedule["step"] / 2) % 24
    price = np.select([(hour >= 14) & (hour < 20), (hour >= 22) | (hour < 7)], [0.54, 0.15], 0.23)
    assert summary.energy_cost == pytest.approx(0.5 * price @ rows["p_kw"])
    assert summary.objective == pytest.approx(
        summary.energy_cost + 1e-4 * (rows["p_kw"] ** 2 + rows["q_kvar"] ** 2).sum()
    )
    assert summary.voltage.min_pu == pytest.approx(weak.voltages["nonlinear_pu"].min())
    assert summary.voltage.model_error_pu == pytest.approx(
        (weak.voltages["linear_pu"] - weak.voltages["nonlinear_pu"]).abs().max()
    )
    assert [summary.communication.broadcasts, summary.communication.bytes] == list(
        weak.iterations[["broadcasts", "bytes"]].sum()
    )


def test_central_meets_the_reference():
    summary = run("two-node-weak", "central").summary
    assert (summary.verdict, summary.objective) == ("pass", pytest.approx(WEAK, abs=0.01))


def test_price_only_fails_as_the_reference_does():
    summary = run("two-node-weak", "price-only").summary
    assert (summary.verdict, summary.objective) == ("fail", pytest.approx(-77.247, abs=1e-3))
    assert (summary.voltage.min_pu, summary.voltage.max_pu) == pytest.approx((0.9029, 1.0577), abs=1e-4)


@pytest.mark.parametrize(("name", "published"), [("paper-1", 0.21), ("paper-2", 0.17)])
def test_the_papers_examples_remove_the_excursion(name, published):
    summary = run(name).summary
    assert summary.verdict == "pass" and summary.voltage.baseline_violation_pu > 0.005
    assert summary.communication.iterations == 30 and summary.communication.broadcast_share <= published


@pytest.mark.parametrize("seed", [12, 100, 101])  # on 12, a few agents circle a limit unless damped
@pytest.mark.slow
def test_random_feeders_agree_with_central(tmp_path, seed):
    scenario = random_scenario(tmp_path, seed)
    careless, ours, central = (cosim.run(scenario, x).summary for x in ("price-only", "cc-admm", "central"))
    assert (careless.verdict, ours.verdict) == ("fail", "pass")
    assert data.above(ours.objective, central.objective) < 0.002


@pytest.mark.parametrize("controller", ["cc-admm", "admm", "central", "price-only", "uncontrolled"])
def test_one_ev_that_needs_its_full_rate(tmp_path, controller):
    rows = (
        "ev_id,node,arrival,departure,initial_kwh,target_kwh,charge_kw\na,end.2,2025-01-01 "
        "18:00,2025-01-01 20:00,10,24,7"
    )
    result = run(write(tmp_path, SMALL), controller, fleet__file=write(tmp_path, rows, "fleet.csv"))
    assert result.summary.verdict == "pass"
    assert list(result.schedule["p_kw"][11:17]) == pytest.approx([0, 7, 7, 7, 7, 0], abs=1e-5)


@pytest.mark.parametrize("controller", ["cc-admm", "central"])
def test_violations_that_no_ev_can_mend_are_told_apart(tmp_path, controller):
    elsewhere = LINE.replace("main", "other").replace("=end", "=far") + LOAD.replace("home", "big").replace(
        "end", "far"
    ).replace("kw=5", "kw=30")
    rows = (
        "node,arrival,departure,initial_kwh,target_kwh,charge_kw\n"
        + "end.1,2025-01-01 18:00,2025-01-02 06:00,10,40,11\n" * 3
    )
    master, fleet = (
        write(tmp_path, SOURCE + LINE + LOAD + elsewhere + BASES),
        write(tmp_path, rows, "fleet.csv"),
    )
    result = run(master, controller, fleet__file=fleet)
    assert set(zip(result.violations["cause"], result.violations["point"], strict=True)) == {
        ("existing", "far.1")
    }
    assert ["no-worse" in x for x in result.summary.reasons] == [True, False]
    assert "far.1" in result.summary.reasons[1]
    assert result.schedule.groupby("ev_id")["soc_kwh"].last().min() >= 40 - 1e-5
    assert "caused" in set(run(master, "uncontrolled", fleet__file=fleet).violations["cause"])


def test_the_loop_backs_off_from_a_collapse(tmp_path):
    keys = {
        "fleet__count": 14,
        "fleet__charge_kw": 11,
        "fleet__energy_kwh": 5,
        "limits__v_min_pu": 0.55,
        "limits__v_max_pu": 1.4,
    }
    bands = [{"start": "01:00", "end": "02:00", "price": 0.01}]
    summary = run(
        write(tmp_path, SMALL),
        "central",
        tariff__bands=bands,
        tariff__price=0.3,
        fleet__reactive=False,
        **keys,
    ).summary
    assert summary.history[0].diverged_steps > 0 and summary.verdict == "pass"


def test_thermal_limits_hold_in_both_directions():
    keys = {
        "limits__ratings": {"line.feeder": 40},
        "fleet__count": 60,
        "load__scale": 0.5,
        "limits__v_min_pu": 0.9,
    }
    free = run("builtin:two-node-weak", **keys).summary
    assert free.verdict == "pass" and free.thermal.max_loading > 1.2 and not free.thermal.rating_is_default
    ours, central = (
        run("builtin:two-node-weak", x, limits__thermal=True, **keys).summary for x in ("cc-admm", "central")
    )
    assert ours.verdict == central.verdict == "pass"
    assert ours.thermal.max_loading == pytest.approx(1, abs=0.005)
    assert data.above(ours.objective, central.objective) < 0.002
    exporting = run(
        "builtin:two-node-weak",
        limits__thermal=True,
        **keys | {"load__scale": 0.0, "limits__ratings": {"line.feeder": 30}},
    )
    assert exporting.schedule.groupby("step")["p_kw"].sum().min() == pytest.approx(-3 * 30 * 2.45, rel=0.03)


def test_charge_follows_from_net_power_and_efficiency():
    result = run(
        "builtin:two-node-weak",
        fleet__count=20,
        fleet__charge_efficiency=0.9,
        fleet__discharge_efficiency=0.8,
    )
    p_kw = result.schedule["p_kw"].to_numpy().reshape(20, 48)
    expected = result.fleet[["initial_kwh"]].to_numpy() + 0.5 * np.where(
        p_kw > 0, 0.9 * p_kw, p_kw / 0.8
    ).cumsum(axis=1)
    assert p_kw.min() < -1 and result.schedule["soc_kwh"].to_numpy() == pytest.approx(
        expected.ravel(), abs=1e-6
    )


def test_discharge_reactive_power_and_feed_in_can_be_withdrawn():
    keys = {"fleet__count": 30, "load__scale": 0.7}
    plain = run("builtin:two-node-weak", fleet__discharge=False, fleet__reactive=False, **keys).schedule
    assert plain["p_kw"].min() == 0 and not plain["q_kvar"].any()
    assert run("builtin:two-node-weak", tariff__feed_in_price=0.05, **keys).schedule["p_kw"].min() == 0


def voltages_in_bare_opendss(folder, points):
    engine, found, here = opendssdirect.NewContext(), [], os.getcwd()  # noqa: PTH109
    engine.Basic.DataPath(str(folder))
    stepping = False
    for line in (folder / "replay.dss").read_text("utf-8").splitlines():
        engine.Text.Command(line)
        stepping |= line == "! step 0"
        if stepping and line == "Solve":
            volts = dict(
                zip(
                    engine.Circuit.AllNodeNames(),
                    np.array(engine.Circuit.AllBusVolts()).view(complex),
                    strict=True,
                )
            )
            for bus, plus, *minus in (point.split(".") for point in points):
                engine.Circuit.SetActiveBus(bus)
                across = volts[f"{bus}.{plus}"] - sum(volts[f"{bus}.{x}"] for x in minus)
                found.append(abs(across) / (1000 * engine.Bus.kVBase() * 3 ** (len(minus) / 2)))
    os.chdir(here)
    return np.reshape(found, (-1, len(points))).T.ravel()


@pytest.mark.parametrize("controls", ["live", "held"])
@pytest.mark.parametrize("source", ["builtin:ieee13", pytest.param("IEEE 123", marks=pytest.mark.data)])
def test_replay_dss_gives_the_same_voltages_in_bare_opendss(tmp_path, source, controls):
    result = run(
        data.master(source) if source in data.MASTERS else source,
        "price-only",
        fleet__count=400,
        replay__controls=controls,
    )
    bare = voltages_in_bare_opendss(result.save(tmp_path / "out").parent, result.voltages["point"].unique())
    assert bare == pytest.approx(result.voltages["nonlinear_pu"].to_numpy(), abs=1e-7)


def test_the_resolved_inputs_give_the_same_result(tmp_path):
    first = run(
        "builtin:two-node-weak",
        fleet__count=70,
        horizon__timezone="Europe/Oslo",
        fleet__charge_efficiency=0.93,
    )
    again = cosim.run(first.save(tmp_path / "out").parent / "scenario.toml")
    assert first.summary.communication.broadcasts > 0 and again.schedule.equals(first.schedule)


def test_the_schedule_does_not_depend_on_the_thread_count(weak):
    code = "import cosim; print(cosim.run('two-node-weak').schedule.to_csv(), end='')"
    threads = dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "3")
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | threads, text=True)
    assert printed.split() == weak.schedule.to_csv().split()


def test_a_users_controller_is_judged_like_ours():
    idle = run(
        "two-node-weak", lambda problem: cosim.Schedule(*np.zeros((2, *problem.available.shape)))
    ).summary
    assert idle.verdict == "fail" and "leave short of their target" in idle.reasons[-1]
    with pytest.raises(cosim.SolverError, match=r"shape \(150, 48\)"):
        run("two-node-weak", lambda problem: cosim.Schedule(np.zeros(3), np.zeros(3)))
