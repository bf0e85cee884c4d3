import asyncio
import json
from contextlib import suppress
from decimal import Decimal
from importlib import resources

import jsonschema
import numpy as np
import pandas as pd
import pytest
import websockets
from ocpp.charge_point import camel_to_snake_case
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result

from tests.circuits import STREET, write
from tests.runs import ORDINARY, by_ev, run

SCHEMAS = {
    "1.6": "v16/schemas/SetChargingProfile.json",
    "2.0.1": "v201/schemas/SetChargingProfileRequest.json",
    "2.1": "v21/schemas/SetChargingProfileRequest.json",
}
ZONE = {"horizon__timezone": "Europe/Berlin", "fleet__count": 6}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ocpp")
    master, mixed = write(folder, STREET), {"fleet__min_current_a": 6, "fleet__three_phase_share": 0.5}
    keys = {"ordinary": ZONE | ORDINARY | mixed, "both ways": ZONE, "no zone": ORDINARY}
    results = {name: run(master, **x) for name, x in keys.items()}
    return {name: (x, x.save(folder / name, report=False).parent) for name, x in results.items()}


def schedule_of(payload):
    found = (payload.get("csChargingProfiles") or payload["chargingProfile"])["chargingSchedule"]
    return found[0] if isinstance(found, list) else found


@pytest.mark.parametrize(
    ("name", "version", "unit"),
    [*(("ordinary", x, y) for x in SCHEMAS for y in "WA"), ("both ways", "2.1", "W")],
)
def test_profiles_validate_and_carry_the_plan(cli, runs, tmp_path, name, version, unit):
    result, folder = runs[name]
    assert cli("export", folder, "--ocpp", version, "--unit", unit, "--out", "o").exit_code == 0
    text = (resources.files("ocpp") / SCHEMAS[version]).read_text("utf-8-sig")
    for ev_id, p_kw in zip(result.fleet["ev_id"], by_ev(result), strict=True):
        content = (tmp_path / f"o/{ev_id}.json").read_text()
        jsonschema.validate(*(json.loads(x, parse_float=Decimal) for x in (content, text)))
        schedule = schedule_of(json.loads(content))
        periods = pd.DataFrame(schedule["chargingSchedulePeriod"])
        assert (
            periods.drop(columns="startPeriod")
            .ne(periods.drop(columns="startPeriod").shift())
            .any(axis=1)
            .all()
        )
        watts = periods.get("limit", periods.get("setpoint")) * (
            230 * periods["numberPhases"] if unit == "A" else 1
        )
        seconds = np.diff(periods["startPeriod"], append=schedule["duration"])
        # A tenth of an amp on three phases for half an hour is 0.035 kWh.
        assert watts @ seconds / 3.6e6 == pytest.approx(p_kw.sum() / 2, abs=0.01 if unit == "W" else 0.018)
        begins = pd.Timestamp(schedule["startSchedule"]) + pd.Timedelta(
            seconds=periods["startPeriod"][watts != 0].iloc[0]
        )
        assert begins == pd.Timestamp(result.schedule["time"][np.flatnonzero(abs(p_kw) > 5e-5)[0]])


@pytest.mark.parametrize(
    ("name", "version", "remedy"),
    [
        ("both ways", "1.6", "--ocpp 2.1"),
        ("both ways", "2.0.1", "fleet.discharge"),
        ("no zone", "1.6", "horizon.timezone"),
    ],
)
def test_what_cannot_be_sent_is_refused_with_the_remedy(cli, runs, tmp_path, name, version, remedy):
    done = cli("export", runs[name][1], "--ocpp", version, "--out", "o")
    assert done.exit_code == 2 and remedy in done.output and not (tmp_path / "o").exists()


def test_names_are_safe_as_file_names(cli, tmp_path):
    names = ["../up", "CON", "car", "Car", "a/b", "a_b", "..", "é" * 300]
    rows = "".join(f"{x},end.1,2025-01-01 18:00,2025-01-02 07:00,20,21\n" for x in names)
    fleet = write(tmp_path, "ev_id,node,arrival,departure,initial_kwh,target_kwh\n" + rows, "fleet.csv")
    run(write(tmp_path, STREET), fleet__file=fleet, horizon__timezone="UTC", **ORDINARY).save(
        "run", report=False
    )
    assert cli("export", "run", "--ocpp", "1.6", "--out", "o").exit_code == 0
    written = {x.stem.lower() for x in (tmp_path / "o").glob("*.json")}
    assert len(written) == len(names) and "con" not in written and not list(tmp_path.glob("*.json"))


def test_a_charge_point_accepts_a_profile_over_loopback(cli, runs, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    cli("export", runs["ordinary"][1], "--ocpp", "1.6", "--out", "o")
    payload, received = camel_to_snake_case(json.loads((tmp_path / "o/ev1.json").read_text())), []

    class Charger(ChargePoint):
        @on("SetChargingProfile")
        def take(self, **request):
            received.append(request)
            return call_result.SetChargingProfile("Accepted")

    async def charger(connection):
        with suppress(websockets.ConnectionClosed):
            await Charger("ev1", connection).start()

    async def send():
        async with (
            websockets.serve(charger, "127.0.0.1", 0) as server,
            websockets.connect(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}") as connection,
        ):
            listening = asyncio.create_task((system := ChargePoint("system", connection)).start())
            answer = await system.call(call.SetChargingProfile(**payload), suppress=False)
            listening.cancel()
        return answer.status

    assert asyncio.run(send()) == "Accepted"
    assert (
        received[0]["cs_charging_profiles"]["charging_schedule"]["duration"]
        == payload["cs_charging_profiles"]["charging_schedule"]["duration"]
    )
