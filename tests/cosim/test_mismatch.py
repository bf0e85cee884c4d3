"""A real feeder that differs from its file."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from tests import data, plain
from tests.circuits import BASES, HOMES, LINE, SOURCE, STREET, write
from tests.runs import by_ev, run

BUSY = {"fleet__count": 9, "fleet__energy_kwh": 20}
PREVIOUS = {
    "operation__mode": "rolling",
    "forecast__arrivals": "unknown",
    "operation__measurements": "previous",
}
GUARDED = PREVIOUS | {"limits__margin_pu": 0.01, "fleet__voltage_guard": True}
WRONG = {"mismatch__impedance_scale": 1.15, "mismatch__wrong_phases": 0.1}


def plain_violation_pu(result, script, moved=None):
    v_pu = [x for t in range(48) for x in plain.node_pu(script, plain.drawn_in(result, t, moved)).values()]
    return max(0.95 - min(v_pu), max(v_pu) - 1.05)


@pytest.mark.parametrize(
    ("keys", "old", "new"),
    [
        ({"mismatch__impedance_scale": 1.15}, "length=1", "length=1.15"),
        ({"mismatch__source_offset_pu": -0.01}, "pu=1 ", "pu=0.99 "),
    ],
)
def test_the_plan_is_the_files_and_the_verdict_that_of_plain_opendss_on_the_real_feeder(
    tmp_path, keys, old, new
):
    exact, result = (run(write(tmp_path, STREET), **BUSY, **x) for x in ({}, keys))
    assert exact.schedule.equals(result.schedule) and (exact.summary.verdict, result.summary.verdict) == (
        "pass",
        "fail",
    )
    assert result.summary.voltage.violation_pu == pytest.approx(
        plain_violation_pu(result, STREET.replace(old, new)), abs=1e-5
    )


def test_customers_on_wrong_phases_take_their_evs_along(tmp_path):
    result = run(write(tmp_path, STREET), **BUSY, mismatch__wrong_phases=0.34, limits__at="all")
    script = (result.save(tmp_path / "out", report=False).parent / "replay.dss").read_text()
    edits = re.findall(r'Edit "Load\.(\w+)(\d)" bus1="(.*?)"', script)
    moved, real = {f"{bus}.{phase}": new for bus, phase, new in edits}, STREET
    for bus, phase, new in edits:
        real = real.replace(f"{bus}{phase} bus1={bus}.{phase}", f"{bus}{phase} bus1={new}")
    assert len(moved) == 2 and all(k != x and k[:3] == x[:3] for k, x in moved.items())
    assert result.summary.voltage.violation_pu == pytest.approx(
        plain_violation_pu(result, real, moved), abs=1e-5
    )
    assert result.summary.voltage.violation_pu > 0.005


def test_evs_that_ignore_their_schedule_charge_at_once(tmp_path):
    master = write(tmp_path, STREET)
    planned, at_once = (by_ev(run(master, x, **BUSY)) for x in ("cc-admm", "uncontrolled"))
    drawn = by_ev(run(master, **BUSY, mismatch__uncontrolled_share=1 / 3))
    assert [(drawn == x).all(axis=1).sum() for x in (at_once, planned)] == [3, 6]


def test_a_margin_moves_the_plan_and_not_the_verdict(tmp_path):
    summary = run(
        write(tmp_path, STREET), **BUSY, limits__margin_pu=0.01, mismatch__impedance_scale=1.15
    ).summary
    assert summary.verdict == "pass" and 0.95 < summary.voltage.min_pu < 0.959


@pytest.mark.slow
def test_the_guard_holds_the_voltage_and_rolling_plans_again_what_it_withheld(tmp_path):
    master, keys = (
        write(tmp_path, STREET),
        BUSY | {"mismatch__impedance_scale": 1.35, "limits__margin_pu": 0.01, "fleet__energy_kwh": 12},
    )
    bare, guarded, rolling = (run(master, **keys | x) for x in ({}, {"fleet__voltage_guard": True}, GUARDED))
    assert (
        bare.summary.voltage.harm_pu > 0.005
        and max(x.summary.voltage.harm_pu for x in (guarded, rolling)) < 1e-3
    )
    assert rolling.summary.shortfall_kwh < guarded.summary.shortfall_kwh / 2
    for result in (guarded, rolling):
        low, high = (result.fleet[[x]].to_numpy() for x in ("min_kwh", "max_kwh"))
        assert (by_ev(result, "soc_kwh") >= low - 1e-3).all() and (
            by_ev(result, "soc_kwh") <= high + 1e-3
        ).all()


@pytest.mark.parametrize(("measurements", "first_to_differ"), [("previous", 23), ("present", 22)])
def test_with_previous_readings_a_step_is_decided_before_its_truth_is_known(
    tmp_path, measurements, first_to_differ
):
    master, times = (
        write(tmp_path, STREET.replace(" status=fixed", "")),
        pd.date_range("2024-12-31 12:00", periods=96, freq="30min"),
    )

    def schedule(later):
        load = np.where(np.arange(96) >= 48 + 22, later, 1.0)
        pd.DataFrame({"time": times, "multiplier": load}).to_csv(tmp_path / "load.csv", index=False)
        keys = PREVIOUS | {"forecast__load": "previous-day", "operation__measurements": measurements}
        result = run(master, **BUSY, **keys, load__file=tmp_path / "load.csv")
        return by_ev(result) + 1j * by_ev(result, "q_kvar")

    assert np.flatnonzero((schedule(1) != schedule(2.5)).any(axis=0))[0] == first_to_differ


@pytest.mark.slow
def test_the_readings_show_which_customers_are_on_another_phase(tmp_path):
    buses = ["head", *(f"b{i}" for i in range(12))]
    lines = (
        LINE.replace("main", b).replace("head", a).replace("end", b).replace("length=1", "length=0.15")
        for a, b in pairwise(buses)
    )
    homes = (HOMES.splitlines(True)[i % 3].replace("end", x) for i, x in enumerate(buses[1:]))
    master = write(tmp_path, SOURCE + "".join([*lines, *homes]) + BASES)
    keys = {"fleet__count": 24, "horizon__steps": 24, "horizon__step_minutes": 60, **GUARDED}
    right, wrong = (run(master, **keys, mismatch__wrong_phases=x, mismatch__seed=1) for x in (0, 0.1))
    script = (wrong.save(tmp_path / "out", report=False).parent / "replay.dss").read_text()
    (new,) = re.findall(r'Edit "Load\.\w+" bus1="(.*?)"', script)
    assert f" is on {new}." in " ".join(wrong.summary.warnings) and " is on " not in " ".join(
        right.summary.warnings
    )


@pytest.mark.data
def test_guarded_rolling_operation_holds_on_a_wrong_model():
    result = run(data.case_file("homes"), **GUARDED, **WRONG, forecast__load="previous-day", mismatch__seed=3)
    needed_kwh = (result.fleet["target_kwh"] - result.fleet["initial_kwh"]).sum()
    assert result.summary.voltage.harm_pu <= 0.002 and result.summary.shortfall_kwh <= 0.01 * needed_kwh


@pytest.mark.slow
def test_stress_gives_what_a_run_with_each_mismatch_would(cli, tmp_path):
    master = write(tmp_path, STREET)
    assert (
        "cosim stress"
        in cli("run", master, "--set", "fleet.count=9", "--set", "fleet.energy_kwh=20", "--no-report").output
    )
    assert cli("stress", "out", "--trials", 2, "--jobs", 1, "--out", "stress").exit_code == 0
    table = pd.read_csv("stress/stress.csv")
    assert set(table["verdict"]) == {"pass", "fail"} and table["key"].nunique() == 5
    for row in table[table["key"] != "load_scale"].groupby("key").tail(1).itertuples():
        summary = run(master, **BUSY, **{f"mismatch__{row.key}": row.value}, mismatch__seed=row.seed).summary
        assert (row.verdict, row.harm_pu) == (
            summary.verdict,
            pytest.approx(summary.voltage.harm_pu, abs=1e-6),
        )
    assert "Margin needed" in (tmp_path / "stress/report.html").read_text("utf-8")
