"""Other people's files as they were published."""

import pytest

import cosim
from tests import data
from tests.inputs import fleet_of, prices_of

pytestmark = pytest.mark.data

AEMO = "prices/aemo/PRICE_AND_DEMAND_202410_TAS1.csv"
NORWAY = "sessions/norway/Dataset 1_EV charging reports.csv"


@pytest.mark.parametrize("name", ["IEEE 13", "IEEE 37", "IEEE 123", "CSIRO J", "CSIRO W", "SMART-DS"])
def test_a_published_feeder_passes_with_no_settings(name):
    assert cosim.run(data.master(name)).summary.verdict == "pass"


def test_a_script_without_bases_is_judged_on_its_customers_rating():
    """Its 433 V winding puts 250 V on customers who are rated 230 V."""
    voltage = cosim.run(data.master("No bases")).summary.voltage
    assert (
        voltage.baseline_violation_pu == pytest.approx(250 / 230 - 1.05, abs=0.002)
        and voltage.harm_pu <= 1e-4
    )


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
