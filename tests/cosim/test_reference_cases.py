"""The reference cases, whose objectives come from separate code."""

import subprocess
import sys

import pytest

import cosim
from tests import data
from tests.runs import cases

HARD = ("two-node-weak", "lv-test-case")


def run_case(name, /, **controller):
    overrides = {f"controller.{key}": value for key, value in controller.items()}
    return cosim.run(cosim.load_scenario(data.case_file(name), overrides)).summary


def assert_met(summary, name):
    assert summary.verdict == "pass"
    assert data.above(summary.objective, data.REFERENCES[name]) <= 0.002


@pytest.mark.parametrize("name", cases(*data.REFERENCES))
def test_the_default_controller_meets_each_reference(name):
    assert_met(run_case(name), name)


@pytest.mark.parametrize("name", cases("two-node-weak", "lv-test-case"))
def test_central_meets_the_reference(name):
    assert_met(cosim.run(data.case_file(name), "central").summary, name)


@pytest.mark.parametrize("name", cases(*HARD))
@pytest.mark.parametrize(
    "keys",
    [{"graph": "feeder"}, {"graph": "random:6", "loss_probability": 0.2}],
    ids=str,
)
def test_sparse_and_lossy_graphs_meet_the_reference(name, keys):
    assert_met(run_case(name, **keys), name)


@pytest.mark.parametrize("name", cases(*HARD))
def test_passes_with_agents_gone(name):
    summary = run_case(name, graph="random:6", failures=[{"share": 0.05, "at": 10}])
    assert summary.verdict == "pass" and len(summary.communication.cut_off) >= 0.05 * summary.ev_count


@pytest.mark.parametrize("name", cases(*HARD))
@pytest.mark.parametrize("graph", ["complete", "random:6"])
def test_everything_that_is_sent_is_few_transmissions_and_far_fewer_than_admms(name, graph):
    most = {"complete": (17, 22), "random:6": (35, 180)}[graph][HARD.index(name)]
    ours, plain = (run_case(name, graph=graph, name=x) for x in ("cc-admm", "admm"))
    assert_met(ours, name)
    assert ours.communication.transmissions <= min(
        most * ours.ev_count, 0.7 * plain.communication.transmissions
    )


@pytest.mark.data
def test_censoring_saves_broadcasts_and_bytes_on_the_lv_test_case():
    plain = cosim.run(data.case_file("lv-test-case"), "admm").summary
    ours = run_case("lv-test-case").communication
    assert ours.broadcasts <= 0.3 * plain.communication.broadcasts
    assert ours.bytes <= 0.01 * plain.communication.broadcasts * 8 * 2 * plain.voltage.points * 48


@pytest.mark.slow
def test_the_independent_script_gives_the_reference():
    command = [sys.executable, data.CASES / "reference.py", data.CASES / "two-node-weak.toml"]
    last = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1]
    assert float(last.split()[3].strip(",")) == pytest.approx(data.REFERENCES["two-node-weak"], rel=2e-4)
