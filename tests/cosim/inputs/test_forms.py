"""One fleet table, saved in every form, reads the same or names the doubt."""

import datetime
import io
import re

import openpyxl
import pandas as pd
import pytest

import cosim
from cosim.inputs.tables import files
from tests.inputs import fleet_of

CLEAN = """ev_id,node,arrival,departure,capacity_kwh,\
initial_kwh,target_kwh,min_kwh,max_kwh,charge_kw,discharge_kw,inverter_kva
Zoë,634.1,2025-01-13 18:00,2025-01-14 07:30,60,20.5,40.25,12,51,7.4,7,7.4
007,671.1.2,2025-01-13 19:15,2025-01-14 06:00,42.5,10,30,8.5,36,11,0,11
"""
START = {"horizon.start": "2025-01-13 12:00"}


def dated(spelling):
    return re.sub(
        r"2025-\S+ \d\d:\d\d", lambda x: datetime.datetime.fromisoformat(x[0]).strftime(spelling), CLEAN
    )


def workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet("EVs")
    header, *rows = (line.split(",") for line in CLEAN.splitlines())
    for cells in (["Our fleet"], [], header):
        sheet.append(cells)
    for name, node, *rest in rows:
        stay = map(datetime.datetime.fromisoformat, rest[:2])
        sheet.append([name, float(node) if node == "634.1" else node, *stay, *map(float, rest[2:])])
    book.save(content)
    return content.getvalue()


DECIMAL_COMMAS = re.sub(r"(?<=;)(\d\d?)\.(\d+)", r"\1,\2", CLEAN.replace(",", ";"))
FORMS = {
    **{x: CLEAN.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": DECIMAL_COMMAS,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', DECIMAL_COMMAS).replace(";", ","),
    "title and blank rows": "Fleet export, January\n\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing columns": CLEAN.replace("\n", ",,,\n"),
    "headers as typed": CLEAN.replace("ev_id", " EV ID ")
    .replace("_kwh", " (kWh)")
    .replace("arrival", "ARRIVAL"),
    "Wh": CLEAN.replace("capacity_kwh", "Capacity [Wh]").replace(",60,", ",60000,").replace("42.5", "42500"),
    "ISO": dated("%Y-%m-%dT%H:%M:%S"),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%y %I:%M %p"),
    "points": dated("%d.%m.%Y %H:%M"),
    "month names": dated("%d-%b-%Y %H:%M"),
    "XLSX": workbook(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(tmp_path, form):
    pd.testing.assert_frame_equal(
        fleet_of(tmp_path, FORMS[form], START)[0], fleet_of(tmp_path, CLEAN, START)[0]
    )


def test_the_clean_one_reads_as_written(tmp_path):
    fleet, notes = fleet_of(tmp_path, DECIMAL_COMMAS, START)
    assert fleet[["ev_id", "node", "target_kwh"]].to_numpy().tolist() == [
        ["Zoë", "634.1", 40.25],
        ["007", "671.1.2", 30],
    ]
    assert list(fleet["departure"] - fleet["arrival"]) == [13.5 * 3600, 10.75 * 3600]
    assert "semicolons" in notes.read[0] and "decimal commas" in notes.read[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (dated("%d/%m/%Y %H:%M").replace("13/", "03/").replace("14/", "04/"), "fleet.day_first"),
        (CLEAN.replace(",60,", ',"1,234",').replace("42.5", "42"), "fleet.decimal"),
        (CLEAN.replace("arrival", "Start").replace("departure", "Plug in"), "fleet.columns"),
        (CLEAN.replace("min_kwh", "minn_kwh"), "meant as min_kwh"),
        (CLEAN.replace("20.5", "20,5"), "line 2: there are more values than headers"),
        (CLEAN.replace("20.5", "n/a"), "line 2: initial_kwh is 'n/a'"),
        (CLEAN.replace("007", "Zoë"), "line 3: EV Zoë has the ev_id of an earlier row"),
        (CLEAN.replace("14 06:00", "13 20:30"), "line 3: EV 007 cannot reach its target.* 2 whole steps"),
        (CLEAN.replace("2025", "2024"), "Set horizon.start"),
        (CLEAN.splitlines()[0], "no rows"),
        ("", "is empty"),
    ],
)
def test_a_doubt_or_a_fault_is_named(tmp_path, content, message):
    with pytest.raises(cosim.InputError, match=message):
        fleet_of(tmp_path, content, START)


def test_the_scenario_settles_a_doubt(tmp_path):
    content = dated("%d/%m/%Y %H:%M").replace("13/", "03/").replace("14/", "04/").replace("node", "Knoten")
    keys = {"horizon.start": "2025-01-03 12:00", "fleet.day_first": True, "fleet.columns": {"node": "Knoten"}}
    assert list(fleet_of(tmp_path, content, keys)[0]["node"]) == ["634.1", "671.1.2"]


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(files.MAX_FILE_BYTES + 1)
    with pytest.raises(cosim.InputError, match="over the limit of 250 MB"):
        files.read_bytes(tmp_path / "big.csv")
