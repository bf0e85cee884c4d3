import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import cosim
from feeders.errors import FeederError
from feeders.opendss.loader import load_feeder

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore:::scipy")
MAGNETISING_PU = 1e-4  # OpenDSS has that branch at the terminals, and pandapower in the middle


def difference_pu(feeder, net, three_phase):
    """Against pandapower's own flow on the untouched network."""
    (pp.runpp_3ph if three_phase else pp.runpp)(net, numba=False)
    theirs = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]] if three_phase else net.res_bus[["vm_pu"] * 3]
    nodes = np.array([[feeder.nodes.index[f"{bus}.{x}"] for x in (1, 2, 3)] for bus in net.bus.index])
    return abs(abs(feeder.base_case_v[nodes]) / feeder.nodes.base_v[nodes] - theirs.to_numpy()).max()


def saved(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return str(folder / "net.json")


def small(group="Dyn", shift=150, **transformer):
    net = pp.create_empty_network()
    far, mv, lv, end = (pp.create_bus(net, kv) for kv in (20, 20, 0.4, 0.4))
    pp.create_ext_grid(net, far, 1.02, s_sc_max_mva=40, rx_max=0.2, x0x_max=2, r0x0_max=0.3)
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100}
    pp.create_line_from_parameters(net, far, mv, 9, 0.6, 0.4, 200, 0.2, **zero)
    pp.create_line_from_parameters(net, lv, end, 0.3, 0.2, 0.08, 260, 0.27, parallel=2, **zero)
    earthing = {
        "vk0_percent": 5,
        "vkr0_percent": 1.5,
        "mag0_percent": 100,
        "mag0_rx": 0.1,
        "si0_hv_partial": 0.8,
    }
    pp.create_transformer_from_parameters(
        net, mv, lv, 0.25, 20, 0.41, 1.2, 4, 0.5, 0.3, shift, vector_group=group, **earthing, **transformer
    )
    pp.create_load(net, end, 0.06, 0.02, scaling=0.8)
    return net


@pytest.mark.parametrize(
    ("name", "three_phase"),
    [("ieee_european_lv_asymmetric", True), ("case33bw", False), ("create_cigre_network_mv", False)],
)
def test_published_networks_agree_with_pandapower(name, three_phase):
    net = getattr(pandapower.networks, name)()
    assert difference_pu(load_feeder(f"pandapower:{name}"), net, three_phase) < 2e-5


@pytest.mark.parametrize(("group", "shift"), [("Dyn", 30), ("Dyn", 150), ("Dyn", 330), ("YNyn", 0)])
def test_unbalanced_devices_behind_each_vector_group(tmp_path, group, shift):
    net = small(group, shift)
    pp.create_asymmetric_load(net, 3, p_a_mw=0.03, q_b_mvar=0.01)
    pp.create_asymmetric_load(net, 3, p_c_mw=0.02, type="delta")
    pp.create_asymmetric_sgen(net, 3, p_b_mw=0.015)
    assert difference_pu(load_feeder(saved(net, tmp_path)), net, three_phase=True) < MAGNETISING_PU


@pytest.mark.parametrize(("group", "side"), [("Dyn", "hv"), ("Dyn", "lv"), ("YNd", "hv"), ("Yy", "hv")])
def test_taps_switches_shunts_and_generators(tmp_path, group, side):
    net = small(
        group, tap_side=side, tap_neutral=1, tap_pos=3, tap_step_percent=2.5, tap_changer_type="Ratio"
    )
    beyond = pp.create_bus(net, 0.4)
    pp.create_switch(net, 3, beyond, "b")
    pp.create_switch(net, 2, beyond, "b", closed=False)
    pp.create_switch(net, beyond, pp.create_line(net, 2, beyond, 0.1, "NAYY 4x50 SE"), "l", closed=False)
    pp.create_shunt(net, beyond, -0.02, 0.001, vn_kv=0.42, step=2, max_step=2)
    pp.create_sgen(net, beyond, 0.03, 0.004, type="PV")
    pp.create_storage(net, 2, 0.01, 1)
    pp.create_gen(net, 1, 0.2, 1.021)
    pp.create_load(net, 2, 0.05, 0.01, const_z_p_percent=60, const_i_q_percent=50)
    pp.create_load(net, 2, 9, in_service=False)
    assert difference_pu(load_feeder(saved(net, tmp_path)), net, three_phase=False) < MAGNETISING_PU


def test_a_run_states_its_assumptions_and_is_cross_checked():
    summary = cosim.run(
        cosim.load_scenario("pandapower:case33bw", {"fleet.count": 200}), "price-only"
    ).summary
    assert any("R0 and X0" in x for x in summary.warnings) and any("stiff" in x for x in summary.warnings)
    assert summary.cross_check.steps >= 3 and 0 < summary.cross_check.difference_pu < 1e-5


def test_a_group_that_pandapower_cannot_solve_is_not_called_checked(tmp_path):
    summary = cosim.run(saved(small("YNd"), tmp_path), "price-only").summary
    assert summary.cross_check.difference_pu is None
    assert any("could not be checked" in x for x in summary.warnings)


def test_what_cannot_be_converted_is_refused_by_name(tmp_path):
    net = small()
    pp.create_ward(net, 3, 0, 0, 0, 0)
    with pytest.raises(FeederError, match="cannot be converted to OpenDSS: ward 0"):
        load_feeder(saved(net, tmp_path))
    with pytest.raises(FeederError, match="trafo 0 has vector group Dy,"):
        load_feeder(saved(small("Dy"), tmp_path))
    with pytest.raises(FeederError, match="no ready network 'runpp'"):
        load_feeder("pandapower:runpp")
    net = small()
    net.line.loc[1, "length_km"] = np.nan
    with pytest.raises(FeederError, match="line_1 has a missing value"):
        load_feeder(saved(net, tmp_path))
    (tmp_path / "net.json").write_text("{}")
    with pytest.raises(FeederError, match="not a pandapower network"):
        load_feeder(str(tmp_path / "net.json"))
