import pandas as pd
import pytest

from tests.circuits import STREET, write
from tests.runs import run

SCENARIO = """
[feeder]
source = "master.dss"
[fleet]
min_current_a = 6
discharge = false
reactive = false
[limits]
v_min_pu = 0.9
"""
CONTROLLERS = ["uncontrolled", "timer", "droop", "envelopes", "cc-admm"]


@pytest.fixture
def search(cli, tmp_path):
    write(tmp_path, STREET)
    write(tmp_path, SCENARIO, "street.toml")

    def search(*words):
        done = cli("capacity", "street.toml", "--trials", 4, "--confidence", 0.75, "--jobs", 1, *words)
        assert done.exit_code == 0, done.output
        return done.output, *(pd.read_csv(f"out/{x}.csv") for x in ("capacity", "trials"))

    return search


@pytest.mark.slow
def test_each_trial_has_the_verdict_of_its_run_and_the_capacity_follows(search, tmp_path):
    said, capacity, trials = search("--controllers", ",".join(CONTROLLERS), "--max-count", 14)
    for row in trials.itertuples():
        summary = run("street.toml", row.controller, fleet__count=row.ev_count, fleet__seed=row.seed).summary
        assert (row.verdict, row.energy_cost) == (
            summary.verdict,
            pytest.approx(summary.energy_cost, abs=1e-4),
        )
    failures = (trials["verdict"] == "fail").groupby([trials["controller"], trials["ev_count"]]).sum()
    for row in capacity.itertuples():
        assert failures[row.controller, row.ev_count] <= 1
        # It stops early.
        assert row.at_least or (failures[row.controller, row.ev_count + 1] == 2 and row.where)
    assert "cc-admm hosts at least 14 EVs (100% pass; 51% to 100%)" in said  # Wilson's interval for 4 of 4
    assert capacity["limited_by"][0] == "voltage" and " V (0." in (tmp_path / "out/report.html").read_text(
        "utf-8"
    )


@pytest.mark.slow
def test_a_search_resumes_unless_an_input_has_changed(search, tmp_path):
    words = "--controllers", "uncontrolled", "--no-report"
    _, first, trials = search(*words)
    trials.assign(energy_cost=-1.0).to_csv("out/trials.csv", index=False)
    assert (search(*words)[2]["energy_cost"] == -1).all()
    write(tmp_path, STREET.replace("length=1", "length=0.3"))
    _, stronger, trials = search(*words)
    assert (trials["energy_cost"] > 0).all() and stronger["ev_count"][0] > first["ev_count"][0]
    assert not (tmp_path / "out/report.html").exists()
