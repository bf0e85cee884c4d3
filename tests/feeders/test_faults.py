"""Scripts and networks with one ordinary feature each, against OpenDSS's and pandapower's own figures."""

import runpy

import pytest

import cosim
from tests import data

pytestmark = pytest.mark.data

LOWEST = {
    "open-switch": 0.92439,
    "open-fuse": 0.92439,
    "closed-tie": 0.96383,
    "storage-controller": 0.93167,
    "actual-growth": 0.96131,
    "empty-shape": 0.92439,
    "memory-mapped": 0.92439,
    "lv-base-missing": 0.90928,
    "centre-tap-240": 0.99722,
    "autotrans-regulator": 0.96952,
    "csv-abbreviation": 0.92439,
    "uuids": 0.92439,
}
HIGHEST = {"pv-temperature": 1.05540, "load-level-generator": 0.97129, "high-leg-delta": 0.99954}


def day(name, keys=None):
    folder = data.FOLDER / "faults/feeders"
    return cosim.run(
        cosim.load_scenario(folder / "day.toml", {"feeder.source": folder / f"{name}.dss"} | (keys or {}))
    )


@pytest.mark.parametrize("name", [*LOWEST, *HIGHEST])
def test_the_baseline_is_plain_opendsss(name):
    result = day(name)
    v_pu, right = result.voltages["baseline_pu"], (LOWEST | HIGHEST)[name]
    assert (v_pu.min() if name in LOWEST else v_pu.max()) == pytest.approx(right, abs=1e-4)
    assert result.summary.self_check.difference_pu < 1e-4
    assert result.summary.verdict == "fail" or 0.95 < right < 1.05


def test_a_generated_ev_avoids_a_floating_star_point():
    assert day("floating-star").summary.verdict == "pass"


def test_a_reactor_is_rated():
    assert day("reactor-rating").summary.thermal.max_loading == pytest.approx(1.45, abs=0.005)


def test_a_fuse_that_blows_is_named_with_its_time():
    (blown,) = day("fuse-blows").summary.protection
    assert (blown.device, blown.caused_by_evs) == ("fuse.f", False) and blown.time.startswith("2025-01-01 ")


@pytest.fixture(scope="module")
def networks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("networks")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        runpy.run_path(str(data.FOLDER / "faults/feeders/networks.py"))
    return lambda name: day("", {"feeder.source": folder / f"{name}.json", "load.file": folder / "flat.csv"})


@pytest.mark.parametrize(
    ("name", "right"),
    [("cable-to-dead-bus", 0.99034), ("tap-without-neutral", 0.95814), ("warm-line", 0.94993)],
)
def test_a_network_has_pandapowers_voltage(networks, name, right):
    result = networks(name)
    assert result.voltages["baseline_pu"].min() == pytest.approx(right, abs=1e-3)
    assert result.summary.cross_check.as_given_pu < 1e-3


def test_a_cable_is_rated_at_both_ends(networks):
    assert networks("cable-far-end").summary.thermal.max_loading == pytest.approx(0.099, abs=0.001)
