import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import cosim
from cosim import pipeline
from cosim.outputs import folders
from tests.circuits import SMALL, SOURCE, write

FLEET = "ev_id,node,arrival,departure,initial_kwh,target_kwh\n"
STAY = "2025-01-01 18:00,2025-01-02 06:00,10"


def test_exit_status_0_ends_by_naming_the_report(cli):
    done = cli(
        "run", "builtin:two-node-weak", "--out", "a b/é", "--set", "load.scale=0.5", "--set", "fleet.count=4"
    )
    assert (done.exit_code, done.stdout.splitlines()[-1]) == (0, f"Report: {Path('a b/é/report.html')}")
    assert cosim.load_result("a b/é").summary.ev_count == 4


def test_exit_status_1_still_writes_the_outputs(cli):
    assert cli("run", "two-node-weak", "--controller", "price-only", "--out", "out").exit_code == 1
    assert json.loads(Path("out/summary.json").read_text())["verdict"] == "fail"


@pytest.mark.parametrize(
    ("files", "words", "message"),
    [
        ({}, ["gone.toml"], "gone.toml is not a file"),
        ({}, ["master.dss", "--set", "fleet.file=gone.csv"], "gone.csv does not exist"),
        ({"master.dss": SOURCE + "New Lime.x"}, ["master.dss"], "line 3: OpenDSS rejects"),
        (
            {"f.csv": f"{FLEET}a,nowhere.1,{STAY},20"},
            ["master.dss", "--set", "fleet.file=f.csv"],
            "EV a: node 'nowhere.1' is unknown",
        ),
        (
            {"f.csv": f"{FLEET}a,end.1,{STAY},60"},
            ["master.dss", "--set", "fleet.file=f.csv", "--set", "fleet.charge_kw=2"],
            "cannot reach its target",
        ),
        (
            {"g.csv": "ev1,ev2\nev3,ev4"},
            ["master.dss", "--set", "fleet.count=4", "--set", "controller.graph=g.csv"],
            "disconnected",
        ),
        (
            {"s.toml": '[feeder]\nsource = "master.dss"\n[limits]\nvmin_pu = 0.9'},
            ["s.toml"],
            "Did you mean limits.v_min_pu?",
        ),
        ({"s.toml": "[feeder]\nsource = master.dss"}, ["s.toml"], "not valid TOML"),
        ({}, ["master.dss", "--controller", "best"], "controller.name is 'best'"),
        ({}, ["master.dss", "--set", "horizon.steps=20000"], "horizon.steps is 20000"),
        ({"out/thesis.tex": "mine"}, ["master.dss"], "holds thesis.tex"),
        ({"out": "mine"}, ["master.dss"], "is a file"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_changes_nothing(cli, tmp_path, files, words, message):
    for name, text in ({"master.dss": SMALL} | files).items():
        write(tmp_path, text, name)
    before = sorted(tmp_path.rglob("*"))
    done = cli("run", *words, "--out", "out")
    assert (done.exit_code, sorted(tmp_path.rglob("*"))) == (2, before)
    assert message in done.stderr and "Traceback" not in done.stderr


def test_a_scenario_from_windows(tmp_path):
    write(tmp_path, SMALL, "new/tést.dss")
    scenario = cosim.load_scenario(
        write(tmp_path, '[feeder]\r\nsource = "new\\tést.dss"\r\n', "s.toml", "utf-8-sig")
    )
    assert Path(scenario.feeder.source) == tmp_path / "new/tést.dss"


@pytest.mark.parametrize(
    ("owner", "name", "error", "status", "message"),
    [
        (os, "fsync", OSError(errno.ENOSPC, "No space left on device"), 2, "No space left on device"),
        (Path, "mkdir", PermissionError(errno.EACCES, "Permission denied"), 2, "Permission denied"),
        (pipeline, "build_base", KeyboardInterrupt(), 130, "Interrupted"),
        (os, "fsync", KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_a_mishap_gives_one_line_and_leaves_the_earlier_run_whole(
    cli, weak, weak_folder, monkeypatch, owner, name, error, status, message
):
    def fail(*_, **__):
        raise error

    earlier = folders.read_whole(weak_folder)
    folders.write_whole(Path("out"), earlier)
    monkeypatch.setattr("cosim.result.run_files", lambda *_: {"summary.json": b"new"})
    monkeypatch.setattr(owner, name, fail)
    done = cli("run", "builtin:two-node", "--out", "out")
    assert (done.exit_code, done.stderr.count("\n")) == (status, 1) and message in done.stderr
    assert folders.read_whole(Path("out")) == earlier and [x.name for x in Path().iterdir()] == ["out"]


def test_inspect(cli):
    facts = json.loads(cli("inspect", "builtin:ieee13", "--json").stdout)
    assert (facts["nodes"], facts["nominal_load_kw"], len(facts["regulators"])) == (38, 3466, 3)
    assert facts["voltage_levels_kv"] == [4.16, 0.48]
    assert "3,466 kW" in cli("inspect", "builtin:ieee13").stdout


def test_init_writes_a_scenario_for_ordinary_chargers_and_overwrites_nothing(cli, tmp_path):
    master = write(tmp_path, SMALL, "my feeder/master.dss")
    assert cli("init", master).exit_code == 0
    written, defaults = cosim.load_scenario("scenario.toml"), cosim.load_scenario(master)
    assert (written.fleet.discharge, written.fleet.reactive, written.fleet.min_current_a) == (False, False, 6)
    assert written.model_copy(update={"fleet": defaults.fleet, "limits": defaults.limits}) == defaults
    assert cli("init").exit_code == 2


def test_replay_judges_a_schedule_from_elsewhere(cli, weak, weak_folder):
    again = cosim.replay("two-node-weak", weak_folder / "schedule.csv")
    assert again.voltages["nonlinear_pu"].to_numpy() == pytest.approx(
        weak.voltages["nonlinear_pu"].to_numpy(), abs=1e-8
    )
    weak.schedule.assign(p_kw=1.2 * weak.schedule["p_kw"]).to_csv("greedy.csv")
    done = cli("replay", "two-node-weak", "greedy.csv", "--out", "out")
    assert (
        done.exit_code == 1
        and "faster than discharge_kw" in done.stdout
        and "The EVs cause violations" in done.stdout
    )


def test_help_loads_nothing_heavy():
    code = "import sys, cosim.cli; print({'numpy', 'pandas', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_users_module_that_shadows_ours_is_named(tmp_path):
    write(tmp_path, "", "controllers.py")
    done = subprocess.run(
        [sys.executable, "-c", "import cosim"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "shadows the package 'controllers'" in done.stderr
