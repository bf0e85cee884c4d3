"""A known series, dressed in random mixes of what real exports do."""

import random

import numpy as np
import pandas as pd
import pytest

import cosim
from tests.inputs import customer_kw

NAMES = ("Load", "Demand", "Active power", "Wirkleistung", "Puissance", "Consumo", "Forbruk", "Meter 7")
OTHERS = (
    (("Voltage", "Spannung", "Tension (V)", "U_L1 [V]", "Jännite"), lambda kw, rng: 230 + rng.uniform(-4, 4)),
    (("Current", "Intensité", "Strom (A)", "Corriente"), lambda kw, rng: 4.3 * kw),
    (("Reactive power", "Blindleistung", "Q (kvar)", "Energía reactiva (kVArh)"), lambda kw, rng: 0.3 * kw),
    (("Frequency", "Frequenz", "f (Hz)"), lambda kw, rng: 50 + rng.uniform(-0.05, 0.05)),
    (("Temperature", "T (°C)", "Temperatur"), lambda kw, rng: rng.uniform(5, 15)),
    (("Cost", "Kosten (EUR)", "Coût"), lambda kw, rng: 0.3 * kw),
    (("Estimated", "Quality flag", "Status"), lambda kw, rng: rng.randrange(2)),
)
CLOCKS = {"UTC": "UTC", "CET/CEST": "Europe/Berlin", "EPT": "America/New_York", "UTC+02:00": "Etc/GMT-2"}


def time_columns(rng, starts, step):
    """Each by its header. The horizon keeps London's clock."""
    label, form = rng.choice(list(CLOCKS)), rng.choice(["%Y-%m-%d", "%d.%m.%Y", "00%y-%m-%d", "%d %b %Y"])
    local, abroad = starts.tz_convert("Europe/London"), starts.tz_convert(CLOCKS[label])

    def text(times, pattern=f"{form} %H:%M"):
        return list(times.strftime(pattern))

    short = step - pd.Timedelta(rng.choice(["0s", "1s", "1min"]))
    ends = text(local + short, f"{form} %H:%M:%S")
    first, last = rng.choice([("Start", "End"), ("Von", "Bis"), ("Début", "Fin"), ("Alkaa", "Päättyy")])
    layouts = [
        {rng.choice(["time", "Zeitstempel", "Fecha y hora"]): text(local)},
        {f"Time ({label})": text(abroad)},
        {"Time": text(abroad), "Time zone": [CLOCKS[label]] * len(starts)},
        {"Time": text(starts.tz_convert("Europe/Berlin"), f"{form} %H:%M %Z")},
        {first: text(local), last: ends},
        {"Interval end": text(local + step)},
        {"Period": [f"{a} - {b}" for a, b in zip(text(local), text(local + step), strict=True)]},
        {"Local time": text(local), f"Time ({label})": text(abroad)},
        {"Date": text(local, form), "Time": text(local, "%H:%M")},
    ]
    if step == pd.Timedelta("1h"):
        layouts.append({"Date": text(local, form), "Hour": list(local.hour)})
        layouts.append(
            {"Datum": text(local, form), rng.choice(["Stunde", "Hour ending"]): list(local.hour + 1)}
        )
    return rng.choice(layouts)


def dressed(seed):
    """The file, its keys, and the hourly kW that it holds."""
    rng = random.Random(seed)
    day, step = (
        rng.choice(["2024-07-15", "2024-01-20", "2024-10-27", "2024-03-31"]),
        pd.Timedelta(rng.choice(["1h", "30min"])),
    )
    start, per_hour = pd.Timestamp(day, tz="Europe/London").tz_convert("UTC"), int(pd.Timedelta("1h") / step)
    starts = pd.date_range(start - pd.Timedelta("24h"), periods=72 * per_hour, freq=step)
    kw = np.array([round(rng.uniform(0.4, 4), 2) for _ in starts])
    unit, per_kw = rng.choice(
        [("kW", 1), ("W", 1000), ("MW", 0.001), ("kWh", 1 / per_hour), ("MWh", 0.001 / per_hour)]
    )
    delimiter, place = rng.choice(",;\t"), rng.choice(["header", "row", "column", "cell"])
    mark = "," if delimiter == ";" and rng.random() < 0.5 else "."

    def number(x):
        return f"{x:.8f}".rstrip("0").rstrip(".").replace(".", mark)

    name = rng.choice(NAMES) + f" ({unit})" * (place == "header")
    groups = [{name: [number(x * per_kw) + f" {unit}" * (place == "cell") for x in kw]}]
    groups[0] |= {rng.choice(["Unit", "Einheit", "UOM"]): [unit] * len(kw)} if place == "column" else {}
    for names, value in rng.sample(OTHERS, rng.randrange(4)):
        groups.append({rng.choice(names): [number(round(value(x, rng), 2)) for x in kw]})
    if rng.random() < 0.2:
        groups.append(
            {
                rng.choice(["Meter reading (kWh)", "Zählerstand"]): [
                    number(round(x, 2)) for x in 9000 + kw.cumsum()
                ]
            }
        )
    rng.shuffle(groups)
    times = time_columns(rng, starts, step)
    columns = times | {k: x for group in groups for k, x in group.items()}
    rows = [list(map(str, x)) for x in zip(*columns.values(), strict=True)]
    if rng.random() < 0.3:
        at = rng.randrange(1, len(rows))
        rows.insert(at, [x if k in times else "" for k, x in zip(columns, rows[at - 1], strict=True)])
    rows = rows[::-1] if rng.random() < 0.2 else rows
    total = [
        rng.choice(["Total", "Summe", "Moyenne", ""]),
        *("" if k != name else "99" for k in list(columns)[1:]),
    ]
    rows += rng.choice([[], [total], [total, ["Exported from the portal"]]])
    units = [[unit if k == name else "" for k in columns]] if place == "row" else []
    content = rng.choice(["", "Meter export\n\n"]) + "\n".join(
        map(delimiter.join, [list(columns), *units, *rows])
    )
    keys = {"horizon.start": day, "horizon.timezone": "Europe/London"}
    return content, keys, kw.reshape(-1, per_hour).mean(axis=1)[24:48]


def outcomes(folder, seeds):
    """The errors, by seed. Any result that is not the clean one fails."""
    errors = {}
    for seed in seeds:
        content, keys, expected = dressed(seed)
        try:
            assert customer_kw(folder, content, keys) == pytest.approx(expected), f"seed {seed}"
        except cosim.InputError as error:
            errors[seed] = str(error)
    return errors


@pytest.mark.slow
def test_a_dressed_series_is_read_clean_or_refused_with_a_remedy(tmp_path):
    errors = outcomes(tmp_path, range(300))
    assert len(errors) <= 0.05 * 300
    assert all("load." in x for x in errors.values())
