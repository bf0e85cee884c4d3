"""What a researcher adds, and takes out."""

from xml.etree import ElementTree

import pandas as pd
import pytest
from matplotlib.figure import Figure

import cosim
from tests import data, plain
from tests.circuits import STREET, write
from tests.runs import run

PLUGIN = """
import pathlib
import cosim

pathlib.Path(MARK).touch()


def steady(problem):
    hours = problem.step_hours * problem.available.sum(axis=1)
    p = problem.available * (problem.fleet.needed_kwh / hours)[:, None]
    return cosim.Schedule(p, 0 * p)


def counted(problem):
    own = steady(problem)
    return cosim.Schedule(own.p_kw, own.q_kvar, transmissions=7)


def broken(problem):
    return 1 / 0


class Always(cosim.Censor):
    pass
"""


@pytest.fixture
def plugin(tmp_path):
    write(tmp_path, STREET)
    return write(tmp_path, PLUGIN.replace("MARK", repr(str(tmp_path / "ran"))), "mine.py")


def test_a_scenario_or_a_run_folder_alone_runs_no_code(cli, plugin, tmp_path):
    write(tmp_path, '[feeder]\nsource = "master.dss"\n[controller]\nname = "mine:steady"', "s.toml")
    done = cli("run", "s.toml")
    assert done.exit_code == 2 and "--plugin mine.py" in done.output and not (tmp_path / "ran").exists()
    assert cli("run", "s.toml", "--plugin", plugin, "--no-report").exit_code == 0
    (tmp_path / "ran").unlink()
    assert [cli(*x).exit_code for x in (("report", "out"), ("run", "out/scenario.toml", "--out", "o"))] == [
        0,
        2,
    ]
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_a_study_takes_plug_ins_and_unreported_traffic_is_unknown(plugin, tmp_path):
    axes = '[axes]\ncontroller.name = ["mine:steady", "mine:counted", "mine:broken"]'
    study = write(tmp_path, f'base = "master.dss"\n{axes}', "study.toml")
    table = cosim.run_study(study, tmp_path / "out", jobs=1, plugins=[plugin])
    assert (
        table["verdict"].tolist() == ["pass", "pass", "error"] and "ZeroDivisionError" in table["reason"][2]
    )
    assert pd.isna(table["transmissions"][0]) and table["transmissions"][1] == 7 * table["rounds"][1]


@pytest.mark.slow
def test_capacity_takes_a_plug_in_on_dask(cli, plugin):
    import distributed

    options = {
        "n_workers": 1,
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options, threads_per_worker=1, scheduler_port=0) as cluster:
        words = "--plugin", plugin, "--controllers", "mine:steady", "--scheduler", cluster.scheduler_address
        done = cli("capacity", "master.dss", *words, "--trials", 2, "--max-count", 3, "--no-report")
    assert "mine:steady hosts at least 3 EVs" in done.output


def test_a_censor_that_never_censors_gives_admm(plugin):
    scenario = cosim.load_scenario(
        "two-node-weak", {"controller.censor": "mine:Always", "controller.graph": "random:6"}
    )
    talk = cosim.run(scenario, plugins=[plugin]).summary.communication
    assert talk.broadcasts == 150 * talk.iterations


def test_the_linear_model_is_labelled_and_predicts_opendss(tmp_path):
    model = cosim.linear_model(cosim.load_scenario(write(tmp_path, STREET), {"fleet.count": 6}))
    assert (
        model.r.columns.tolist()
        == model.x.columns.tolist()
        == model.r.index.tolist()
        == model.baseline_pu.index.tolist()
    )
    idle = pd.Series(plain.node_pu(STREET, []))
    assert model.baseline_pu.iloc[:, 0].to_dict() == pytest.approx(idle.to_dict(), abs=1e-6)
    for slopes, kva in ((model.r, 0.1 + 0j), (model.x, 0.1j)):
        drop = idle**2 - pd.Series(plain.node_pu(STREET, [("far.2", kva)])) ** 2
        assert (0.1 * slopes["far.2"]).to_dict() == pytest.approx(drop.to_dict(), abs=0.03 * drop.max())


def test_shadow_prices_are_what_wider_limits_would_save():
    limits = ({"limits__v_min_pu": 0.95 - x, "limits__v_max_pu": 1.05 + x} for x in (0, 1e-4))
    now, wider = (run("two-node-weak", "central", replay__max_rounds=1, **x) for x in limits)
    saving = 1e-4 * now.shadow_prices["shadow_price"].sum()
    assert saving == pytest.approx(now.summary.objective - wider.summary.objective, rel=0.1)


def test_a_result_shows_itself_and_gives_its_figures(weak):
    assert "PASS" in weak._repr_html_() and "150 EVs" in repr(weak)
    assert isinstance(weak.figures()["voltage"], Figure)


@pytest.mark.slow
def test_the_papers_own_algorithm_meets_the_reference_where_limits_bind():
    result = cosim.run("paper-binding")
    assert result.summary.verdict == "pass" and result.summary.converged
    assert abs(data.above(result.summary.objective, data.REFERENCES["two-node-weak"])) <= 0.005
    assert 0.05 < result.summary.communication.broadcast_share < 0.95


def test_a_run_that_did_not_converge_says_so_first():
    summary = run("paper-1", fleet__reactive=False).summary
    assert (
        summary.verdict == "fail" and summary.converged is False and "did not converge" in summary.reasons[0]
    )


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_a_general_local_solver_agrees_with_ours(tmp_path, solver):
    keys = {"fleet__count": 3, "horizon__steps": 12, "horizon__step_minutes": 120, "controller__rows": "all"}
    keys |= {"controller__step_size": 1e-4, "controller__max_iterations": 5, "controller__stop_early": False}
    keys |= {"replay__max_rounds": 1, "controller__encoding": "exact", "limits__v_min_pu": 0.98}
    ours, theirs = (
        run(write(tmp_path, STREET), "admm", **keys, controller__local_solver=x) for x in ("exact", solver)
    )
    assert theirs.schedule["p_kw"].to_numpy() == pytest.approx(ours.schedule["p_kw"].to_numpy(), abs=0.05)


@pytest.mark.slow
def test_the_study_of_the_paper_draws_its_figures(tmp_path):
    quick = (cosim.scenario.file.EXAMPLES / "studies/paper.toml").read_text().replace(', "paper-binding"', "")
    cosim.run_study(write(tmp_path, quick, "paper.toml"), tmp_path / "out", jobs=1)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert all(x in page for x in ("21%", "17%", "Figure 4", "Figure 7"))


def test_check_sees_loading_double_and_writes_junit(cli, tmp_path):
    for name, amps in (("old", 200), ("new", 100)):
        run(write(tmp_path, STREET.replace("length=1", f"length=1 normamps={amps}"))).save(name, report=False)
    done = cli("check", "new", "--against", "old", "--junit", "check.xml")
    cases = {
        x.get("name"): x.find("failure") is not None for x in ElementTree.parse("check.xml").iter("testcase")
    }
    assert done.exit_code == 1 and len(cases) == len(done.output.splitlines()) - 1
    assert [cases[x] for x in ("thermal.max_loading", "max_unbalance_percent", "shortfall_kwh")] == [
        True,
        False,
        False,
    ]
