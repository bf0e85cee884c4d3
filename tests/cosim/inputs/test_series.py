import numpy as np
import pandas as pd
import pytest

import cosim
from tests.circuits import case_of
from tests.inputs import prices_of, with_file

TWO_HOURS = {"horizon.start": "2025-01-14 12:00", "horizon.steps": 4}


def series(header, values, start="2025-01-14 12:00", every="30min"):
    times = pd.date_range(start, periods=len(values), freq=every)
    return header + "\n" + "".join(f"{t:%Y-%m-%d %H:%M},{x}\n" for t, x in zip(times, values, strict=True))


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        (series("time,price", [0.1, -0.2], every="1h"), {}, [0.1, 0.1, -0.2, -0.2]),
        (series("time,price", [0.3, 0.6, 0.9, 0, 0, 0.3], every="20min"), {}, [0.4, 0.8, 0, 0.2]),
        (series("time,Price (EUR/MWh)", [10, 20, 30, 40]), {}, [0.01, 0.02, 0.03, 0.04]),
        (series("time,price", [9, 1, 2, 3, 4]), {"tariff.stamps": "end"}, [1, 2, 3, 4]),
        (
            "time,price\n2025-01-14T14:00+02:00,1\n2025-01-14T15:00+02:00,2",
            {"horizon.timezone": "UTC"},
            [1, 1, 2, 2],
        ),
        (series("Interval end,price", [9, 1, 2, 3, 4]), {}, [1, 2, 3, 4]),
        (
            series("Time (UTC),price", [1, 2, 3], "2025-01-14 11:00", "1h"),
            {"horizon.timezone": "Europe/Oslo"},
            [1, 1, 2, 2],
        ),
        (
            None,
            {"tariff.price": 0.2, "tariff.bands": [{"start": "13:15", "end": "12:30", "price": 0.4}]},
            [0.4, 0.2, 0.3, 0.4],
        ),
    ],
)
def test_prices_are_averaged_onto_the_steps(tmp_path, content, keys, expected):
    assert prices_of(tmp_path, content, TWO_HOURS | keys) == pytest.approx(expected)


@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
def test_days_on_which_the_clocks_change(tmp_path, day, hours):
    midnight = pd.Timestamp(day, tz="Europe/Oslo")
    content = series("time,price", np.arange(hours) / 100, midnight, "1h")
    keys = {"horizon.start": day, "horizon.steps": hours, "horizon.step_minutes": 60}
    assert prices_of(tmp_path, content, keys | {"horizon.timezone": "Europe/Oslo"}) == pytest.approx(
        np.arange(hours) / 100
    )
    with pytest.raises(cosim.InputError, match=r"gap from .* 02:00|horizon\.timezone"):
        prices_of(tmp_path, content, keys)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (series("time,price", [1, 2, "", 4]), "gap from 2025-01-14 13:00 to 2025-01-14 13:30"),
        (series("time,price", [1, 2, 3]), "gap from 2025-01-14 13:30 to 2025-01-14 14:00"),
        (series("time,price", [80, 90, 70, 60]), "tariff.unit"),
        (series("time,price", [1, 2, 3, 4]) + "2025-01-14 12:30,5\n", "tariff.where"),
        (series("time,price", [1, 2, 3, 4], "2024-01-14"), "Set horizon.start"),
    ],
)
def test_gaps_and_doubts_in_prices_are_named(tmp_path, content, message):
    with pytest.raises(cosim.InputError, match=message):
        prices_of(tmp_path, content, TWO_HOURS)


def demand_kw(folder, content, keys=None):
    """Of the three loads of two-node-weak, which are 110, 80 and 150 kW, as the engine has them."""
    keys = with_file(folder, "load", content, TWO_HOURS | {"fleet.arrival": "11:00"} | (keys or {}))
    return case_of("builtin:two-node-weak", keys).baseline.load_kva.real


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        (series("time,multiplier", [0.5] * 4), {"load.scale": 1.2}, [66, 48, 90]),
        (series("time,Load (kW)", [30] * 4), {}, [30, 30, 30]),
        (series("time,Load (K Wh)", [15] * 4), {}, [30, 30, 30]),
        (series("time,Load (kW h)", [15] * 4), {}, [30, 30, 30]),
        (series("time,kWh", [5] * 8, every="15min"), {}, [20, 20, 20]),
        (series("time,Load (kW)", [34] * 4), {"load.measures": "feeder"}, [11, 8, 15]),
        (series("time,c,a,b", ["3,1,2"] * 4), {"load.unit": "kw"}, [1, 2, 3]),
        ("".join(series("time,meter,kW", [f"{x},{i}"] * 4) for i, x in enumerate("bca")), {}, [2, 0, 1]),
    ],
)
def test_loads_from_multipliers_and_meters(tmp_path, content, keys, expected):
    assert demand_kw(tmp_path, content, keys) == pytest.approx(np.tile(expected, (4, 1)).T)


def test_a_wide_layout_with_solar_rows(tmp_path):
    clocks = ",".join(f"{(i // 2) % 24}:{30 * (i % 2):02}" for i in range(1, 49))
    rows = {"GC": np.arange(48) / 10, "CL": np.full(48, 0.5), "GG": np.full(48, 2.0)}
    content = f"Title\nCustomer,Consumption Category,date,{clocks}\n"
    content += "".join(f"7,{kind},14/01/2025,{','.join(map(str, x))}\n" for kind, x in rows.items())
    assert demand_kw(tmp_path, content)[0] == pytest.approx(2 * (np.array([2.4, 2.5, 2.6, 2.7]) + 0.5 - 2))


def test_a_load_with_no_unit_is_not_guessed(tmp_path):
    with pytest.raises(cosim.InputError, match=r"load\.unit"):
        demand_kw(tmp_path, series("time,load", [1] * 4))
