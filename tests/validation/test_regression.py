"""The two-node regression, and the promise that stored runs keep opening."""

import json
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest

import cosim
from controllers.admm.agent.sharing import Sharing
from cosim import case
from cosim.outputs import folders
from feeders.linear.sensitivity import lindistflow
from validation.regression import Tolerances, compare

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def stored(tmp_path):
    def unpack(name):
        if (STORED / name).is_dir():
            return shutil.copytree(STORED / name, tmp_path / name, dirs_exist_ok=True)
        with zipfile.ZipFile(STORED / f"{name}.zip") as archive:
            archive.extractall(tmp_path / name)
        return tmp_path / name

    return unpack


@pytest.mark.parametrize("name", ["paper-1", "two-node-weak", "rolling"])
def test_the_two_node_runs_have_not_drifted(cli, stored, name):
    assert cli("run", name, "--out", "out").exit_code == 0
    done = cli("check", "out", "--against", stored(name))
    assert done.exit_code == 0, done.stdout


def drifted(name, stored):
    keys = {} if name == "paper-1" else {"controller.max_iterations": 300, "replay.max_rounds": 5}
    findings = compare(
        cosim.run(cosim.load_scenario(name, keys)),
        cosim.load_result(stored(name)),
        Tolerances(0.002, 0.001, 0.5),
    )
    return {x.name for x in findings if x.drifted}


@pytest.mark.parametrize("name", ["paper-1", "two-node-weak"])
def test_the_regression_sees_a_wrong_sign_of_x(monkeypatch, stored, name):
    assert not drifted(name, stored)
    monkeypatch.setattr(
        case, "lindistflow", lambda *a, **k: replace(model := lindistflow(*a, **k), x=-model.x)
    )
    assert "voltage.model_error_pu" in drifted(name, stored)


def test_the_regression_sees_a_missing_dual_update(monkeypatch, stored):
    monkeypatch.setattr(Sharing, "update", lambda _: None)
    assert {"communication.iterations", "objective"} <= drifted("two-node-weak", stored)


def test_check_prints_what_moved_and_exits_1(cli, stored):
    done = cli("check", stored("paper-1"), "--against", stored("two-node-weak"))
    assert done.exit_code == 1 and "DRIFT objective" in done.stdout
    assert cli("check", "nothing", "--against", stored("paper-1")).exit_code == 2


def test_a_run_of_format_1_opens_whole_and_runs_again(stored, tmp_path):
    folder = stored("format-1")
    result = cosim.load_result(folder)
    assert result.summary.model_dump(exclude_unset=True) == json.loads(
        (folder / "summary.json").read_text("utf-8")
    )
    assert result.summary.communication.transmissions is result.summary.voltage.harm_pu is None
    assert (len(result.schedule), len(result.voltages), result.summary.format_version) == (6 * 8, 3 * 8, 1)
    assert folders.read_whole(result.save(tmp_path / "copy").parent) == folders.read_whole(folder)
    assert cosim.run(folder / "scenario.toml").summary.objective == pytest.approx(
        result.summary.objective, rel=2e-3
    )


def test_a_damaged_or_newer_run_is_refused(stored):
    folder = stored("format-1")
    (folder / "schedule.csv").write_text("".join((folder / "schedule.csv").read_text().splitlines(True)[:-3]))
    with pytest.raises(cosim.InputError, match=r"schedule\.csv does not have the rows"):
        cosim.load_result(folder)
    (folder / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(cosim.InputError, match="format_version 99"):
        cosim.load_result(folder)
