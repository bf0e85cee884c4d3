"""Real HELICS and real processes, on loopback."""

import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress

import helics
import psutil
import pytest

import cosim
from tests import data
from tests.runs import cases, run

FEEDER = "builtin:two-node-weak"
SIX = {"fleet__count": 6, "fleet__charge_kw": 150, "fleet__capacity_kwh": 900, "fleet__energy_kwh": 200}
ENDLESS = ["controller.transport=helics", "controller.stop_early=false", "controller.max_iterations=1000000"]


def assert_same(one, other):
    assert one.summary.communication == other.summary.communication and one.schedule.equals(other.schedule)
    assert one.summary.communication.broadcasts > 10


@pytest.mark.parametrize("graph", ["complete", "random:6"])
@pytest.mark.parametrize("name", cases("two-node-weak", "lv-test-case"))
def test_three_processes_do_exactly_as_memory_does(name, graph):
    source, keys = data.case_file(name), {"controller__graph": graph}
    assert_same(
        run(source, **keys), run(source, **keys, controller__transport="helics", controller__processes=3)
    )


@pytest.mark.slow
def test_six_evs_in_six_processes_and_each_message_is_freed_once(monkeypatch):
    """A second free would destroy whichever message had come to lie at that address."""
    calls, load = Counter(), helics.capi.loadSym

    def counted(name):
        return lambda *args: calls.update([name]) or load(name)(*args)

    monkeypatch.setattr(helics.capi, "loadSym", counted)
    apart = run(FEEDER, **SIX, controller__transport="helics", controller__processes=6)
    assert_same(run(FEEDER, **SIX), apart)
    assert calls["helicsMessageFree"] == calls["helicsEndpointGetMessage"] > 10


@pytest.mark.slow
def test_rolling_with_lost_messages_and_failures():
    keys = SIX | {"operation__mode": "rolling", "forecast__arrivals": "unknown", "forecast__load_scale": 0.9}
    keys |= {"controller__graph": "ring:2", "controller__loss_probability": 0.2}
    keys |= {"horizon__steps": 12, "horizon__step_minutes": 120}
    keys |= {"controller__failures": [{"share": 0.2, "at": 30, "until": 60}]}
    assert_same(in_memory := run(FEEDER, **keys), run(FEEDER, **keys, controller__transport="helics"))
    assert in_memory.summary.communication.lost_messages > 0


@contextmanager
def started(*words, program=(sys.executable, "-m", "cosim")):
    """A command, which ends with all its children when we leave."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with psutil.Popen([*program, *map(str, words)], **pipes) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in [*process.children(recursive=True), process]:
                    each.kill()


def sets(*keys):
    return [word for key in keys for word in ("--set", key)]


def in_mid_run(process):
    """Its agents' processes, once they have worked for a while."""
    deadline = time.monotonic() + 90
    while time.monotonic() < deadline and process.poll() is None:
        groups = [x for x in process.children() if "cosim-agents-" in " ".join(x.cmdline())]
        if len(groups) == 2 and all(x.num_ctx_switches().voluntary > 400 for x in groups):
            return sorted(groups, key=lambda x: x.cmdline()[-1])
        time.sleep(0.1)
    raise AssertionError("the agents never got going")


def alive(processes):
    """After ten seconds' grace. An orphan that has ended stays a zombie where nobody reaps it."""

    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + 10
    while (processes := list(filter(running, processes))) and time.monotonic() < deadline:
        time.sleep(0.1)
    return processes


@pytest.mark.skipif(sys.platform != "linux", reason="counts context switches, and sends SIGINT")
@pytest.mark.parametrize("blow", ["kill agents", "interrupt", "kill operator"])
@pytest.mark.slow
def test_nothing_is_left_running_and_the_earlier_run_is_untouched(tmp_path, weak_folder, blow):
    out = shutil.copytree(weak_folder, tmp_path / "out")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job's children would ignore it
    with started("run", "two-node-weak", "--out", out, *sets(*ENDLESS)) as process:
        groups, everyone = in_mid_run(process), process.children(recursive=True)
        victim = groups[1] if blow == "kill agents" else process
        victim.send_signal(signal.SIGINT if blow == "interrupt" else signal.SIGKILL)
        said = process.communicate(timeout=60)[0]
        assert not alive(everyone)
    status, words = {"kill agents": (2, "cosim-agents-2"), "interrupt": (130, "Interrupted")}.get(
        blow, (-9, "")
    )
    assert process.returncode == status and words in said
    assert (out / "summary.json").read_bytes() == (weak_folder / "summary.json").read_bytes()


@pytest.mark.slow
def test_two_runs_at_once(tmp_path, weak):
    words = ("run", "two-node-weak", "--no-report", *sets("controller.transport=helics"), "--out")
    with started(*words, tmp_path / "a") as one, started(*words, tmp_path / "b") as other:
        assert [x.communicate(timeout=120)[0].count("PASS") for x in (one, other)] == [1, 1]
    for name in "ab":
        assert cosim.load_result(tmp_path / name).summary.communication == weak.summary.communication


@contextmanager
def broker(federates):
    """HELICS's own program. Its default core needs the next port too."""
    for _ in range(20):
        with suppress(OSError), socket.create_server(("127.0.0.1", 0)) as one:
            port = one.getsockname()[1]
            socket.create_server(("127.0.0.1", port + 1)).close()
            break
    program = shutil.which("helics_broker", path=sysconfig.get_path("scripts"))
    with started(f"--federates={federates}", f"--port={port}", "--local", program=[program]):
        yield f"127.0.0.1:{port}"


@pytest.mark.slow
def test_broker_agents_and_operator_by_separate_commands(tmp_path, weak, weak_folder):
    header, *rows = (weak_folder / "fleet.csv").read_text().splitlines(True)
    with broker(3) as address, ExitStack() as stack:
        groups = []
        for number in (1, 2):
            (tmp_path / f"{number}.csv").write_text("".join([header, *rows[number - 1 :: 2]]))
            words = ("two-node-weak", tmp_path / f"{number}.csv", "--group", number, "--broker", address)
            groups.append(stack.enter_context(started("agents", *words, *sets("feeder.source=absent.dss"))))
        assert_same(run("two-node-weak", controller__transport="helics", controller__broker=address), weak)
        assert all("75 EVs have confirmed" in x.communicate(timeout=30)[0] for x in groups)


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "words"), [("tariff.price=0.3", "its tariff"), ("kill", "")])
def test_a_group_with_another_tariff_or_one_that_is_killed_is_named(tmp_path, weak_folder, fault, words):
    header, *rows = (weak_folder / "fleet.csv").read_text().splitlines(True)
    with broker(3) as address, ExitStack() as stack:
        for number in (1, 2):
            (tmp_path / f"{number}.csv").write_text("".join([header, *rows[number - 1 :: 2]]))
            own = ("two-node-weak", tmp_path / f"{number}.csv", "--group", number, "--broker", address)
            group = stack.enter_context(
                started("agents", *own, *sets(*[fault] * (number == 2 and fault != "kill")))
            )
        keys = sets(*ENDLESS, f"controller.broker={address}", "controller.timeout_seconds=15")
        process = stack.enter_context(
            started("run", "two-node-weak", "--no-report", "--out", tmp_path / "out", *keys)
        )
        while fault == "kill" and process.poll() is None and group.num_ctx_switches().voluntary < 1500:
            time.sleep(0.1)
        if fault == "kill":
            group.kill()
        said = process.communicate(timeout=90)[0]
    assert process.returncode == 2 and "cosim-agents-2" in said and words in said and "agents-1" not in said


@pytest.mark.slow
def test_a_group_that_never_joins_is_named():
    with broker(2) as address:
        keys = ("controller.transport=helics", f"controller.broker={address}", "controller.processes=1")
        with started(
            "run", "two-node-weak", "--no-report", *sets(*keys, "controller.timeout_seconds=3")
        ) as process:
            said = process.communicate(timeout=60)[0]
    assert process.returncode == 2 and "cosim-agents-1 did not join within 3 s" in said


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "helics", None)
    with pytest.raises(cosim.InputError, match=r"opendss-cosim\[helics\]"):
        run(FEEDER, fleet__count=2, controller__transport="helics")


def test_an_agents_process_imports_nothing_of_the_grid():
    code = "import sys, controllers.admm.agent.process; print(*sys.modules)"
    loaded = {
        x.split(".")[0] for x in subprocess.check_output([sys.executable, "-c", code], text=True).split()
    }
    assert "controllers" in loaded and not loaded & {"feeders", "cosim", "validation", "opendssdirect", "dss"}
