"""Results survive agents that misbehave and workers that die, however the work is split."""

import json
from pathlib import Path

import pytest
from distributed import LocalCluster

import dpsgym
from tests.helpers.episodes import make
from tests.helpers.paths import ROOT

AGENTS = f"{ROOT}/tests/helpers/own_agents.py"
SHORT = {"duration": 0.2, "episodes": 25}


def test_each_misbehaving_agent_gets_a_failed_row_and_the_rest_complete(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["Raises", "NotANumber", "Hangs", "Crashes", "KilledOnce", "Still"]
    results = dpsgym.evaluate(
        "Slab", [f"{AGENTS}:{name}" for name in names], episodes=2, jobs=2, timeout=8
    )
    for result, reason in zip(
        results, ["KeyError", "must be finite", "hung", "died"], strict=False
    ):
        assert reason in result.error
    assert Path("killed").exists()
    assert results[4].ism == results[5].ism > 0


@pytest.fixture(scope="module")
def address():
    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster.scheduler_address


def test_the_isms_do_not_depend_on_how_the_work_is_split(address):
    agents = ["pi", f"{AGENTS}:Remembers"]
    ways = [{}, {"jobs": 2}, {"cluster": address}]
    isms = [
        [r.column("ism").tolist() for r in dpsgym.evaluate("Slab", agents, **SHORT, **way)]
        for way in ways
    ]
    assert isms[0] == isms[1] == isms[2]


@pytest.mark.slow
def test_leaderboard_tune_and_train_run_on_a_cluster(address, cli):
    on_cluster = ("Slab", "--cluster", address)
    assert cli("leaderboard", *on_cluster, "--agent", "pi", "--scenario", "paper")[0] == 0
    assert dpsgym.Result.load("leaderboards/results/Slab/paper/pi.json").ism > 0
    brief = "--trials", 2, "--episodes", 1, "--set", "duration=0.2"
    assert cli("tune", *on_cluster, "--agent", "pi", *brief)[0] == 0
    assert len(json.loads(Path("runs/Slab-operate-pi.json").read_text())["trials"]) == 2
    small = "copies=8", "batch_size=32", "hidden=[8]", "validations=4"
    assert cli("train", *on_cluster, "--algo", "ppo", "--steps", 512, "--setting", *small)[0] == 0
    assert dpsgym.Policy.load("runs/Slab-operate-ppo-0/policy.npz").about["steps"] >= 500


def test_workers_need_agents_by_name():
    with pytest.raises(ValueError, match="by a string"):
        dpsgym.evaluate("Slab", dpsgym.make_agent("hold", make("Slab", "operate")), jobs=1)


def test_an_edited_file_is_read_again(tmp_path):
    path = tmp_path / "mine.py"
    isms = []
    for level in ("0.0", "0.5"):
        path.write_text(Path(AGENTS).read_text().replace("level=0.0", f"level={level}"))
        isms.append(dpsgym.evaluate("Slab", f"{path}:Still", scenario="paper")[0].ism)
    assert isms[0] == pytest.approx(2.0)
    assert isms[1] < 1
