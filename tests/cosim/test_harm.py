"""Own limits first, then no harm, then mending, then cost."""

import numpy as np
import pandas as pd
import pytest

from tests import data
from tests.circuits import BASES, LINE, LOAD, SMALL, SOURCE, write
from tests.runs import cases, run, targets_met

ALL = pytest.mark.parametrize("controller", ["cc-admm", "admm", "central"])
HEAD = "ev_id,node,arrival,departure,initial_kwh,target_kwh,charge_kw\n"
EVENING = "New LoadShape.day npts=24 interval=1 mult=" + str([0.1] * 18 + [1] * 3 + [0.1] * 3) + "\n"
SAGGING = SOURCE + LINE + EVENING + LOAD.replace("kw=5", "kw=45 yearly=day") + BASES


def sagging(folder, controller, **keys):
    """One phase is far under its limit each evening. Helping it would break the limit of the EVs' phase."""
    rows = "".join(f"ev{i},end.2,2025-01-01 17:00,2025-01-02 06:00,30,40,11\n" for i in range(4))
    return run(
        write(folder, SAGGING), controller, fleet__file=write(folder, HEAD + rows, "fleet.csv"), **keys
    )


def harm_of(result, low=0.95, high=1.05):
    now, before = result.voltages["nonlinear_pu"], result.voltages["baseline_pu"]
    return max(0, (np.minimum(before, low) - now).max(), (now - np.maximum(before, high)).max())


@ALL
def test_mending_harms_nobody_and_no_worse_spends_nothing_on_it(tmp_path, controller):
    mending, content = (sagging(tmp_path, controller, limits__existing=x) for x in ("fail", "no-worse"))
    for result in (mending, content):
        assert targets_met(result) and harm_of(result) <= 1e-4
        assert result.summary.voltage.harm_pu == pytest.approx(harm_of(result), abs=1e-9)
    mending, content = mending.summary, content.summary
    assert (mending.verdict, content.verdict) == ("fail", "pass") and "no-worse" in mending.reasons[0]
    assert mending.voltage.violation_pu < mending.voltage.baseline_violation_pu - 0.005
    assert content.objective < mending.objective
    assert harm_of(sagging(tmp_path, "price-only")) > 0.005


def test_a_no_worse_pass_does_not_read_as_within_limits(tmp_path, cli):
    master = write(tmp_path, SAGGING)
    done = cli("run", master, "--set", "limits.existing=no-worse", "--set", "fleet.count=1")
    top = (tmp_path / "out/report.html").read_text("utf-8").split("<body>")[1].split("<h2>")[0]
    assert done.exit_code == 0
    for text in (done.stdout, top):
        assert (
            "no worse" in text.lower()
            and "does not mean within limits" in text
            and "holds in OpenDSS" not in text
        )


@ALL
def test_harm_that_cannot_be_avoided_is_least_and_explained(tmp_path, controller):
    rows = (
        "hurried,end.1,2025-01-01 18:00,2025-01-01 20:00,0,44,44\nidle,head.2,2025-01-01 "
        "13:00,2025-01-01 15:00,9,9,7"
    )
    keys = {
        "fleet__file": write(tmp_path, HEAD + rows, "fleet.csv"),
        "fleet__reactive": False,
        "load__scale": 0,
    }
    summary = run(write(tmp_path, SMALL), controller, **keys).summary
    # The least is at a steady 22 kW, through the phase's own (2·Z1 + Z0) / 3.
    r, x, p = 0.5 / 3, 0.16 / 3, 22_000 / (400**2 / 3)
    half = 0.5 - r * p
    least = 0.95 - np.sqrt(half + np.sqrt(half**2 - (r**2 + x**2) * p**2))
    assert summary.verdict == "fail" and summary.voltage.harm_pu == pytest.approx(least, abs=1e-3)
    forced = summary.forced_harm
    assert (forced.ev_ids, forced.limits) == (["hurried"], ["end.1"]) and "18:00" in forced.times[0]
    assert any("No schedule can avoid" in x for x in summary.reasons)


@ALL
def test_an_overloaded_line_is_made_no_worse(tmp_path, controller):
    keys = {"limits__thermal": True, "limits__ratings": {"line.main": 60}, "limits__v_min_pu": 0.7}
    keys |= {"limits__v_max_pu": 1.2, "limits__existing": "no-worse"}
    summary, careless = (sagging(tmp_path, x, **keys).summary for x in (controller, "price-only"))
    assert (
        summary.verdict == "pass"
        and summary.thermal.baseline_max_loading > 2
        and summary.thermal.harm < 0.002
    )
    assert careless.verdict == "fail" and careless.thermal.harm > 0.5


def test_a_fuse_that_the_evs_blow_is_a_fail(tmp_path):
    tie = LINE.replace("main", "tie") + "New Fuse.f monitoredobj=Line.tie ratedcurrent=15\n"
    rows = "".join(f"ev{i},end.1,2025-01-01 18:00,2025-01-02 06:00,30,40,11\n" for i in range(3))
    keys = {"fleet__file": write(tmp_path, HEAD + rows, "fleet.csv"), "limits__v_min_pu": 0.7}
    summary = run(write(tmp_path, SOURCE + LINE + tie + LOAD + BASES), "uncontrolled", **keys).summary
    assert summary.verdict == "fail" and "fuse.f at 2025-01-01 18:00" in summary.reasons[0]
    assert [x.caused_by_evs for x in summary.protection] == [True]


@ALL
def test_a_fuse_is_a_thermal_limit(tmp_path, controller):
    tie = LINE.replace("main", "tie") + "New Fuse.f monitoredobj=Line.tie ratedcurrent=25\n"
    rows = "".join(f"ev{i},end.1,2025-01-01 18:00,2025-01-02 06:00,30,40,11\n" for i in range(3))
    keys = {
        "fleet__file": write(tmp_path, HEAD + rows, "fleet.csv"),
        "limits__v_min_pu": 0.7,
        "limits__v_max_pu": 1.2,
    }
    master = write(tmp_path, SOURCE + LINE + tie + LOAD + BASES)
    assert run(master, "price-only", limits__thermal=True, **keys).summary.protection
    summary = run(master, controller, limits__thermal=True, **keys).summary
    assert summary.verdict == "pass" and not summary.protection


@ALL
def test_best_effort_keeps_the_limit_and_shares_the_shortfall_by_need(tmp_path, controller):
    rows = "".join(f"{x},end.1,2025-01-01 18:00,2025-01-01 20:00,0,{x},22\n" for x in (20, 40))
    keys = {
        "fleet__file": write(tmp_path, HEAD + rows, "fleet.csv"),
        "fleet__reactive": False,
        "load__scale": 0,
    }
    result = run(write(tmp_path, SMALL), controller, fleet__targets="best-effort", **keys)
    # The power that takes the phase to 0.95 p.u., from v⁴ + (2rp − 1)v² + |z|²p² = 0.
    r, x, v = 0.5 / 3, 0.16 / 3, 0.95
    most_kw = np.roots([r**2 + x**2, 2 * r * v**2, v**4 - v**2]).max() * 400**2 / 3 / 1000
    assert result.summary.voltage.harm_pu <= 1e-4 and result.summary.verdict == "fail"
    assert result.summary.shortfall_kwh == pytest.approx(60 - 2 * most_kw, rel=0.01)
    drawn_kwh = result.schedule.groupby("ev_id")["p_kw"].sum().to_numpy() / 2
    assert drawn_kwh[1] / drawn_kwh[0] == pytest.approx(2, rel=0.1)


def test_losses_are_priced_at_the_tariff(tmp_path):
    rows = "one,end.1,2025-01-01 18:00,2025-01-01 20:00,10,24,7"
    summary = run(
        write(tmp_path, SMALL),
        "uncontrolled",
        fleet__file=write(tmp_path, HEAD + rows, "f.csv"),
        load__scale=0,
    ).summary
    amps = 7000 / (summary.voltage.min_pu * 400 / np.sqrt(3))
    assert summary.loss_cost == pytest.approx(0.54 * 2 * amps**2 * 0.5 / 3 / 1000, rel=1e-3)
    assert summary.uncontrolled.loss_cost == summary.loss_cost


def test_hosting_capacity_under_no_worse(tmp_path, cli):
    axes = 'fleet.count = [1, 2]\nlimits.existing = ["fail", "no-worse"]'
    write(tmp_path, SAGGING)
    write(tmp_path, f'base = "master.dss"\n[axes]\n{axes}', "study.toml")
    assert cli("study", "study.toml", "--no-report", "--jobs", 1).exit_code == 0
    hosted = pd.read_csv(tmp_path / "out/hosting_capacity.csv").set_index("limits.existing")
    assert hosted["ev_count"].to_dict() == {"fail": 0, "no-worse": 2}
    assert hosted["criterion"].tolist() == ["within limits", "no worse than without EVs"]


def test_on_the_four_bus_system_agents_do_as_little_harm_as_central():
    ours, central = (run("pandapower:simple_four_bus_system", x).summary for x in ("cc-admm", "central"))
    assert ours.voltage.harm_pu <= min(central.voltage.harm_pu + 1e-3, ours.uncontrolled.harm_pu)


@pytest.mark.data
@pytest.mark.parametrize(
    ("name", "prototype", "harm_pu", "gap"),
    [
        ("CSIRO Q", -194.06, 5e-4, 0.015),
        ("Four-wire", -104.60, 1e-4, 0.005),
        ("IEEE 123, Run script", -163.56, 1e-4, 0.005),
    ],
)
def test_published_feeders_that_are_outside_their_limits(name, prototype, harm_pu, gap):
    """CSIRO Q is at 0.62 p.u. without EVs, and near collapse."""
    mending, content = (run(data.master(name), limits__existing=x).summary for x in ("fail", "no-worse"))
    assert mending.voltage.harm_pu <= harm_pu and mending.voltage.baseline_violation_pu > 0.04
    assert content.verdict == "pass" and data.above(content.objective, prototype) <= gap


@pytest.mark.data
@pytest.mark.parametrize("controller", ["cc-admm", "central"])
@pytest.mark.parametrize(("name", "low", "high"), [("IEEE 13", 0.99, 1.03), ("IEEE 37", 0.98, 1.02)])
def test_mending_that_moves_a_tap_and_so_does_harm_is_given_up(name, low, high, controller):
    keys = {"fleet__charge_kw": 60, "fleet__capacity_kwh": 400, "fleet__energy_kwh": 80}
    result = run(data.master(name), controller, limits__v_min_pu=low, limits__v_max_pu=high, **keys)
    assert result.summary.history[0].harm_pu > 0.003
    assert targets_met(result) and harm_of(result, low, high) <= 1e-4 and not result.summary.forced_harm
    assert result.summary.verdict == "fail"  # it is still held to the limits themselves


@pytest.mark.parametrize("name", cases(*(f"hard/{x}" for x in data.LEAST_KNOWN_HARM_PU)))
def test_hard_cases(name):
    summary = run(data.case_file(name)).summary
    assert summary.voltage.harm_pu <= 1.25 * data.LEAST_KNOWN_HARM_PU[name.removeprefix("hard/")] + 1e-4
    assert summary.voltage.harm_pu <= summary.uncontrolled.harm_pu + 1e-9
    assert not summary.protection and not (summary.forced_harm and not summary.forced_harm.ev_ids)
