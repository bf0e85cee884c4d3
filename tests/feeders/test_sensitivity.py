import numpy as np
import pytest

from controllers.schedule import Schedule
from feeders.linear.jacobian import Jacobian
from feeders.linear.sensitivity import Unloaded, lindistflow, readings
from feeders.opendss.powerflow import solve_horizon
from tests import data
from tests.circuits import BASES, LINE, LOAD, SOURCE, case_of, random_radial, write
from validation.replay import replayed

ONE_STEP = {"horizon.steps": 1, "horizon.start": "2025-01-01 19:00"}


def with_evs(folder, source, nodes, overrides=None):
    rows = "".join(f"ev{i},{node},2025-01-01 00:00,2025-01-03 00:00,5,5\n" for i, node in enumerate(nodes))
    fleet = write(folder, "ev_id,node,arrival,departure,initial_kwh,target_kwh\n" + rows, "fleet.csv")
    return case_of(source, {**ONE_STEP, "fleet.file": fleet, **(overrides or {})})


def test_the_papers_line_has_the_published_r_and_x(tmp_path):
    case = with_evs(tmp_path, "builtin:two-node", ["end.1", "end.2", "end.3"], {"load.scale": 0})
    limits, ohm = case.problem.voltage, 2400**2 / 1000
    r = [[0.2625, 0.2701, -0.3378], [-0.3882, 0.2557, 0.1944], [0.2181, -0.3107, 0.2586]]
    x = [[0.7711, -0.2924, -0.0568], [-0.0877, 0.7938, -0.2465], [-0.2641, -0.0451, 0.7839]]
    assert limits.r * ohm == pytest.approx(np.array(r), abs=1e-4)
    assert limits.x * ohm == pytest.approx(np.array(x), abs=1e-4)
    replay = replayed(case, Schedule(np.array([[350.0], [0], [100]]), np.array([[0.0], [0], [-200]])))
    assert replay.linear_pu[:, 0] == pytest.approx([0.993952, 1.005812, 1.004729], abs=2e-6)
    assert replay.v_pu[:, 0] == pytest.approx([0.993673, 1.005974, 1.004755], abs=2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_radial_feeders_equal_the_sum_over_shared_paths(tmp_path, seed):
    script, parent, ohm = random_radial(seed)
    nodes = [(bus, phase) for bus in parent for phase in range(3)]
    case = with_evs(tmp_path, write(tmp_path, script), [f"{bus}.{phase + 1}" for bus, phase in nodes])

    def path(bus):
        return {bus} | path(parent[bus]) if bus else set()

    omega = np.exp(-2j * np.pi / 3)
    expected = [
        [
            2 * np.conj(sum(ohm[x][a, b] for x in path(k) & path(j)).conjugate() * omega ** (a - b))
            for j, b in nodes
        ]
        for k, a in nodes
    ]
    ours = (case.problem.voltage.r + 1j * case.problem.voltage.x) * (400**2 / 3) / 1000
    assert ours == pytest.approx(np.array(expected), abs=2e-6)


def assert_predicts_a_small_load(case, share):
    """LinDistFlow within `share` of OpenDSS's largest change, and the Jacobian closer still."""
    sites, limits = case.grid.sites, case.problem.voltage
    idle, everywhere = np.zeros((len(sites.names), 1)), np.arange(len(limits.r))
    slopes = Jacobian(case.grid).slopes(case.baseline, 0, idle[:, 0], everywhere)
    jacobian = slopes.real, slopes.imag
    held = solve_horizon(case.grid, idle, idle, case.baseline.controls)
    for site in range(0, len(sites.names), -(-len(sites.names) // 3)):
        for kind, model in enumerate((limits.r, limits.x)):
            power, size = np.zeros((2, *idle.shape)), 1e-3 / np.hypot(limits.r, limits.x)[:, site].max()
            power[kind, site] = size
            flow = solve_horizon(case.grid, *power, case.baseline.controls)
            drop = (
                case.grid.points.per_unit(held.node_v) ** 2 - case.grid.points.per_unit(flow.node_v) ** 2
            )[:, 0]
            assert abs(size * model[:, site] - drop).max() < share * 1e-3
            assert abs(size * jacobian[kind][:, site] - drop).max() < share / 2 * 1e-3


MV = "Clear\nNew Circuit.mv bus1=mv basekv=12.47 MVAsc3=200 MVAsc1=150\n"
CONNECTIONS = {
    "mesh": (
        SOURCE
        + LINE
        + LINE.replace("main", "a").replace("=end", "=mid")
        + LINE.replace("main", "b").replace("=head", "=mid")
        + LOAD
        + BASES,
        ["end.1", "mid.2", "end.1.2.3"],
    ),
    "delta": (
        MV + "New Transformer.t buses=[mv lv] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300] xhl=4\n"
        "New Load.l bus1=lv conn=delta kv=0.48 kw=20\nSet VoltageBases=[12.47 0.48]\nCalcVoltageBases",
        ["lv.1.2", "lv.3.1", "lv.1.2.3"],
    ),
    "open delta": (
        MV + "New Transformer.a phases=1 buses=[mv.1 lv.1.2] kvs=[7.2 0.24] kvas=[50 50] xhl=2\n"
        "New Transformer.b phases=1 buses=[mv.2 lv.2.3] kvs=[7.2 0.24] kvas=[50 50] xhl=2\n"
        "New Load.l bus1=lv conn=delta kv=0.24 kw=5\n",
        ["lv.1.2", "lv.3.1"],
    ),
    "centre tap": (
        MV + "New Transformer.t phases=1 windings=3 buses=[mv.2 lv.1.0 lv.0.2] kvs=[7.2 "
        "0.12 0.12] kvas=[25 25 25] "
        "%rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4\nNew Load.l bus1=lv.1.2 phases=2 kv=0.208 kw=2\n"
        "Set VoltageBases=[12.47 0.208]\nCalcVoltageBases",
        ["lv.1.2", "lv.1"],
    ),
    "explicit neutral": (
        SOURCE
        + "New Line.four phases=4 bus1=head.1.2.3.0 bus2=end.1.2.3.4 r1=0.1 x1=0.03 r0=0.2 x0=0.1 c1=0 c0=0\n"
        + LOAD.replace("end.1", "end.1.4").replace("kw=5", "kw=1")
        + BASES,
        ["end.1.4", "end.2.4", "end.1.2.3"],
    ),
}


@pytest.mark.parametrize("kind", CONNECTIONS)
def test_every_kind_of_connection_is_near_one_per_unit_and_predicted(tmp_path, kind):
    script, nodes = CONNECTIONS[kind]
    case = with_evs(tmp_path, write(tmp_path, script), nodes)
    assert case.baseline_pu == pytest.approx(1, abs=0.02)
    assert_predicts_a_small_load(case, 0.04)


@pytest.mark.data
@pytest.mark.parametrize("name", data.MASTERS)
def test_published_feeders_respond_to_a_small_load_as_predicted(name):
    # LinDistFlow is exact without load, so a light load leaves room only for a wrong sign, phase or base.
    case = case_of(data.master(name), {**ONE_STEP, "fleet.count": 6, "load.scale": 0.1})
    assert_predicts_a_small_load(case, 0.12)


def test_currents_are_predicted(tmp_path):
    case = with_evs(tmp_path, "builtin:ieee13", ["634.1", "675.2"], {"load.scale": 0.05})
    p_kw, q_kvar = np.array([[20.0], [-10]]), np.array([[5.0], [10]])
    change = (
        solve_horizon(case.grid, p_kw, q_kvar, case.baseline.controls).current_a - case.baseline.current_a
    )
    predicted = lindistflow(
        case.grid, Unloaded(case.grid.feeder, case.baseline.controlled[0]), currents=True
    ).amps_per_kw @ (p_kw - 1j * q_kvar)
    assert abs(predicted - change).max() < 0.03 * abs(change).max()


def test_what_a_regulator_measures_is_predicted(tmp_path):
    script = (
        "Clear\nNew Circuit.r bus1=a basekv=4.16 MVAsc3=30 MVAsc1=30\n"
        "New Transformer.reg buses=[a b] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.01 numtaps=20000\n"
        "New RegControl.reg transformer=reg winding=2 vreg=120 band=0.01 ptratio=20 ctprim=100 "
        "R=1 X=2 maxtapchange=999\n"
        "New Line.l bus1=b bus2=c r1=0.3 x1=0.6 r0=0.3 x0=0.6\nNew Load.l bus1=c kv=4.16 kw=30\n"
    )
    case = with_evs(tmp_path, write(tmp_path, script), ["c.1.2.3"])
    assert readings(case.grid.feeder, case.baseline) == pytest.approx(1, abs=0.01 / 240)
    held = replayed(case, Schedule(np.array([[100.0]]), np.array([[100.0]])), held=True)
    predicted = readings(case.grid.feeder, case.baseline) ** 2 - 100 * (case.sensors.real + case.sensors.imag)
    assert readings(case.grid.feeder, held.flow) < 0.995
    assert np.sqrt(predicted) == pytest.approx(readings(case.grid.feeder, held.flow), abs=3e-4)


@pytest.mark.parametrize("model", ["1", "2", "5"])
@pytest.mark.parametrize("edge", ["vminpu=0.99", "vminpu=0.6 vmaxpu=0.7", "vminpu=1 vlowpu=0.99"])
def test_the_jacobian_knows_that_a_load_leaves_its_model_outside_its_range(tmp_path, model, edge):
    load = f"New Load.big bus1=end.1 phases=1 kv=0.23 kw=40 pf=0.95 model={model} {edge} status=fixed\n"
    case = case_of(
        write(tmp_path, SOURCE + LINE + load + BASES),
        {"horizon.steps": 1, "fleet.arrival": "12:00", "fleet.spread_hours": 0},
    )
    idle, points = np.zeros((1, 1)), case.grid.points
    slope = Jacobian(case.grid).slopes(case.baseline, 0, idle[:, 0], np.arange(1))[0, 0].real
    after = points.per_unit(solve_horizon(case.grid, idle + 0.01, idle).node_v)
    assert 0.01 * slope == pytest.approx(case.baseline_pu[0, 0] ** 2 - after[0, 0] ** 2, rel=2e-3)
