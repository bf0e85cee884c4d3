import errno
import shutil
from pathlib import Path

import pandas as pd
import psutil
import pytest
from distributed import LocalCluster

import cosim
from cosim.outputs import folders
from cosim.studies import job, plan, workers
from cosim.studies.runner import run_grid
from tests.circuits import BASES, LINE, LOAD, SOURCE, write
from validation.report.comparison import hosting_capacity

STUDY = """
[feeder]
source = "feeder/master.dss"
[tariff]
file = "price.csv"
[axes]
controller.name = ["uncontrolled", "cc-admm"]
"fleet.count" = [1, 3]
"""


def write_study(folder):
    write(folder, "0.3\n0.4\n", "shapes/day.csv")
    write(
        folder,
        LINE + "New LoadShape.day npts=2 interval=12 mult=(file=../shapes/day.csv)\n",
        "parts/line.dss",
    )
    write(
        folder,
        SOURCE + "Redirect ../parts/line.dss\n" + LOAD.replace("\n", " daily=day\n") + BASES,
        "feeder/master.dss",
    )
    write(folder, "time,price\n00:00,0.1\n12:00,0.3\n", "price.csv")
    return write(folder, STUDY, "study.toml")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, run_grid(write_study(folder), folder / "out", 2)[0]


def children():
    return [
        x
        for x in psutil.Process().children()
        if x.status() != "zombie" and "cosim.studies.child" in x.cmdline()
    ]


pytestmark = pytest.mark.xdist_group("studies")


def test_each_row_is_its_own_run_and_gives_hosting_capacity(finished):
    folder, table = finished
    keys = {"tariff.file": folder / "price.csv", "fleet.count": 3}
    alone = cosim.run(cosim.load_scenario(folder / "feeder/master.dss", keys)).summary
    assert (list(table["verdict"]), table["objective"][3]) == (
        ["pass", "fail", "pass", "pass"],
        alone.objective,
    )
    assert list(pd.read_csv(folder / "out/hosting_capacity.csv")["ev_count"]) == [1, 3]
    assert all(
        f'href="{x}"' in (folder / "out/report.html").read_text("utf-8") and (folder / "out" / x).is_file()
        for x in table["report"]
    )


def test_hosting_capacity_ends_at_the_first_failure_of_any_seed():
    rows = [
        (x, seed, "fail" if (x, seed) == (0.4, 1) else "pass", int(10 * x), "")
        for x in (0.6, 0.2, 0.4)
        for seed in (0, 1)
    ]
    table = pd.DataFrame(rows, columns=["fleet.share", "fleet.seed", "verdict", "ev_count", "reason"])
    table["existing"] = "fail"
    assert hosting_capacity(table, ["fleet.share", "fleet.seed"]).to_numpy().tolist() == [
        [0.2, 2, "a failure at 0.4", "within limits"]
    ]


@pytest.mark.slow
def test_dask_workers_that_cannot_see_our_files_give_the_same_table(finished, tmp_path):
    study = write_study(tmp_path / "client")
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:

        def take_the_files_away(done, total):
            shutil.rmtree(tmp_path / "client", ignore_errors=True)

        table = run_grid(
            study, tmp_path / "out", scheduler=cluster.scheduler_address, on_progress=take_the_files_away
        )[0]
    pd.testing.assert_frame_equal(table, finished[1])
    resolved = cosim.load_scenario(tmp_path / "out/runs" / table["run"][0] / "scenario.toml")
    assert resolved.feeder.source == str(tmp_path / "out/runs" / table["run"][0] / "feeder.dss")


@pytest.mark.slow
def test_an_interrupt_and_a_killed_worker_lose_no_finished_run(finished, tmp_path):
    def interrupt(done, total):
        if done == 1:
            raise KeyboardInterrupt

    def kill(done, total):
        for worker in children() if done == 2 else ():
            worker.kill()

    study = write_study(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        run_grid(study, tmp_path / "out", 1, on_progress=interrupt)
    assert not children()
    table, reused = run_grid(study, tmp_path / "out", 1, on_progress=kill)
    assert (reused, list(table["verdict"])) == (1, ["pass", "fail", "error", "pass"])
    assert run_grid(study, tmp_path / "out", 1)[1] == 3
    assert (tmp_path / "out/study.csv").read_bytes() == (finished[0] / "out/study.csv").read_bytes()


def test_a_change_to_any_input_marks_a_run_for_repeating(tmp_path):
    def fingerprint():
        return job.Packer().pack(plan.load_study(study).runs[0].scenario).fingerprint

    study = write_study(tmp_path)
    seen = [fingerprint(), fingerprint()]
    for name in ("shapes/day.csv", "parts/line.dss", "price.csv"):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace("0.3", "0.35"))
        seen.append(fingerprint())
    assert len(set(seen)) == 4


def test_a_bad_input_costs_one_row(cli, tmp_path):
    write(tmp_path, '[axes]\n"feeder.source" = ["gone.dss", "builtin:none"]', "s.toml")
    done = cli("study", "s.toml", "--out", "out", "--jobs", 1)
    assert (
        done.exit_code == 1
        and "gone.dss does not exist" in done.stderr
        and "no bundled feeder" in done.stderr
    )
    assert list(pd.read_csv("out/study.csv")["verdict"]) == ["error", "error"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('base = "paper-1"\n[axes]\nfleet.sed = [1]', "Did you mean fleet.seed"),
        ('base = "paper-1"\n[axes]\nfleet.seed = [1, 1]', "twice"),
        ('base = "paper-1"\n[axes]\nseed = [1]', "is no scenario key"),
        ('base = "paper-1"', "axes is required"),
    ],
)
def test_a_bad_study_file_is_refused_before_anything_runs(cli, tmp_path, text, message):
    done = cli("study", write(tmp_path, text, "s.toml"), "--out", "out")
    assert done.exit_code == 2 and message in done.stderr and not (tmp_path / "out").exists()


def test_a_study_takes_no_folder_of_the_users(cli, tmp_path):
    write(tmp_path, "mine", "out/report.html")
    assert cli("study", "paper", "--out", "out").exit_code == 2
    assert (tmp_path / "out/report.html").read_text() == "mine"


def test_a_study_leaves_an_earlier_run_whole(cli, tmp_path, weak_folder):
    shutil.copytree(weak_folder, tmp_path / "out")
    done = cli("study", "paper", "--out", "out")
    assert done.exit_code == 2 and "holds a single run" in done.stderr
    assert folders.read_whole(tmp_path / "out") == folders.read_whole(weak_folder)


def test_the_bundled_studies_need_no_file_of_the_users():
    assert len(plan.load_study("paper").runs) == 6
    assert all(x.scenario.feeder.source.startswith("builtin:") for x in plan.load_study("feeder-swap").runs)


def test_a_study_runs_on_the_inputs_that_it_fingerprinted_and_keeps_its_labels(finished, tmp_path):
    def edit_the_prices(done, total):
        write(tmp_path, "time,price\n00:00,1\n12:00,3\n", "price.csv")

    write_study(tmp_path)
    axes = 'objective = [{ name = "cheap", fleet.count = 3 }]\n"=1+1" = [{ name = "x" }]'
    study = write(tmp_path, STUDY.split("controller.name")[0] + axes, "study.toml")
    table = run_grid(study, tmp_path / "out", 1, on_progress=edit_the_prices, reports=False)[0]
    assert (table["objective"][0], table["objective (axis)"][0]) == (finished[1]["objective"][3], "cheap")
    assert "'=1+1" in pd.read_csv(tmp_path / "out/study.csv") and not list(tmp_path.rglob("*.html"))


@pytest.mark.slow
def test_on_dask_a_crash_costs_one_task_and_workers_are_checked(monkeypatch):
    import os

    said = []
    monkeypatch.setattr(workers, "_WORKER_SECONDS", 1)
    with LocalCluster(n_workers=0, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        with workers.pool_of(1, cluster.scheduler_address, said.append) as pool:
            pool.submit("waiting", int)
            with pytest.raises(cosim.InputError, match="No worker joined"):
                pool.next_outcome()
        assert "has no workers" in said[0]
        cluster.scale(1)
        cluster.wait_for_workers(1)
        with workers.pool_of(1, cluster.scheduler_address, said.append) as pool:
            pool.submit("crash", os.abort)
            pool.submit("good", int)
            assert dict([pool.next_outcome(), pool.next_outcome()]) == {"crash": workers.DIED, "good": 0}
            monkeypatch.setattr(workers, "release", lambda: "0.0.1")
            pool.submit("old", int)
            assert "the client 0.0.1" in pool.next_outcome()[1]


def test_a_folder_that_cannot_be_moved_is_filled_in_place(tmp_path, monkeypatch):
    def as_a_mount_point(path, target):
        if tmp_path / "out" in (path, target):
            raise OSError(errno.EBUSY, "Device or resource busy")
        return rename(path, target)

    rename = Path.rename
    folders.write_whole(tmp_path / "out", {"old.csv": b"1", "figures/a.png": b"2"})
    monkeypatch.setattr(Path, "rename", as_a_mount_point)
    folders.write_whole(tmp_path / "out", {"figures/b.png": b"3"})
    assert folders.read_whole(tmp_path / "out") == {"figures/b.png": b"3"}
    assert sorted(x.name for x in tmp_path.rglob("*")) == ["b.png", "contents.txt", "figures", "out"]


def test_a_carriage_return_in_a_name_survives_the_folder(tmp_path):
    fleet = 'ev_id,arrival,departure,initial_kwh,target_kwh\n"a\rb",2025-01-01 18:00,2025-01-02 06:00,5,9'
    keys = {"fleet.file": write(tmp_path, fleet, "fleet.csv"), "fleet.count": None}
    cosim.run(cosim.load_scenario("builtin:ieee13", keys), "uncontrolled").save(
        tmp_path / "out", report=False
    )
    assert set(cosim.load_result(tmp_path / "out").schedule["ev_id"]) == {"a\rb"}


@pytest.mark.parametrize(
    "words",
    [
        ("deep.toml",),
        ("dotted.toml",),
        ("street", "--set", "fleet.share=1e308"),
        ("street", "--set", "load.scale=1e308"),
    ],
)
def test_absurd_scenarios_are_refused_with_the_limit(cli, tmp_path, words):
    write(tmp_path, "a = " + "[" * 2000 + "]" * 2000, "deep.toml")
    write(tmp_path, "a." * 2000 + "b = 1", "dotted.toml")
    done = cli("run", *words)
    assert done.exit_code == 2 and "limit" in done.stderr
