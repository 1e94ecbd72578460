"""One function resolves an agent's settings, and each value says where it came from."""

import json

import gymnasium as gym
import pytest

import dpsgym
from dpsgym.agents.finding import find_agent, structural_misfit
from dpsgym.agents.settings import resolve_settings
from dpsgym_baselines.autotuning import cached
from dpsgym_baselines.autotuning.candidates import Candidates
from dpsgym_baselines.baseline import Baseline
from dpsgym_baselines.feedback.pid import PID
from tests.helpers.hot_water_pipe import pipe

MODEL_BASED = [name for name in dpsgym.agent_names() if issubclass(find_agent(name), Baseline)]


@pytest.mark.autotuned
def test_each_of_the_four_sources_is_named_beside_its_value(tmp_path):
    preset = tmp_path / "preset.json"
    preset.write_text(json.dumps({"settings": {"anti_windup": False, "lead": 0.1}}))
    settings = dpsgym.make_agent("pi", gym.make(pipe()), str(preset), lead=0.2).settings
    found = {name: (settings.values[name], settings.sources[name]) for name in settings.names()}
    assert found["lead"] == (0.2, "user")
    assert found["anti_windup"] == (False, "preset")
    assert found["integral_scale"][0] < 1
    assert found["integral_scale"][1] == "autotuning"
    assert found["bias"] == ("steady", "rule")
    assert settings.preview.sources == {"lead": "user"}


@pytest.mark.parametrize("agent", MODEL_BASED)
def test_an_agent_has_the_very_settings_that_were_resolved(agent):
    envs = (gym.make(f"dps/{name}-v0") for name in dpsgym.PLANTS)
    env = next(env for env in envs if not structural_misfit(agent, env.unwrapped.problem))
    resolved = resolve_settings(agent, env.unwrapped.problem)
    settings = dpsgym.make_agent(agent, env).settings
    assert (settings.values, settings.sources) == (resolved.values, resolved.sources)
    assert list(settings.sources) == settings.names()


def test_a_feedback_law_shows_the_back_off_that_it_uses():
    env = gym.make("dps/HotWaterPipe-v0", scenario="economise")
    settings = dpsgym.make_agent("pi", env, back_off=0.3).settings
    assert (settings.back_off, settings.sources["back_off"]) == (0.3, "user")


def test_a_stated_gain_overrides_the_presets_factors_and_none_asks_for_the_rule():
    env = gym.make("dps/HotWaterPipe-v0")
    assert dpsgym.make_agent("pid", env).settings.sources["gain_scale"] == "preset"
    assert dpsgym.make_agent("pid", env, gain=0.4).settings.sources["gain_scale"] == "rule"
    unset = dpsgym.make_agent("pid", env, gain_scale=None).settings
    assert (unset.gain_scale, unset.sources["gain_scale"]) == (1.0, "rule")


def test_a_constructor_runs_no_tuning_and_takes_no_preset(monkeypatch):
    monkeypatch.setattr(cached, "autotune", None)
    agent = PID(gym.make("dps/HotWaterPipe-v0").unwrapped.problem, lead_scale=0.5)
    beyond_rule = {name for name, source in agent.settings.sources.items() if source != "rule"}
    assert (agent.settings.gain_scale, beyond_rule) == (1.0, {"lead_scale"})


def test_a_subclass_with_a_constructor_of_its_own_gets_only_what_it_takes():
    class Gentle(PID):
        def __init__(self, problem, factor=0.5):
            super().__init__(problem, gain_scale=factor)

    assert dpsgym.make_agent(Gentle, gym.make(pipe())).settings.gain_scale == 0.5


@pytest.mark.autotuned
def test_a_subclass_with_candidates_of_its_own_is_tuned_among_those():
    class Choosy(PID):
        @classmethod
        def candidates(cls, problem):
            return Candidates([{"gain_scale": 40.0}, {"gain_scale": 0.9}])

    settings = dpsgym.make_agent(Choosy, gym.make("dps/Slab-v0"), "default").settings
    assert (settings.gain_scale, settings.sources["gain_scale"]) == (0.9, "autotuning")
