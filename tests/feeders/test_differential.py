"""The baseline against the plain engine, and the self-check that makes the same comparison in every run."""

from dataclasses import replace

import pytest

import cosim
from cosim import case
from feeders.opendss import series
from tests.circuits import BASES, LINE, LOAD, SOURCE, write
from tests.feeders.mixes import difference_pu

DAY = "New LoadShape.day npts=24 interval=1 mult=" + str([0.2] * 18 + [1] + [0.2] * 5) + "\n"
HOME = SOURCE + LINE + DAY + LOAD.replace("kw=5", "kw=4 yearly=day") + BASES


@pytest.mark.parametrize("first", range(0, 120, 30))
@pytest.mark.slow
def test_random_mixes_of_features_agree_with_the_plain_engine(tmp_path, first):
    found = {seed: difference_pu(seed, tmp_path) for seed in range(first, first + 30)}
    solved = {seed: x for seed, x in found.items() if x is not None}
    assert len(solved) >= 25
    assert {seed: x for seed, x in solved.items() if not x <= 1e-4} == {}


def summary_of(folder, script=HOME):
    keys = {"fleet.count": 1, "fleet.charge_kw": 1, "fleet.energy_kwh": 1}
    return cosim.run(cosim.load_scenario(write(folder, script), keys), "uncontrolled").summary


def test_a_sound_baseline_passes_its_self_check(tmp_path):
    summary = summary_of(tmp_path)
    assert summary.verdict == "pass" and summary.self_check.steps >= 3
    assert summary.self_check.difference_pu < 1e-7


def test_the_self_check_catches_a_load_that_vanishes(tmp_path, monkeypatch):
    setup = series.setup_commands
    monkeypatch.setattr(series, "setup_commands", lambda *x: [*setup(*x), "Edit Load.home kW=0.01"])
    summary = summary_of(tmp_path)
    assert summary.verdict == "fail" and "differs from the script run plainly" in summary.reasons[0]
    assert summary.self_check.load == "home" and summary.self_check.time.endswith(("18:00", "18:30"))


def test_the_self_check_catches_a_baseline_that_is_an_hour_out(tmp_path, monkeypatch):
    step_commands = series.step_commands
    monkeypatch.setattr(
        series, "step_commands", lambda grid, t, held: step_commands(grid, max(t - 2, 0), held)
    )
    assert "differs from the script run plainly" in summary_of(tmp_path).reasons[0]


def test_the_self_check_catches_a_customer_that_is_not_watched(tmp_path, monkeypatch):
    def without_the_second(feeder, *rest):
        return watched(replace(feeder, loads=feeder.loads[:1]), *rest)

    watched = case.watched_points
    monkeypatch.setattr(case, "watched_points", without_the_second)
    other = "New Line.far bus1=head bus2=far\n" + LOAD.replace("home", "other").replace("end", "far")
    summary = summary_of(tmp_path, HOME.replace(BASES, other + BASES))
    assert (summary.verdict, summary.self_check.load) == ("fail", "other")


def test_newton_gives_way_where_there_is_a_storage_controller(tmp_path):
    storage = (
        "New Storage.s bus1=end kv=0.4 kwrated=9 kva=9 kwhrated=40\n"
        "New StorageController.c element=Line.main modedis=time timedischargetrigger=17\n"
    )
    normal, newton = (summary_of(tmp_path, HOME + storage + x) for x in ("", "Set algorithm=newton"))
    assert newton.baseline_losses_kwh == pytest.approx(normal.baseline_losses_kwh)
    assert any("Newton" in x for x in newton.warnings) and not any("Newton" in x for x in normal.warnings)
