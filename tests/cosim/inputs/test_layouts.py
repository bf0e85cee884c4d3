"""Files as utilities, markets and portals lay them out, rebuilt in small with invented values."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import cosim
from tests import data
from tests.inputs import DAY, KW, customer_kw, fleet_of, prices_of

HOURS = pd.date_range("2024-10-07", periods=24, freq="1h")
HOUR = pd.Timedelta("1h")
PRICE = np.round(40 + 20 * KW, 2)


def comma(x):
    return f"{x:g}".replace(".", ",")


def lines(header, row, values=KW, times=HOURS):
    return header + "\n" + "".join(row(t, x) + "\n" for t, x in zip(times, values, strict=True))


def zoned(zone):
    return {"horizon.timezone": zone}


LOADS = {
    "Smart Meter Texas": (
        lines(
            "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL,"
            "CONSUMPTION_SURPLUSGENERATION",
            lambda t, x: "\n".join(
                f"'104,{t:%m/%d/%Y},10/18/2024 07:37:17,{t:%H:%M},{t + HOUR:%H:%M},{kwh:g},A,{kind}"
                for kwh, kind in ((x + 1, "Consumption"), (1, "Surplus Generation"))
            ),
        ),
        {"load.day_first": False},
    ),
    "ESB Networks": (
        lines(
            "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
            lambda t, x: f"10000000001,4711,{x},Active Import Interval (kW),{t + HOUR:%d-%m-%Y %H:%M}",
            KW[::-1],
            HOURS[::-1],
        ),
        {"load.day_first": True},
    ),
    "Datadis": (
        lines(
            "CUPS;Fecha;Hora;Consumo_kWh;Metodo_obtencion",
            lambda t, x: f"ES01;{t:%d/%m/%Y};{t.hour + 1};{comma(x)};R",
        ),
        {"load.day_first": True},
    ),
    "Elhub": (
        lines(
            "Fra;Til;KWH 60 Forbruk;Kvalitet",
            lambda t, x: f"{t:%d.%m.%Y %H:%M};{t + HOUR:%d.%m.%Y %H:%M};{comma(x)};Målt",
        ),
        {},
    ),
    "Enedis": (
        lines(
            "Identifiant PRM;Type de donnees;Grandeur physique;Unite\n3000;Courbe de charge;Energie "
            "active;W\nHorodate;Valeur",
            lambda t, x: f"{t + HOUR:%Y-%m-%dT%H:%M:%S}+02:00;{1000 * x:.0f}",
        ),
        zoned("Europe/Paris"),
    ),
    "Octopus Energy": (
        lines(
            "Consumption (kwh), Estimated Cost Inc. Tax (p), Start, End",
            lambda t, x: (
                f"{x}, {25 * x:.2f}, {t:%Y-%m-%dT%H:%M:%S}+01:00, {t + HOUR:%Y-%m-%dT%H:%M:%S}+01:00"
            ),
        ),
        zoned("Europe/London"),
    ),
    "NESO": (
        lines(
            "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND,TSD",
            lambda t, x: "\n".join(f"{t:%d-%b-%Y},{2 * t.hour + i},{x / 1000:g},9".upper() for i in (1, 2)),
        ),
        {"load.columns": {"load": "ND"}, "load.unit": "MW"},
    ),
    "NYISO": (
        lines(
            '"Time Stamp","Time Zone","Name","PTID","Integrated Load"',
            lambda t, x: f'"{t + HOUR:%m/%d/%Y %H:%M:%S}","EDT","CAPITL",61757,{x / 1000:g}',
        ),
        {"load.day_first": False, "load.unit": "mw", **zoned("America/Chicago")},
    ),
    "IESO": (
        lines(
            "\\\\Hourly Demand Report,,,\n\\\\Created at 2024-10-09 07:30:09,,,\nDate,Hour,Market "
            "Demand,Ontario Demand",
            lambda t, x: f"{t:%Y-%m-%d},{t.hour + 1},7,{x / 1000:g}",
        ),
        {"load.columns": {"load": "Ontario Demand"}, "load.unit": "mw"},
    ),
    "a running total": (
        lines(
            "Zeit;Zählerstand (kWh)",
            lambda t, x: f"{t:%d.%m.%Y %H:%M};{x:.2f}",
            4321 + np.append(0, KW.cumsum()),
            [*HOURS, HOURS[-1] + HOUR],
        ),
        {},
    ),
    "year, month, day and hour": (
        lines("Year,Month,Day,Hour,Load (kW)", lambda t, x: f"2024,10,7,{t.hour},{x}"),
        {},
    ),
    "a row a day": (
        f"Date,Unit,{','.join(f'H{i + 1}' for i in range(24))}\n2024-10-07,kWh,{','.join(map(str, KW))}\n",
        {},
    ),
}


@pytest.mark.parametrize("name", LOADS)
def test_a_published_load_is_read(tmp_path, name):
    assert customer_kw(tmp_path, *LOADS[name]) == pytest.approx(KW)


PRICES = {
    "Energi Data Service": (
        lines(
            "HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR",
            lambda t, x: f"{t - 2 * HOUR:%Y-%m-%d %H:%M};{t:%Y-%m-%d %H:%M};DK1;{comma(7 * x)};{comma(x)}",
            PRICE,
        ),
        {"tariff.columns": {"price": "SpotPriceEUR"}, "tariff.unit": "per_mwh", **zoned("Europe/Copenhagen")},
    ),
    "ERCOT, day ahead": (
        lines(
            "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
            lambda t, x: f"{t:%m/%d/%Y},{t.hour + 1:02}:00,HB_NORTH, {x},N",
            PRICE,
        ),
        {"tariff.day_first": False, "tariff.unit": "per_mwh"},
    ),
    "ERCOT, real time": (
        lines(
            "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointName,SettlementPointPrice,DSTFlag",
            lambda t, x: "\n".join(
                f"{t:%m/%d/%Y},{t.hour + 1},{i},HB_NORTH,{x + i - 2.5:.2f},N" for i in (1, 2, 3, 4)
            ),
            PRICE,
        ),
        {"tariff.day_first": False, "tariff.unit": "per_mwh"},
    ),
    "CAISO": (
        lines(
            "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,NODE,LMP_TYPE,MW",
            lambda t, x: (
                f"{t + 7 * HOUR:%Y-%m-%dT%H:%M:%S}-00:00,{t + 8 * HOUR:%Y-%m-%dT%H:%M:%S}-00:00,"
                f"{t:%Y-%m-%d},{t.hour + 1},0,N,LMP,{x}"
            ),
            np.roll(PRICE, 5),
            np.roll(HOURS, 5).astype("datetime64[s]").astype(object),
        ),
        {"tariff.columns": {"price": "MW"}, "tariff.unit": "per_mwh", **zoned("America/Los_Angeles")},
    ),
    "hours as ranges": (
        lines(
            "Prices in EUR/MWh\nDate;Hours;Price",
            lambda t, x: f"{t:%d.%m.%Y};{t:%H} - {t + HOUR:%H};{comma(x)}",
            PRICE,
        ),
        {},
    ),
    "JSON": (
        json.dumps(
            {
                "data": [
                    {"start_timestamp": t.value // 10**6, "marketprice": x, "unit": "Eur/MWh"}
                    for t, x in zip(HOURS, PRICE, strict=True)
                ]
            }
        ),
        zoned("UTC"),
    ),
}


@pytest.mark.parametrize("name", PRICES)
def test_a_published_price_is_read(tmp_path, name):
    content, keys = PRICES[name]
    assert prices_of(tmp_path, content, DAY | keys) == pytest.approx(PRICE / 1000)


@pytest.mark.parametrize(
    ("day", "heads"),
    [
        ("2024-10-07", [f"Hour {i}" for i in range(1, 25)]),
        ("2024-10-07", [f"{i:02}-{i + 1:02}" for i in range(24)]),
        ("2024-10-07", [str(i) for i in range(24)]),
        ("2024-10-27", [f"H{i}" for i in range(1, 26)]),
        ("2024-10-27", ["Hour 1", "Hour 2", "Hour 3A", "Hour 3B", *(f"Hour {i}" for i in range(4, 25))]),
    ],
)
def test_prices_with_a_row_a_day(tmp_path, day, heads):
    values = 50 + np.arange(len(heads))
    content = (
        f"Prices (EUR/MWh)\nDelivery day,{','.join(heads)},Average\n{day},{','.join(map(str, values))},1\n"
    )
    keys = {"horizon.start": day, "horizon.steps": len(heads), **zoned("Europe/Berlin")}
    assert prices_of(tmp_path, content, DAY | keys) == pytest.approx(values / 1000)


def nem12(*channels):
    records = (
        f"200,NMI1,E1B1Q1,1,{name},N1,M1,{unit},{minutes},\n"
        f"300,20241007,{','.join(map(str, x))},{flag},,,20241009000000,\n"
        for name, unit, minutes, x, flag in channels
    )
    return f"100,NEM12,202410090000,MDP,RETAILER\n{''.join(records)}900\n"


def test_nem12_is_import_less_export_on_market_time(tmp_path):
    channels = [
        ("E1", "kWh", 30, KW.repeat(2) / 2, "A"),
        ("E2", "WH", 15, [500] * 96, "A"),
        ("B1", "kWh", 30, [1] * 48, "A"),
    ]
    content = nem12(*channels, ("Q1", "kVArh", 30, [9] * 48, "A"))
    assert customer_kw(tmp_path, content) == pytest.approx(KW)
    summer = {"horizon.start": "2024-10-07 01:00", **zoned("Australia/Sydney")}
    assert customer_kw(tmp_path, content, summer) == pytest.approx(KW)
    with pytest.raises(cosim.InputError, match="line 5 does not have the 48 readings"):
        customer_kw(tmp_path, nem12(channels[0], ("B1", "kWh", 30, [1] * 47, "A")))
    with pytest.raises(cosim.InputError, match="no interval readings"):
        customer_kw(tmp_path, nem12(("E1", "kWh", 30, [0] * 48, "N")))


def green_button(*meters, prologue=""):
    def entry(own, kind, body, related=""):
        links = f'<link rel="self" href="{own}"/><link rel="related" href="{related}"/>'
        return (
            f'<entry>{links}<content><{kind} xmlns="http://naesb.org/espi">{body}</{kind}></content></entry>'
        )

    entries = entry("U/1", "UsagePoint", "<ServiceCategory><kind>0</kind></ServiceCategory>")
    for i, (uom, flow, power, values) in enumerate(meters):
        fields = (
            f"<flowDirection>{flow}</flowDirection><powerOfTenMultiplier>"
            f"{power}</powerOfTenMultiplier><uom>{uom}</uom>"
        )
        readings = "".join(
            "<IntervalReading><cost>7</cost><timePeriod><duration>3600</duration><start>"
            f"{t.value // 10**9}</start>"
            f"</timePeriod><value>{x:.0f}</value></IntervalReading>"
            for t, x in zip(HOURS, values, strict=True)
        )
        entries += entry(f"U/1/M/{i}", "MeterReading", "", f"R/{i}") + entry(f"R/{i}", "ReadingType", fields)
        entries += entry(f"U/1/M/{i}/I/1", "IntervalBlock", readings)
    return f'<?xml version="1.0"?>{prologue}<feed xmlns="http://www.w3.org/2005/Atom">{entries}</feed>'


def test_green_button_is_delivered_less_received(tmp_path):
    meters = (72, 1, -3, 1e6 * (KW + 2)), (72, 19, 3, [2] * 24), (73, 1, 0, [5] * 24)
    assert customer_kw(tmp_path, green_button(*meters), zoned("UTC")) == pytest.approx(KW)
    with pytest.raises(cosim.InputError, match="entities"):
        customer_kw(
            tmp_path, green_button(*meters, prologue='<!DOCTYPE feed [<!ENTITY a "b">]>'), zoned("UTC")
        )


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        (
            "Time,Forecast Load [MW],Actual Load [MW]",
            "1,2",
            "'Forecast Load .MW.', 'Actual Load .MW.' could each be the load",
        ),
        ("Time,Abc,Xyz", "1.5,231", "'Xyz' looks like a voltage.*load.columns"),
        ("Time,Voltage", "231", r"'Voltage' \(a voltage\)"),
        ("Time,Load (kW)", "1 kWh", "both kW and kWh"),
        ("Time,Time zone,Load (kW)", "IST,1", "'IST' is not clear"),
    ],
)
def test_a_doubt_stops_the_run_and_names_its_key(tmp_path, header, row, message):
    keys = {"load.unit": "kw"} if "(" not in header and "[" not in header else {}
    content = lines(header, lambda t, x: f"{t:%Y-%m-%d %H:%M},{row}")
    with pytest.raises(cosim.InputError, match=message):
        customer_kw(tmp_path, content, keys)


def test_a_log_with_zones_beside_its_times_and_a_total(tmp_path):
    content = (
        "Start Date,Start Time Zone,End Date,End Time Zone,Energy,Fee\n"
        "2024-10-07 08:00,PDT,2024-10-07 17:00,PDT,7200 Wh,1\n2024-10-07 09:00,PDT,2024-10-07 "
        "18:00,PDT,3 kWh,1\n"
        "Total,,,,10.2 kWh,2\n"
    )
    fleet, notes = fleet_of(tmp_path, content, DAY | zoned("America/New_York"))
    assert fleet["arrival"].iloc[0] == pd.Timestamp("2024-10-07 15:00").value / 1e9
    assert list(fleet["target_kwh"] - fleet["initial_kwh"]) == pytest.approx([7.2, 3])
    assert "not data (line 4)" in notes.read[0] and "ignored 'Fee'" in notes.read[0]


def test_demand_far_beyond_the_feeder_is_questioned(cli, tmp_path):
    (tmp_path / "big.csv").write_text(lines("time,load (MW),Spannung", lambda t, x: f"{t},{3 * x},230"))
    (tmp_path / "s.toml").write_text(
        '[feeder]\nsource = "builtin:ieee13"\n[horizon]\nstart = "2024-10-07"\n[load]\nfile = '
        '"big.csv"\n[tariff]\nfile = "no.csv"\n'
    )
    shown = cli("inspect", "s.toml").output
    for text in (
        "'load (MW)' (load)",
        "'Spannung' (a voltage)",
        "2024-10-07 00:00 to",
        "kVA of transformers",
        "does not exist",
    ):
        assert text in shown


def test_too_large_a_table_is_refused_by_name(tmp_path):
    with pytest.raises(cosim.InputError, match="limit is 50,000,000 cells"):
        customer_kw(tmp_path, "time," + ",".join(f"h{i}" for i in range(9000)) + "\n" + "1,1\n" * 6000)
    (tmp_path / "links.csv").write_text("a,b\n" * 1_000_005)
    with pytest.raises(cosim.InputError, match="limit is 1,000,000 rows"):
        cosim.run(cosim.load_scenario("two-node-weak", {"controller.graph": tmp_path / "links.csv"}))


EXPORTS = (
    "acn-data from-and-to hour-columns inclusive-end nem12 other-quantities p-and-q repeated-hour short-year "
    "stray-null two-clocks unit-in-cell units-row zone-in-header"
)


@pytest.mark.parametrize("name", EXPORTS.split())
def test_an_export_gives_the_same_run_as_its_clean_twin(tmp_path, name):
    scenario = cosim.load_scenario(data.FAULTS / f"files/{name}.toml")
    (table,) = (x for x in ("load", "tariff", "fleet") if getattr(scenario, x).file)
    twin = shutil.copy(data.FAULTS / f"files/{name}.clean.csv", tmp_path)
    clean = cosim.run(cosim.load_scenario(data.FAULTS / f"files/{name}.toml", {f"{table}.file": twin}))
    result = cosim.run(scenario)
    for part in ("schedule", "voltages", "fleet"):
        pd.testing.assert_frame_equal(getattr(result, part), getattr(clean, part), atol=1e-7)
