"""A leaderboard runs what is missing, and never replaces a result by a lesser one."""

import csv
import dataclasses
import json
from pathlib import Path

import pytest

import dpsgym
from dpsgym.experiments import folders
from tests.helpers.paths import ROOT
from tests.helpers.published import load

SMALL = {
    "envs": ["Slab"],
    "scenarios": ["operate"],
    "agents": ["hold", "pi"],
    "episodes": 3,
    "jobs": None,
}


def test_a_run_does_only_what_is_missing_or_stale_and_names_damage(tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    def ran(**changes):
        outcome = dpsgym.leaderboard(tmp_path, **SMALL | changes)
        return [result.agent for result in outcome.ran], outcome

    with pytest.raises(KeyboardInterrupt):
        ran(progress=interrupt)
    assert ran()[0] == ["pi"]
    assert ran()[0] == []
    path = tmp_path / "results/Slab/operate/pi.json"
    for fingerprint in ("env_fingerprint", "agent_fingerprint"):
        dataclasses.replace(dpsgym.Result.load(path), **{fingerprint: "old"}).save(path)
        assert "stale" in ran(agents=[])[1].notes[0]
        assert ran()[0] == ["pi"]
    path.write_text(path.read_text()[:300])
    agents, outcome = ran()
    assert (agents, [result.agent for result in outcome.results]) == ([], ["hold"])
    assert str(path) in outcome.notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 4}, "Upgrade"),
        ({"format": None}, "no format"),
        ({"seeds": [1]}, "damaged"),
        ({"runs": 3}, "damaged"),
    ],
)
def test_a_newer_or_damaged_result_file_is_named(change, message, tmp_path):
    (tmp_path / "r.json").write_text(json.dumps(load("Slab", "operate", "pi").as_json() | change))
    with pytest.raises(ValueError, match=f"r.json.*{message}"):
        dpsgym.Result.load(tmp_path / "r.json")


def test_a_submitted_result_is_placed_verified_and_caught_if_altered(cli):
    agent = f"{ROOT}/examples/own_agent.py:Integrator"
    request = "--scenario", "operate", "--episodes", 5, "--save", "board", "--json"
    status, out, _ = cli("evaluate", "CounterFlowPFR", "--agent", agent, *request)
    rows = {row["agent"]: row for row in json.loads(out)["rows"]}
    assert (status, rows["Integrator"]["published"], rows["Integrator"]["operations"]) == (
        0,
        False,
        None,
    )
    assert rows["nmpc"]["ism"] == pytest.approx(
        load("CounterFlowPFR", "operate", "nmpc").column("ism")[0, :5].mean()
    )
    path = Path("board/results/CounterFlowPFR/operate/Integrator.json")
    with pytest.raises(ValueError, match="name it with --agent"):
        dpsgym.verify(path)
    assert dpsgym.verify(path, agent=agent, jobs=None).holds
    outcome = dpsgym.leaderboard("board", envs=["Slab"], scenarios=["shift"], agents=[], episodes=5)
    assert [r.agent for r in outcome.results] == ["Integrator"]
    with Path("board/results.csv").open(newline="") as file:
        listed = {(r["plant"], r["scenario"], r["agent"]): r for r in csv.DictReader(file)}
    assert listed["CounterFlowPFR", "operate", "Integrator"]["published"] == "False"
    assert float(listed["CounterFlowPFR", "operate", "nmpc"]["ism"]) == rows["nmpc"]["ism"]
    assert listed["Slab", "shift", "sac"]["episodes"] == "5"
    content = json.loads(path.read_text())
    content["runs"][0]["ism"][3] *= 0.99
    path.write_text(json.dumps(content))
    assert not dpsgym.verify(path, agent=agent, jobs=None).holds


def test_no_result_is_replaced_by_a_lesser_one(tmp_path):
    whole = load("Slab", "operate", "pi")
    path = folders.submit(tmp_path, whole)
    with pytest.raises(ValueError, match="is kept"):
        folders.submit(tmp_path, dataclasses.replace(whole, runs=[], error="broken"))
    with pytest.raises(ValueError, match="would be lost"):
        dpsgym.leaderboard(tmp_path, **SMALL)
    assert dpsgym.Result.load(path) == whole


def test_published_rows_are_not_shown_beside_more_episodes_than_they_have(tmp_path):
    outcome = dpsgym.leaderboard(tmp_path, **SMALL | {"agents": ["hold"], "episodes": 51})
    assert (len(outcome.results), outcome.published) == (1, [])


def test_baselines_are_scored_on_the_very_episodes_of_the_learning_curves(tmp_path):
    request = SMALL | {"scenarios": ["shift"], "agents": ["sac", "pid"], "episodes": 2}
    outcome = dpsgym.leaderboard(tmp_path, **request)
    level = dpsgym.Result.load(tmp_path / "results/Slab/operate/validation/pid.json")
    (sac,) = (result for result in outcome.results if result.agent == "sac")
    again = dpsgym.evaluate("Slab", "sac", scenario="operate", seeds="validation", episodes=32)[0]
    assert (level.seeds, level.scenario) == (again.seeds, "operate")
    kept = [min(loss for _, loss in curve) for curve in sac.curves]
    assert again.column("loss").mean(axis=1) == pytest.approx(kept, rel=2e-3)
    assert dpsgym.leaderboard(tmp_path, **request).ran == []
