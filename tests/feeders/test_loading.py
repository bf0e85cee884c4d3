"""The ways in which loading a script can go wrong silently."""

import gc
import subprocess
import sys
from pathlib import Path

import numpy as np
import opendssdirect
import psutil
import pytest

from feeders.errors import FeederError
from feeders.opendss.loader import load_feeder
from feeders.points import customers, place, watched_points
from tests.circuits import BASES, LINE, LOAD, SMALL, SOURCE, write


def base_case_pu(feeder):
    return watched_points(feeder).per_unit(feeder.base_case_v)


def by_hand():
    """5 kW and 1 kvar behind the line's self impedance."""
    v = source = 400 / np.sqrt(3)
    for _ in range(30):
        v = source - (2 * (0.1 + 0.03j) + 0.3 + 0.1j) / 3 * np.conj((5000 + 1000j) / v)
    return pytest.approx([abs(v) / source], abs=1e-6)


def test_the_users_folder_working_directory_and_engine_are_left_alone(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    opendssdirect.Text.Command("New Circuit.mine")
    write(
        tmp_path, SMALL + "Solve\nShow voltages\nExport currents\nSave circuit\nPlot profile\n", "a b/é.dss"
    )
    master = write(tmp_path, 'Compile "a b/é.dss"\nSet DemandInterval=true\nSolve mode=yearly\n')
    before = sorted(tmp_path.rglob("*"))
    feeder = load_feeder(master)
    assert base_case_pu(feeder) == by_hand()
    assert (sorted(tmp_path.rglob("*")), Path.cwd()) == (before, tmp_path / "here")
    assert opendssdirect.Circuit.Name() == "mine"


def test_a_report_that_would_fail_and_a_shell_command_are_left_out(tmp_path):
    feeder = load_feeder(write(tmp_path, SMALL + f"Export monitors nothing\nDOScmd mkdir {tmp_path}/made\n"))
    assert "export (1), doscmd (1)" in feeder.notes[0]
    assert not (tmp_path / "made").exists()


def test_windows_file_names_and_missing_coordinates(tmp_path):
    write(tmp_path, LINE, "Parts/Lines.DSS")
    feeder = load_feeder(
        write(tmp_path, SOURCE + "Redirect parts\\lines.dss\n" + LOAD + BASES + "BusCoords xy.csv")
    )
    assert base_case_pu(feeder) == by_hand()
    assert "xy.csv is missing" in feeder.notes[0]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_any_encoding(tmp_path, encoding):
    feeder = load_feeder(
        write(tmp_path, SMALL.replace("=end", "=forêt").replace("\n", "\r\n"), encoding=encoding)
    )
    assert watched_points(feeder).names == ("forêt.1",)


@pytest.mark.parametrize(
    "bases", ["", "Set VoltageBases=[0.23]\nCalcVoltageBases"], ids=["none", "line to neutral"]
)
def test_missing_or_wrong_bases_are_inferred_aloud(tmp_path, bases):
    feeder = load_feeder(write(tmp_path, SOURCE + LINE + LOAD + bases))
    assert base_case_pu(feeder) == by_hand()
    assert "bases of 0.4 kV were inferred" in feeder.notes[0]


def test_implausible_bases_are_refused(tmp_path):
    with pytest.raises(FeederError, match=r"feeder\.voltage_bases_kv"):
        load_feeder(write(tmp_path, SMALL), voltage_bases_kv=[11])


def test_mixed_frequencies_are_mended_and_do_not_outlive_their_feeder(tmp_path):
    feeder = load_feeder(write(tmp_path, SMALL.replace("pu=1", "pu=1 frequency=50")))
    assert (feeder.frequency_hz, base_case_pu(feeder)) == (50, by_hand())
    assert load_feeder(write(tmp_path, SMALL)).frequency_hz == 60


def test_dead_points_are_left_out_and_take_no_ev(tmp_path):
    feeder = load_feeder(
        write(tmp_path, SOURCE + LINE + LOAD + LOAD.replace("home", "lost").replace("end", "island") + BASES)
    )
    assert watched_points(feeder).names == ("end.1",)
    assert "dead phase" in feeder.notes[0]
    with pytest.raises(FeederError, match=r"EV a: node 'island\.1' has no supply"):
        place(feeder, ["a"], ["island.1"])


@pytest.mark.parametrize(
    ("node", "hint"),
    [("ende.1", "did you mean 'end'"), ("end.7", "has end.1, end.2"), ("end.1 kw=9", "unknown")],
)
def test_a_mistyped_node_is_refused(tmp_path, node, hint):
    with pytest.raises(FeederError, match=hint):
        place(load_feeder(write(tmp_path, SMALL)), ["a"], [node])


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (SOURCE + "New Line.x bus1=a linecode=none", "line 3: OpenDSS rejects"),
        (SOURCE + "Redirect gone.dss", "gone.dss is not in"),
        ("Redirect master.dss", "includes itself"),
        ("! nothing", "defines no circuit"),
    ],
)
def test_a_bad_script_is_named(tmp_path, script, message):
    with pytest.raises(FeederError, match=message):
        load_feeder(write(tmp_path, script))


def test_two_halves_of_a_centre_tap_are_one_customer(tmp_path):
    script = (
        SOURCE + "New Transformer.t phases=1 windings=3 buses=[head.1 lv.1.0 lv.0.2] kvs=[0.231 0.12 0.12]\n"
    )
    script += "".join(f"New Load.l{i} bus1=lv.{x} phases=1 kv=0.12 kw=1\n" for i, x in enumerate("1122"))
    assert customers(load_feeder(write(tmp_path, script))) == [["lv.1.2"], ["lv.1.2"]]


def test_loading_again_and_again_keeps_no_memory(tmp_path):
    def megabytes_after(loads):
        for _ in range(loads):
            load_feeder(write(tmp_path, SMALL))
        gc.collect()
        return psutil.Process().memory_info().rss / 1e6

    before = megabytes_after(3)
    assert megabytes_after(60) - before < 40  # a context each would take 150


def test_faulthandler_is_paused_while_the_engine_loads_on_windows():
    code = """
import faulthandler, sys, types
from feeders.opendss import engine
engine.sys, seen = types.SimpleNamespace(platform="win32", __stderr__=sys.__stderr__), []
note = lambda event, x: event == "import" and x[0] == "dss" and seen.append(faulthandler.is_enabled())
sys.addaudithook(note)
faulthandler.enable()
engine.rejection()
print(seen, faulthandler.is_enabled())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[False] True\n"
