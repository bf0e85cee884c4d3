"""The rules that are deployed today, each against a calculation of its own."""

import numpy as np
import pytest

from tests import plain
from tests.circuits import STREET, write
from tests.runs import ORDINARY, by_ev, run, targets_met

HEADER = "ev_id,node,arrival,departure,initial_kwh,target_kwh,max_kwh\n"
NODES = ["end.1", "end.1", "far.1", "far.1", "far.2"]


def street(tmp_path, controller, stays, **keys):
    rows = "".join(
        f"ev{i},{node},2025-01-01 {a},2025-01-{b},0,{kwh},100\n" for i, (node, a, b, kwh) in enumerate(stays)
    )
    fleet = write(tmp_path, HEADER + rows, "fleet.csv")
    return run(
        write(tmp_path, STREET), controller, fleet__file=fleet, fleet__capacity_kwh=100, **ORDINARY | keys
    )


def test_a_timer_starts_with_the_cheap_period_after_its_delay(tmp_path):
    """The cheap period starts in step 20. A step that is used in part has its mean power."""
    stays = [("end.1", "18:00", "02 07:00", 14)] * 30
    p_kw, other_kw = (by_ev(street(tmp_path, "timer", stays, controller__seed=x)) for x in (0, 1))
    delay_minutes = 30 * (1 - p_kw[:, 20] / 7)
    assert (
        not p_kw[:, :20].any()
        and p_kw[:, 21:24] == pytest.approx(7)
        and p_kw.sum(axis=1) == pytest.approx(28)
    )
    assert 0 <= delay_minutes.min() < 2 and 8 < delay_minutes.max() <= 10
    assert (p_kw[:, 20] != other_kw[:, 20]).all()


def test_a_timer_starts_earlier_only_as_its_target_needs(tmp_path):
    """21 kWh take three hours, so the EV that leaves at 23:00 starts at 20:00."""
    p_kw = by_ev(street(tmp_path, "timer", [("end.1", "18:00", "01 23:00", 21)]))[0]
    assert np.flatnonzero(p_kw).tolist() == list(range(16, 22)) and p_kw[16:22] == pytest.approx(7)


def test_droop_is_on_its_curve_at_the_voltages_of_opendss(tmp_path):
    result = street(tmp_path, "droop", [(x, "18:00", "02 07:00", 40) for x in NODES], limits__v_min_pu=0.93)
    on_the_slope = 0
    for step in range(12, 16):
        v_pu = plain.node_pu(STREET, drawn := plain.drawn_in(result, step))
        for node, kva in drawn:
            assert kva == pytest.approx(7 * np.clip((v_pu[node] - 0.93) / 0.02, 0, 1), abs=0.02)
            on_the_slope += 0.1 < kva.real < 6.9
    assert on_the_slope >= 8 and not by_ev(result)[:, :12].any()


def test_an_envelope_holds_in_opendss_and_a_slightly_larger_one_does_not(tmp_path):
    result = street(tmp_path, "envelopes", [(x, "18:00", "02 07:00", 60) for x in NODES])
    limit_kw = by_ev(result)[:, 24]
    assert limit_kw == pytest.approx(limit_kw[0]) and 1 < limit_kw[0] < 6
    holding, larger = (
        min(plain.node_pu(STREET, [(x, y * limit_kw[0] + 0j) for x in NODES]).values()) for y in (1, 1.01)
    )
    assert larger < 0.95 - 1e-4 <= holding
    assert result.summary.verdict == "fail" and result.summary.shortfall_kwh == pytest.approx(
        5 * (60 - 13 * limit_kw[0]), rel=0.01
    )


@pytest.mark.parametrize("controller", ["timer", "droop", "envelopes"])
@pytest.mark.parametrize("mode", ["plan", "rolling"])
def test_each_rule_serves_ordinary_chargers_where_there_is_room(tmp_path, controller, mode):
    keys = {"fleet__count": 3, "fleet__min_current_a": 6, "limits__v_min_pu": 0.85, "fleet__energy_kwh": 7}
    result = run(write(tmp_path, STREET), controller, **keys, **ORDINARY, operation__mode=mode)
    assert (
        result.summary.verdict == "pass"
        and targets_met(result)
        and by_ev(result)[by_ev(result) > 0].min() >= 1.38
    )


def test_bills_add_up_and_show_who_pays_for_the_limits(weak):
    bills, free = weak.bills, run("two-node-weak", "price-only").summary
    assert bills["cost"].sum() == pytest.approx(weak.summary.energy_cost)
    assert bills["cost_ignoring_network"].sum() == pytest.approx(free.energy_cost)
    assert bills["energy_kwh"].to_numpy() == pytest.approx(by_ev(weak).sum(axis=1) / 2, abs=1e-5)
