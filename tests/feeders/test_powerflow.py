"""The ways in which solving a horizon can go wrong silently."""

import numpy as np
import pytest

import cosim
from feeders.opendss.powerflow import solve_horizon
from tests.circuits import BASES, LINE, LOAD, SMALL, SOURCE, case_of, write

VOLTS = 400 / np.sqrt(3)
NIGHT = {
    "horizon.start": "2025-01-01 22:00",
    "horizon.steps": 4,
    "horizon.step_minutes": 60,
    "fleet.count": 1,
}


def drawn_kva(case, flow):
    """At the end of phase 1 of the one line."""
    return flow.node_v[case.grid.feeder.nodes.index["end.1"]] * flow.current_a[0].conj() / 1000


@pytest.mark.parametrize("extra", ["", "Set loadmult=0.5", "Set %growth=10 year=5"])
def test_an_ev_draws_exactly_its_power_even_at_low_voltage(tmp_path, extra):
    case = case_of(write(tmp_path, SMALL + extra), {**NIGHT, "load.scale": 0})
    p_kw, q_kvar = np.array([[7.0, 45, -30, 0]]), np.array([[-2.0, 3, 0, 5]])
    flow = solve_horizon(case.grid, p_kw, q_kvar)
    assert case.grid.points.per_unit(flow.node_v).min() < 0.85
    assert drawn_kva(case, flow) == pytest.approx((p_kw + 1j * q_kvar)[0], abs=1e-5)


def test_a_step_that_collapses_is_marked_and_spoils_no_other(tmp_path):
    case = case_of(write(tmp_path, SMALL), {**NIGHT, "load.scale": 0})
    flow = solve_horizon(case.grid, np.array([[7.0, 500, 7, 7]]), np.zeros((1, 4)))
    assert list(flow.converged) == [True, False, True, True]
    assert np.isnan(flow.node_v[:-1, 1]).all()
    assert drawn_kva(case, flow)[2] == pytest.approx(7, abs=1e-5)


def test_hunting_controls_are_not_taken_for_convergence(tmp_path):
    hunting = (
        "New Capacitor.c bus1=end kv=0.4 kvar=200\n"
        "New CapControl.c capacitor=c element=Line.main terminal=2 type=voltage ptratio=1 "
        "on=232 off=233 deadtime=0\n"
    )
    with pytest.raises(cosim.InputError, match="A control hunts"):
        case_of(write(tmp_path, SOURCE + LINE + LOAD + hunting + BASES), NIGHT)


def test_loads_and_generators_follow_their_shapes_on_the_horizons_clock(tmp_path):
    shapes = f"New LoadShape.hours npts=24 interval=1 mult={list(range(1, 25))}\n"
    solar = "New Generator.g bus1=end.1 phases=1 kv=0.23094 kw=0.05 kvar=0 yearly=hours\n"
    load = LOAD.replace("kw=5 kvar=1", "kw=0.2 kvar=0 yearly=hours")
    case = case_of(write(tmp_path, SOURCE + LINE + shapes + load + solar + BASES), NIGHT)
    assert drawn_kva(case, case.baseline) == pytest.approx(0.15 * np.array([23, 24, 1, 2]), abs=1e-5)


def test_pv_follows_its_shape(tmp_path):
    solar = (
        f"New LoadShape.sun npts=24 interval=1 mult={[0.5, 1] + [0] * 22}\n"
        "New PVSystem.p bus1=end.1 phases=1 kv=0.23094 pmpp=4 kva=5 irradiance=1 daily=sun\n"
    )
    case = case_of(write(tmp_path, SOURCE + LINE + LOAD + solar + BASES), {**NIGHT, "load.scale": 0})
    assert drawn_kva(case, case.baseline).real == pytest.approx([0, 0, -2, -4], abs=1e-4)


def test_taps_settle_in_a_script_that_never_solves_and_stay_put_when_held(tmp_path):
    regulated = (
        "New Transformer.reg buses=[end out] kvs=[0.4 0.4] kvas=[500 500] xhl=0.01\n"
        f"New RegControl.reg transformer=reg winding=2 vreg=125 band=1 ptratio={VOLTS / 120}\n"
    )
    case = case_of(write(tmp_path, SOURCE + LINE + regulated + LOAD.replace("end", "out") + BASES), NIGHT)
    assert case.baseline_pu == pytest.approx(125 / 120, abs=0.5 / 120)
    power = (np.full((1, 4), 10.0), np.zeros((1, 4)))
    live, held = (solve_horizon(case.grid, *power, controls) for controls in (None, case.baseline.controls))
    assert case.grid.points.per_unit(live.node_v) == pytest.approx(125 / 120, abs=0.5 / 120)
    assert case.grid.points.per_unit(held.node_v).max() < 1.02


def test_a_capacitor_switches_when_live_and_not_when_held(tmp_path):
    switched = (
        "New Capacitor.c bus1=end kv=0.4 kvar=20 states=[0]\n"
        "New CapControl.c capacitor=c element=Line.main terminal=2 type=voltage ptratio=1 "
        "on=222 off=229 deadtime=0\n"
    )
    case = case_of(write(tmp_path, SOURCE + LINE + LOAD + switched + BASES), NIGHT)
    power = (np.array([[0, 15.0, 15, 0]]), np.zeros((1, 4)))
    live, held = (solve_horizon(case.grid, *power, controls) for controls in (None, case.baseline.controls))
    assert [x[0][0] for x in live.controls.capacitor_states] == [0, 1, 1, 0]
    assert [x[0][0] for x in held.controls.capacitor_states] == [0, 0, 0, 0]
    assert solve_horizon(case.grid, *power, live.controls).node_v == pytest.approx(live.node_v, abs=1e-4)


def test_the_two_node_baseline_is_the_papers():
    case = case_of("paper-1", {"limits.at": "customers"})
    assert case.baseline_pu.min(axis=1) == pytest.approx([0.9625, 0.9760, 0.9424], abs=0.002)
    assert case.times[case.baseline_pu[2].argmin()].endswith("21:00")
