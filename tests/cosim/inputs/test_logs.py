import pytest

import cosim
from tests.inputs import fleet_of

DAY = {"horizon.start": "2025-01-14 12:00"}
LOG = """Start date,Start time,End date,End time,Energy (Wh)
2025-01-14,18:00,2025-01-15,07:00,20000
2025-01-14,18:10,2025-01-14,19:20,8000
2025-01-15,10:00,2025-01-15,16:00,9000
2025-01-14,08:00,2025-01-14,16:00,12000
2025-01-14,19:00,,,5000
2025-01-14,19:00,2025-01-14,23:00,0
2025-01-14,19:05,2025-01-14,19:40,1000
2025-01-16,19:00,2025-01-16,23:00,4000
"""


def needs_kwh(fleet):
    return dict(zip(fleet["ev_id"], (fleet["target_kwh"] - fleet["initial_kwh"]).round(6), strict=True))


def test_every_row_is_kept_clipped_or_dropped_with_its_reason(tmp_path):
    fleet, notes = fleet_of(tmp_path, LOG, DAY)
    assert needs_kwh(fleet) == {"stay1": 20, "stay2": 3.5, "stay3": 9}
    assert {name: x for name, x in notes.log.items() if x} == {
        **{"rows": 8, "arrivals": 6, "arrivals_kwh": 43, "kept": 3, "kept_kwh": 32.5},
        **{f"dropped_{x}": 1 for x in ("outside_the_horizon", "began_before_the_horizon", "no_departure")},
        **{f"dropped_{x}": 1 for x in ("no_energy", "no_whole_step")},
        **{"clipped_ends_after_the_horizon": 1, "clipped_energy_beyond_its_whole_steps": 1},
    }


def test_an_earlier_arrival_can_keep_its_share(tmp_path):
    assert needs_kwh(fleet_of(tmp_path, LOG, DAY | {"fleet.earlier_arrivals": "prorate"})[0])["stay4"] == 6


def test_resampling_is_seeded_and_uses_every_stay(tmp_path):
    one, same, other = (
        fleet_of(tmp_path, LOG, DAY | {"fleet.count": 30, "fleet.seed": x})[0] for x in (1, 1, 2)
    )
    assert one.equals(same) and not one["node"].equals(other["node"])
    assert sum(needs_kwh(one).values()) == pytest.approx(325)


def test_large_figures_with_no_unit_are_not_taken_for_kwh(tmp_path):
    with pytest.raises(cosim.InputError, match=r"fleet\.energy_unit"):
        fleet_of(tmp_path, LOG.replace(" (Wh)", ""), DAY)


def test_points_in_watt_hours_may_mark_thousands(tmp_path):
    pointed = LOG.replace("000\n", ".000\n")
    with pytest.raises(cosim.InputError, match=r"fleet\.decimal"):
        fleet_of(tmp_path, pointed, DAY)
    assert needs_kwh(fleet_of(tmp_path, pointed, DAY | {"fleet.decimal": ","})[0])["stay1"] == 20


def test_a_generated_fleet_stays_overnight_and_grows_by_adding_evs():
    small, large = (fleet_of(None, None, {"fleet.share": x})[0] for x in (2, 20))
    assert len(large) == 10 * len(small) and large[: len(small)].equals(small)
    assert (large["arrival"] % 86400 / 3600).mean() == pytest.approx(18, abs=0.3)
    assert (large["departure"] % 86400 / 3600).mean() == pytest.approx(7, abs=0.3)


def test_an_oversized_fleet_is_refused():
    with pytest.raises(cosim.InputError, match="over the limit"):
        fleet_of(None, None, {"fleet.share": 1e5})
