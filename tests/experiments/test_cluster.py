"""A run survives a local Dask cluster that loses its parts, and leaves the cluster clean."""

import json
import time
from pathlib import Path

import psutil
import pytest
from distributed import LocalCluster

import dpsgym
from tests.helpers.paths import ROOT

SOURCE = (ROOT / "tests/helpers/own_agents.py").read_text()
BOARD = {"envs": ["Slab"], "scenarios": ["track"], "episodes": 20}


def start(workers=1):
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )


@pytest.fixture(autouse=True)
def agents(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(SOURCE)


def once(at, action):
    def progress(done, _):
        if done == at:
            action()

    return progress


def scores(board):
    return {result.agent: result.column("ism").tolist() for result in board.results}


@pytest.mark.slow
def test_losing_a_worker_or_the_scheduler_records_nothing_false():
    request = BOARD | {"agents": ["hold", "mine.py:Slow", "pi"]}
    expected = scores(dpsgym.leaderboard("serial", jobs=None, **request))
    with start() as cluster:
        address = cluster.scheduler_address
        kill = once(2, lambda: psutil.Process(cluster.workers[0].pid).kill())
        board = dpsgym.leaderboard("a", cluster=address, progress=kill, **request)
        assert scores(board) == expected
        with pytest.raises(ConnectionError, match="Nothing was recorded"):
            dpsgym.leaderboard("b", cluster=address, progress=once(2, cluster.close), **request)
    saved = [dpsgym.Result.load(path) for path in Path("b").glob("results/*/*/*.json")]
    assert len(saved) < 3
    assert all(result.column("ism").tolist() == expected[result.agent] for result in saved)
    assert scores(dpsgym.leaderboard("b", jobs=None, **request)) == expected


def test_a_search_keeps_no_trial_that_the_cluster_lost():
    with start() as cluster:
        stop = once(1, cluster.close)
        address = cluster.scheduler_address
        with pytest.raises(ConnectionError):
            dpsgym.tune("Slab", "pi", trials=4, episodes=1, cluster=address, progress=stop)
    (trial,) = json.loads(Path("runs/Slab-operate-pi.json").read_text())["trials"]
    assert trial["loss"] > 0


def test_a_cluster_with_no_workers_is_named():
    with start(0) as cluster, pytest.raises(ConnectionError, match="no worker"):
        dpsgym.evaluate("Slab", "pi", cluster=cluster.scheduler_address, timeout=3)


def interrupt():
    while not Path("pid").exists():
        time.sleep(0.05)
    raise KeyboardInterrupt


def test_each_run_has_its_own_folder_and_code_and_ends_with_its_jobs(tmp_path, monkeypatch):
    with start() as cluster:
        (tmp_path / "later").mkdir()
        monkeypatch.chdir(tmp_path / "later")
        request = {"scenario": "paper", "cluster": cluster.scheduler_address}
        isms = []
        for level in ("0.0", "0.25"):
            Path("later_module.py").write_text(SOURCE.replace("level=0.0", f"level={level}"))
            isms += [dpsgym.evaluate("Slab", "later_module:Still", **request)[0].ism]
        assert isms[0] > 1.5 * isms[1]
        agents = ["hold", "later_module:Hangs"]
        with pytest.raises(KeyboardInterrupt):
            dpsgym.evaluate("Slab", agents, progress=once(1, interrupt), **request)
        assert not psutil.pid_exists(int(Path("pid").read_text()))
