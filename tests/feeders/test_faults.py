"""Scripts and networks with one ordinary feature each, against OpenDSS's and pandapower's own figures."""

import runpy

import pytest

import cosim
from feeders.opendss import modes
from tests.circuits import BASES, LINE, LOAD, SMALL, SOURCE, write
from tests.data import FAULTS
from tests.runs import run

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
    folder = FAULTS / "feeders"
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
        for kind in ("feeders", "models"):
            runpy.run_path(str(FAULTS / kind / "networks.py"))
    return lambda name: day("", {"feeder.source": folder / f"{name}.json", "load.file": folder / "flat.csv"})


@pytest.mark.parametrize(
    ("name", "right"),
    [("cable-to-dead-bus", 0.99034), ("tap-without-neutral", 0.95814), ("warm-line", 0.94993)],
)
@pytest.mark.slow
def test_a_network_has_pandapowers_voltage(networks, name, right):
    result = networks(name)
    assert result.voltages["baseline_pu"].min() == pytest.approx(right, abs=1e-3)
    assert result.summary.cross_check.as_given_pu < 1e-3


def test_a_cable_is_rated_at_both_ends(networks):
    assert networks("cable-far-end").summary.thermal.max_loading == pytest.approx(0.099, abs=0.001)


def model(name, **keys):
    return run(FAULTS / f"models/{name}.dss", "uncontrolled", **keys)


@pytest.mark.parametrize(("name", "lowest"), [("daily-replaced", 0.9197), ("daily-like", 0.9377)])
@pytest.mark.parametrize("last_line", ["Solve mode=daily", ""])
def test_a_daily_shape_that_was_replaced_is_followed(tmp_path, name, lowest, last_line):
    script = (FAULTS / f"models/{name}.dss").read_text().replace("Solve mode=daily", last_line)
    result = run(write(tmp_path, script), "uncontrolled")
    assert result.voltages["baseline_pu"].min() == pytest.approx(lowest, abs=1e-4)


def test_the_self_check_catches_a_wrong_mode(monkeypatch):
    monkeypatch.setattr(modes, "chosen_mode", lambda *_: "yearly")
    monkeypatch.setattr(modes, "carried_over", lambda *_: ([], []))
    assert model("daily-replaced").summary.self_check.difference_pu > 0.04


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("negative-load", "not as customers: load.roof"),
        ("shapeless-generator", "day and night: generator.roof"),
        ("load-without-kv", "load.big (7,200 V on 231 V)"),
        ("load-without-kv", "load.big (0.0923 of 90 kW)"),
    ],
)
def test_an_implausible_element_is_named(name, words):
    assert words in " ".join(model(name).summary.warnings)


def test_a_negative_load_is_no_customer_and_follows_no_peak():
    one, other = (model(x, fleet__count=4) for x in ("negative-load", "shapeless-generator"))
    assert one.fleet.equals(other.fleet)
    assert one.voltages["baseline_pu"].to_numpy() == pytest.approx(other.voltages["baseline_pu"], abs=1e-6)


def test_without_bases_the_customers_rating_is_the_nominal_voltage(tmp_path):
    flat = write(tmp_path, "time,multiplier\n00:00,1\n12:00,1\n", "flat.csv")
    assert model("winding-433", load__file=flat).voltages["baseline_pu"].max() == pytest.approx(
        1.0835, abs=1e-4
    )


def test_a_scripts_iteration_limit_is_kept_and_a_slow_control_is_named(tmp_path):
    assert model("control-iterations").summary.verdict == "pass"
    script = (FAULTS / "models/control-iterations.dss").read_text().replace("=2000", "=20")
    with pytest.raises(cosim.InputError, match="raise maxcontroliter"):
        run(write(tmp_path, script))


@pytest.mark.parametrize(
    ("name", "right"), [("last-line-out", 0.99145), ("zip-with-sgen", 0.96413), ("plain-street", 0.96544)]
)
def test_a_street_has_pandapowers_voltage_and_a_cross_check(networks, name, right):
    result = networks(name)
    assert result.voltages["baseline_pu"].min() == pytest.approx(right, abs=1e-4)
    assert result.summary.cross_check.as_given_pu < 1e-4 and result.summary.cross_check.difference_pu < 5e-4


def test_a_charger_on_a_120_volt_star_is_across_two_phases(tmp_path):
    script = (SOURCE + LINE + LOAD.replace("0.23094", "0.12") + BASES).replace("0.4", "0.208")
    assert set(
        run(write(tmp_path, script), "uncontrolled", fleet__count=2, load__scale=0.1).fleet["node"]
    ) == {"end.1.2"}


@pytest.mark.parametrize(
    ("count", "repeats", "words"), [(600, 1, "50 files deep"), (30, 2, "again and again")]
)
def test_endless_includes_are_refused(tmp_path, count, repeats, words):
    for i in range(count):
        write(tmp_path, f"Redirect {i + 1}.dss\n" * repeats, f"{i}.dss")
    write(tmp_path, SMALL, f"{count}.dss")
    with pytest.raises(cosim.InputError, match=words):
        run(tmp_path / "0.dss")
