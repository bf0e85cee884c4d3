"""A run folder stands alone."""

import hashlib
import shutil

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.outputs import folders, input_copies
from tests.circuits import BASES, LINE, LOAD, SOURCE, write
from tests.runs import run


def inputs(folder):
    """A script in three files, and a load, a forecast, prices and a graph that are not on the steps."""
    write(folder, "\n".join(map(str, np.linspace(0.3, 1, 24))), "shapes/sun.csv")
    solar = "New LoadShape.sun npts=24 interval=1 mult=(file=shapes/SUN.csv)\nNew PVSystem.p bus1=end kv=0.4 "
    write(folder, LINE + LOAD + solar + "pmpp=3 kva=4 yearly=sun\n", "parts.dss")
    times, rng = pd.date_range("2024-12-31 12:00", periods=48 * 6, freq="10min"), np.random.default_rng(0)
    for name, header in (("load", "Load (W)"), ("forecast", "Load (W)"), ("prices", "Price (EUR/MWh)")):
        values = rng.uniform(50, 400, len(times)) * (1 if name == "prices" else 9)
        pd.DataFrame({"Time": times, header: values}).to_csv(folder / f"{name}.csv", sep=";", index=False)
    rows = "".join(f"{x},end.1,2025-01-01 18:00,2025-01-02 06:00,10,30,11\n" for x in "abc")
    return write(folder, SOURCE + "Redirect parts.dss\n" + BASES), {
        "fleet__file": write(
            folder, "ev_id,node,arrival,departure,initial_kwh,target_kwh,charge_kw\n" + rows, "evs.csv"
        ),
        "controller__graph": write(folder, "from,to\na,b\nb,c\n", "links.csv"),
        "load__file": folder / "load.csv",
        "tariff__file": folder / "prices.csv",
    }


@pytest.mark.parametrize("forecast", ["perfect", "previous-day", "forecast.csv"])
def test_moved_and_without_its_inputs_it_runs_to_the_same_result(tmp_path, forecast):
    master, keys = inputs(own := tmp_path / "mine")
    first = run(master, **keys, forecast__load=str(own / forecast) if "." in forecast else forecast)
    first.save(own / "out", report=False)
    moved = shutil.move(own / "out", tmp_path / "sent")
    shutil.rmtree(own)
    again = cosim.run(moved / "scenario.toml")
    assert again.schedule.equals(first.schedule) and again.voltages.equals(first.voltages)
    assert (
        first.summary.communication.broadcasts > 0 and str(own) not in (moved / "scenario.toml").read_text()
    )


def test_an_input_that_is_too_large_leaves_its_checksum(tmp_path, monkeypatch):
    master, keys = inputs(tmp_path)
    monkeypatch.setattr(input_copies, "MAX_KEPT_BYTES", 1500)
    result = run(master, "uncontrolled", **keys)
    out = result.save(tmp_path / "out", report=False).parent
    assert any("load.file is too large to keep" in x for x in result.summary.warnings)
    assert (
        hashlib.sha256((tmp_path / "load.csv").read_bytes()).hexdigest()
        in (out / "inputs/checksums.txt").read_text()
    )
    assert cosim.run(out / "scenario.toml", "uncontrolled").voltages.equals(result.voltages)


def test_the_report_can_be_drawn_later(cli, tmp_path, weak_folder):
    assert cli("run", "two-node-weak", "--no-report").exit_code == 0
    assert not list(tmp_path.glob("out/**/*.p[nd][gf]")) and not (tmp_path / "out/report.html").exists()
    assert cli("report", "out").exit_code == 0
    later, at_once = folders.read_whole(tmp_path / "out"), folders.read_whole(weak_folder)
    assert set(later) == set(at_once) and later["figures/voltage.png"] == at_once["figures/voltage.png"]
    assert cli("run", "two-node-weak", "--no-report").exit_code == 0, "the folder is still one to replace"
    (tmp_path / "out/evidence.npz").write_bytes(b"PK")
    done = cli("report", "out")
    assert done.exit_code == 2 and "evidence.npz is missing or damaged" in done.output


def test_a_daily_fleet_comes_home_every_night():
    keys = {"horizon__steps": 72, "horizon__step_minutes": 60, "fleet__count": 5}
    once, daily = (
        run("builtin:two-node", "uncontrolled", fleet__daily=x, **keys).fleet for x in (False, True)
    )
    assert len(once) == 5 and daily["arrival"].str[:10].value_counts().to_dict() == {
        f"2025-01-0{day}": 5 for day in (1, 2, 3)
    }
    assert daily["node"].value_counts().to_dict() == (3 * once["node"].value_counts()).to_dict()
