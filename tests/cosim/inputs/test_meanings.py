"""A column's meaning is established, or the user is told."""

import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.inputs.fleet.table import read_fleet
from cosim.inputs.notes import Notes
from cosim.inputs.series.loads import read_demand
from cosim.inputs.series.prices import read_prices
from cosim.inputs.time.horizon import make_horizon
from feeders.opendss.loader import load_feeder
from tests.data import FAULTS
from tests.inputs import DAY, KW, customer_kw, fleet_of, ieee13, prices_of, with_file

FOLDER = FAULTS / "meanings"
DOUBTFUL = {
    "past-the-end": "end after the horizon",
    "no-header": "has no header row",
    "ends-at-midnight": "load.stamps",
}


def as_read(scenario, feeder):
    """All that a run takes from its files, and the warnings."""
    horizon, notes = make_horizon(scenario.horizon), Notes()
    demand = read_demand(scenario.load, feeder, horizon, notes)
    series = np.vstack([demand.p, demand.q, *read_prices(scenario.tariff, horizon, notes)])
    return series, read_fleet(scenario.fleet, feeder, horizon, notes), " ".join(notes.warnings)


@pytest.mark.parametrize("name", sorted(x.stem for x in FOLDER.glob("*.toml") if x.stem not in DOUBTFUL))
def test_a_file_reads_as_its_clean_twin(tmp_path, name):
    path, feeder = FOLDER / f"{name}.toml", load_feeder(str(FOLDER / "street.dss"))
    (table,) = (k for k, x in tomllib.loads(path.read_text()).items() if "file" in x)
    twin = {f"{table}.file": shutil.copy(FOLDER / f"{name}.clean.csv", tmp_path)}
    (series, fleet, _), (right, clean, _) = (
        as_read(cosim.load_scenario(path, x), feeder) for x in ({}, twin)
    )
    assert series == pytest.approx(right, abs=1e-9)
    if name == "same-car":
        assert fleet["node"].nunique() == 1
        fleet["node"] = clean["node"]
    pd.testing.assert_frame_equal(fleet, clean, check_dtype=False)


@pytest.mark.parametrize(("name", "words"), DOUBTFUL.items())
def test_a_doubt_is_named(name, words):
    try:
        said = as_read(cosim.load_scenario(FOLDER / f"{name}.toml"), ieee13())[2]
    except cosim.InputError as error:
        said = str(error)
    assert words in said


def test_in_nem12_the_later_revision_wins_and_a_file_that_is_cut_short_is_refused(tmp_path):
    day = {"horizon.start": "2025-01-02 00:00"}
    assert customer_kw(tmp_path, (FOLDER / "revised-day.nem").read_text(), day) == pytest.approx(
        np.full(24, 4)
    )
    with pytest.raises(cosim.InputError, match="900 record"):
        customer_kw(tmp_path, (FOLDER / "cut-short.nem").read_text(), day)


def hourly(header, *columns, day="2024-10-07"):
    rows = (f"{day} {hour:02}:00," + ",".join(f"{x[hour]:g}" for x in columns) for hour in range(24))
    return "\n".join([f"time,{header}", *rows])


def test_a_file_of_another_year_is_shifted_by_the_weeks_that_its_refusal_names(tmp_path):
    text = hourly("load (kW)", KW, day="2019-10-07")
    with pytest.raises(cosim.InputError, match=r"load\.shift_weeks = 261"):
        customer_kw(tmp_path, text)
    assert customer_kw(tmp_path, text, {"load.shift_weeks": 261}) == pytest.approx(KW)


def test_a_mapped_column_keeps_its_unit(tmp_path):
    text = "Start,Standing (min),kWh\n2024-10-07 08:00,540,7"
    fleet = fleet_of(tmp_path, text, DAY | {"fleet.columns": {"duration_hours": "Standing (min)"}})[0]
    assert fleet["departure"][0] - fleet["arrival"][0] == 9 * 3600


@pytest.mark.parametrize("unit", ["fillér/kWh", "EUR/GJ", "ct/MWh"])
def test_a_unit_that_is_not_understood_is_never_the_default(tmp_path, unit):
    with pytest.raises(cosim.InputError, match="not understood"):
        prices_of(tmp_path, hourly(f"price ({unit})", KW), DAY)


def series_file(rng):
    """A file, the table that reads it, and the truth. Some of its words and units are in no list of ours."""
    used, made = rng.uniform(0.2, 2, 24).round(2), (3 * np.sin(np.arange(24) / 4 - 1.5)).clip(0).round(2)
    if rng.random() < 0.3:
        units = {
            "EUR/MWh": 1e3,
            "ct/kWh": 100,
            "$/kWh": 1,
            "qəpik/kWh": 100,
            "tetri": 100,
            "EUR/GJ": 1e3 / 3.6,
        }
        unit, word = rng.choice(list(units)), rng.choice(["Price", "Preis", "Ár", "Fiyat"])
        other = rng.choice(["Export price", "Visszavétel", "Satış"])
        columns = {f"{word} ({unit})": used / 10 * units[unit]} | (
            {f"{other} ({unit})": made} if rng.random() < 0.4 else {}
        )
        return hourly(",".join(columns), *columns.values()), "tariff", used / 10
    flows = {
        "consumption": (used, ["Consumption", "Verbrauch", "Fogyasztás", "Tüketim"]),
        "generation": (made * rng.choice([1, -1]), ["Solar", "Erzeugung", "Termelés", "Üretim"]),
        "import": ((used - made).clip(0), ["Import", "Afname", "Vételezés", "Çekiş"]),
        "export": (
            (made - used).clip(0) * rng.choice([1, -1]),
            ["To grid", "Injectie", "Betáplálás", "Veriş"],
        ),
        "net": (used - made, ["Net load", "Saldo", "Egyenleg"]),
    }
    layouts = [
        "net",
        "net generation",
        "import export",
        "consumption generation",
        "consumption generation import export",
    ]
    unit, factor = [("kW", 1), ("kWh", 1), ("Wh", 1e3), ("MJ", 3.6)][rng.integers(4)]
    names = rng.permutation(rng.choice(layouts).split())
    columns = {f"{rng.choice(flows[x][1])} ({unit})": factor * flows[x][0] for x in names}
    return hourly(",".join(columns), *columns.values()), "load", used - made


def stays_file(rng):
    """The same for one stay of nine hours and 20 kWh, at 11 kW on three phases."""
    choices = [
        dict.fromkeys(("Start", "Plug in", "Érkezés"), "2024-10-07 08:00"),
        {
            "End": "2024-10-07 17:00",
            "Távozás": "2024-10-07 17:00",
            "Duration (min)": 540,
            "Dauer": "9:00",
            "Süre (dk)": 540,
        },
        {"Energy (kWh)": 20, "Energy (Wh)": 20000, "Energy (MJ)": 72, "Enerji (kWh)": 20},
        {
            "Charging rate (kW)": 11,
            "Ladeleistung (W)": 11000,
            "Teljesítmény (kW)": 11,
            "Güç": 11,
            "Max power (A)": 16,
        },
        {"phases": 3, "Phasen": "3-phasig", "Fázisok": 3},
    ]
    columns = dict(list(x.items())[rng.integers(len(x))] for x in rng.permutation(choices))
    return ",".join(columns) + "\n" + ",".join(map(str, columns.values())), "fleet", [9, 20, 11, 3]


def test_no_layout_is_silently_wrong(tmp_path):
    fates = []
    for seed in range(180):
        text, table, right = (stays_file if seed % 3 == 0 else series_file)(np.random.default_rng(seed))
        scenario = cosim.load_scenario("builtin:ieee13", with_file(tmp_path, table, text, DAY))
        try:
            series, fleet, said = as_read(scenario, ieee13())
        except cosim.InputError:
            fates.append("refused")
            continue
        ev = fleet.iloc[0]
        stay = [(ev.departure - ev.arrival) / 3600, ev.target_kwh - ev.initial_kwh, ev.charge_kw, ev.phases]
        found = {"load": series[0], "tariff": series[-2], "fleet": stay}[table]
        fates.append("right" if np.allclose(found, right, atol=1e-4) else "warned")
        assert fates[-1] == "right" or "input: " in said, text
    assert min(map(fates.count, ("right", "warned", "refused"))) > 15
