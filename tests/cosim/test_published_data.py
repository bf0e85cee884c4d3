"""The reference cases, and other people's files as they were published."""

import pytest

import cosim
from tests import data
from tests.inputs import fleet_of, prices_of

pytestmark = pytest.mark.data

AEMO = "prices/aemo/PRICE_AND_DEMAND_202410_TAS1.csv"
NORWAY = "sessions/norway/Dataset 1_EV charging reports.csv"
HARD = ("two-node-weak", "european-lv")


def run_case(name, /, **controller):
    overrides = {f"controller.{key}": value for key, value in controller.items()}
    return cosim.run(cosim.load_scenario(data.case_file(name), overrides)).summary


def assert_met(summary, name):
    assert summary.verdict == "pass"
    assert data.above(summary.objective, data.REFERENCES[name]) <= 0.002


@pytest.mark.parametrize("name", data.REFERENCES)
def test_the_default_controller_meets_each_reference(name):
    assert_met(run_case(name), name)


@pytest.mark.parametrize("name", ["european-lv", "ieee13"])
def test_central_meets_the_reference(name):
    assert_met(cosim.run(data.case_file(name), "central").summary, name)


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize(
    "keys",
    [{"graph": "feeder"}, {"graph": "random:6", "loss_probability": 0.2}],
    ids=str,
)
def test_sparse_and_lossy_graphs_meet_the_reference(name, keys):
    assert_met(run_case(name, **keys), name)


@pytest.mark.parametrize("name", HARD)
def test_passes_with_agents_gone(name):
    summary = run_case(name, graph="random:6", failures=[{"share": 0.05, "at": 10}])
    assert summary.verdict == "pass" and len(summary.communication.cut_off) >= 0.05 * summary.ev_count


@pytest.mark.parametrize(
    ("name", "graph", "most"),
    [
        (HARD[0], "complete", 17),
        (HARD[1], "complete", 22),
        (HARD[0], "random:6", 35),
        (HARD[1], "random:6", 180),
    ],
)
def test_everything_that_is_sent_is_few_transmissions_and_far_fewer_than_admms(name, graph, most):
    ours, plain = (run_case(name, graph=graph, name=x) for x in ("cc-admm", "admm"))
    assert_met(ours, name)
    assert ours.communication.transmissions <= min(
        most * ours.ev_count, 0.7 * plain.communication.transmissions
    )


def test_censoring_saves_broadcasts_and_bytes_on_european_lv():
    plain = cosim.run(data.case_file("european-lv"), "admm").summary
    ours = run_case("european-lv").communication
    assert ours.broadcasts <= 0.3 * plain.communication.broadcasts
    assert ours.bytes <= 0.01 * plain.communication.broadcasts * 8 * 2 * plain.voltage.points * 48


@pytest.mark.parametrize(
    "name", ["IEEE 13", "IEEE 37", "IEEE 123", "CSIRO J", "CSIRO W", "No bases", "SMART-DS"]
)
def test_a_published_feeder_passes_with_no_settings(name):
    assert cosim.run(data.master(name)).summary.verdict == "pass"


def test_aemo_stamps_mark_the_end_of_the_interval():
    keys = {"tariff.file": data.FOLDER / "data" / AEMO, "horizon.start": "2024-10-07 12:00"}
    assert prices_of(None, None, keys)[0] == pytest.approx(0.0034, abs=5e-5)


def test_the_norwegian_log_has_its_49_stays():
    log = fleet_of(
        None, None, {"fleet.file": data.FOLDER / "data" / NORWAY, "horizon.start": "2020-01-14 12:00"}
    )[1].log
    assert (log["arrivals"], log["arrivals_kwh"]) == (49, 557.88)


@pytest.mark.parametrize(
    ("key", "file", "start", "more"),
    [
        ("fleet", NORWAY, "2020-01-14", {}),
        ("fleet", "sessions/uk/electric-chargepoints-2017.csv", "2017-12-30", {"fleet.count": 40}),
        (
            "fleet",
            "sessions/epfl/Session_data.xlsx",
            "2022-10-18",
            {"horizon.step_minutes": 5, "horizon.steps": 144, "limits.v_min_pu": 0.9},
        ),
        ("load", "loads/ausgrid-long/data_2011-2012.csv", "2012-01-10", {"load.unit": "kw"}),
        ("load", "loads/ausgrid-wide/ausgrid_sample.csv", "2012-07-01", {}),
        ("tariff", AEMO, "2024-10-03", {"fleet.charge_efficiency": 0.92, "fleet.discharge_efficiency": 0.92}),
    ],
)
def test_each_published_file_drives_a_run(key, file, start, more):
    keys = {f"{key}.file": data.FOLDER / "data" / file, "horizon.start": f"{start} 12:00", **more}
    summary = cosim.run(cosim.load_scenario("builtin:two-node-weak", {"load.scale": 0.5, **keys})).summary
    assert summary.verdict == "pass"
    assert any(note.startswith(file.rsplit("/", 1)[1]) for note in summary.notes)
