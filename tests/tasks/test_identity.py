"""A fingerprint identifies a task, and versions of a task stand side by side."""

import copy
import dataclasses
import json

import gymnasium as gym
import pytest

import dpsgym
from dpsgym.agents.applicability import unsupported_reason
from dpsgym.agents.finding import find_agent
from dpsgym.agents.presets import PresetLibrary
from dpsgym.experiments.environments import setup_of
from dpsgym.plants import registry
from dpsgym.tasks import identity
from tests.helpers.episodes import make
from tests.helpers.paths import ROOT

SLAB = dpsgym.find_benchmark("Slab")
SMALL = {"scenarios": ["track"], "episodes": 2, "jobs": None}


def fingerprint(env=SLAB, **keywords):
    return identity.fingerprint(setup_of(env, {"scenario": "track", **keywords}))


def test_a_task_is_plain_versioned_json_without_defaults():
    task = dpsgym.describe_task(make("Slab"))
    assert json.loads(json.dumps(task, allow_nan=False)) == task
    assert task == dpsgym.describe_task("Slab", scenario="track")
    assert task["format"] == 2
    assert task["scenario"].keys() == {"duration", "start", "random_setpoints"}
    assert task["plant"]["boundary"] == ["T_x(0) = 0", "T(1) = u"]


def test_a_task_is_the_same_however_it_is_spelt():
    assert fingerprint() == fingerprint(noise=0, refine=1, parameters={"alpha": 1}, move_penalty=0)
    assert fingerprint() == fingerprint(dataclasses.replace(SLAB, about="Other words."))


def test_each_change_to_a_task_gives_another_fingerprint():
    changes = [
        {"noise": 0.01},
        {"refine": 2},
        {"move_penalty": 0.1},
        {"duration": 1},
        {"sample_time": 0.01},
        {"sensors": {"T": [0.0, 0.50000001]}},
        {"parameters": {"alpha": 1.1}},
        {"mismatch": {"alpha": 1.1}},
        {"weights": {"T_back": 2}},
        {"zones": {"T_back": 0.1}},
        {"forecast": {"source": 0.2}},
        {"forecast": {"source": {"time": 0.2, "error": 0.1}}},
        {"env": "Bleaching", "scenario": "economise"},
        {"env": "Bleaching", "scenario": "economise", "prices": {"chemical": 2}},
        {"env": dataclasses.replace(SLAB, output_ranges={"T_back": (-50, 50)})},
    ]
    assert len({fingerprint(**change) for change in [{}, *changes]}) == 1 + len(changes)


DESCRIBED_BY_THEIR_EFFECTS = "keywords", "weights", "zones", "prices", "forecast", "worn"


@pytest.mark.parametrize(
    "name",
    [
        entry.name
        for entry in dataclasses.fields(dpsgym.Scenario)
        if entry.name
        not in ("start", "about", "borrows", "floor_error", *DESCRIBED_BY_THEIR_EFFECTS)
    ],
)
def test_every_field_of_a_scenario_is_part_of_the_task(name):
    paper = SLAB.experiments["paper"]
    other = copy.copy(paper)
    object.__setattr__(other, name, 123.0)
    assert identity._scenario(other) != identity._scenario(paper)


@pytest.fixture
def later(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    env_id = dpsgym.register(dataclasses.replace(SLAB, version=1, setpoints={"T_back": (0, 1)}))
    yield env_id
    del gym.registry[env_id]


def test_a_later_version_stands_beside_the_first(later, tmp_path):
    assert (later, dpsgym.find_benchmark("Slab")) == ("dps/Slab-v1", SLAB)
    outcome = dpsgym.leaderboard(tmp_path, envs=["dps/Slab-v0", later], agents=["pi"], **SMALL)
    assert {r.env for r in outcome.results} == {"Slab", "Slab-v1"}
    presets = [find_agent("pi").presets(setup_of(env, {}).problem) for env in ("Slab", later)]
    assert [*map(bool, presets)] == [True, False]
    assert {path.name for path in (tmp_path / "results").glob("[!.]*")} == {"Slab", "Slab-v1"}
    assert "no policy is shipped" in unsupported_reason("ppo", gym.make(later).unwrapped.problem)
    policy = ROOT / "tests/release/f72eb27/files/policy.npz"
    with pytest.raises(ValueError, match="trained for the environment dps/Slab-v0"):
        dpsgym.make_agent(policy, gym.make(later))
    with pytest.raises(ValueError, match="built-in plant"):
        dpsgym.register(SLAB)


def test_presets_are_kept_apart_by_version(later, tmp_path):
    (tmp_path / "presets.json").write_text("{}")
    problems = [setup_of(env, {}).problem for env in ("Slab", later)]
    for gain, problem in enumerate(problems):
        PresetLibrary(tmp_path / "presets.json").store("pi", problem, {"settings": {"gain": gain}})
    library = PresetLibrary(tmp_path / "presets.json")
    assert [library.find("pi", problem)["settings"]["gain"] for problem in problems] == [0, 1]
