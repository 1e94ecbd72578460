"""A model of Stable-Baselines3 acts the same as an agent and as a policy file."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from pytest import approx
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import dpsgym
from dpsgym_baselines.learned.algorithms import export, make_model
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.training import settings_for
from tests.helpers.episodes import make
from tests.helpers.runs import BRIEF


def trained(kind, env, path):
    options = {"n_steps": 32, "batch_size": 32} if kind is PPO else {"learning_starts": 16}
    model = kind("MlpPolicy", env, seed=0, **options).learn(32)
    model.save(path / "model")
    return model, kind.load(path / "model")


@pytest.mark.parametrize(
    ("algo", "scenario", "options"),
    [
        *((algo, scenario, {}) for algo in BRIEF for scenario in ("track", "operate")),
        ("ppo", "track", {"policy_kwargs": {"net_arch": [64, 64]}}),
        ("ppo", "operate", {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
        ("sac", "track", {"use_sde": True}),
        ("sac", "operate", {"use_sde": True, "policy_kwargs": {"clip_mean": 0.01}}),
    ],
)
def test_the_numpy_policy_acts_as_sb3_does(algo, scenario, options, tmp_path):
    changes = {"options": options, "updates": "library"} if options else {}
    settings = settings_for("BleachingMIMO", algo=algo, scenario=scenario, copies=64, **changes)
    env = Features(settings)
    model = make_model(settings, env, None).learn(2500)
    export(model, env).save(tmp_path / "policy.npz")
    single = make("BleachingMIMO", scenario=scenario)
    history = env.scaler.history()
    agent = dpsgym.make_agent(tmp_path / "policy.npz", single)
    (obs, _) = single.reset(seed=0)
    history.restart(obs[None])
    for _ in range(20):
        expected, _ = model.predict(env.scaler(history.features()[0]), deterministic=True)
        if settings.increment:
            expected = np.clip(obs[env.problem.sensors.parts.inputs] + 0.7 * expected, -1, 1)
        assert agent.act(obs) == approx(expected, abs=1e-5)
        obs = single.step(expected)[0]
        history.push(obs)


def test_a_network_that_a_file_cannot_hold_is_refused():
    options = {"policy_kwargs": {"activation_fn": torch.nn.ELU}}
    settings = settings_for("Slab", algo="ppo", copies=64, options=options)
    env = Features(settings)
    with pytest.raises(ValueError, match="ReLU or Tanh"):
        export(make_model(settings, env, None), env)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env,
        VecNormalize,
        lambda env: VecFrameStack(VecNormalize(env), 3),
        lambda env: VecNormalize(VecFrameStack(env, 3)),
    ],
)
def test_an_sb3_model_acts_as_it_does_through_its_wrappers(wrap):
    env = wrap(dpsgym.SB3VecEnv("Slab", 1, scenario="track"))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1).learn(64)
    agent = dpsgym.from_sb3(model)
    single = make("Slab")
    if agent.normaliser:
        agent.normaliser.training = False
    env.seed(3)
    seen = env.reset()
    (obs, _) = single.reset(seed=3)
    for _ in range(5):
        expected = model.predict(seen, deterministic=True)[0]
        assert agent.act(obs) == approx(expected[0], rel=1e-4)
        seen = env.step(expected)[0]
        obs = single.step(expected[0])[0]


def test_a_loaded_sb3_model_tells_what_it_lacks_and_knows_its_plant(tmp_path):
    env = VecFrameStack(VecNormalize(dpsgym.SB3VecEnv("HeatExchanger", 2, scenario="track")), 2)
    PPO("MlpPolicy", env, n_steps=32, n_epochs=1).learn(64).save(tmp_path / "model")
    model = PPO.load(tmp_path / "model")
    single = make("HeatExchanger")
    with pytest.raises(ValueError, match="trained with a VecNormalize"):
        dpsgym.from_sb3(model)
    with pytest.raises(ValueError, match="VecFrameStack"):
        dpsgym.run_episode(single, dpsgym.from_sb3(model, env.venv))
    agent = dpsgym.from_sb3(model, env.venv, frames=2)
    assert dpsgym.run_episode(single, agent).metrics.ism > 0
    assert make("String").observation_space == single.observation_space
    with pytest.raises(ValueError, match="another plant"):
        dpsgym.evaluate("String", agent)


@pytest.mark.parametrize("kind", [PPO, SAC])
@pytest.mark.parametrize("norm_obs", [True, False])
def test_a_loaded_model_that_may_have_been_normalised_must_be_told(kind, norm_obs, tmp_path):
    env = VecNormalize(dpsgym.SB3VecEnv("Slab", 1), norm_obs=norm_obs)
    live, loaded = trained(kind, env, tmp_path)
    obs = make("Slab", "operate").reset(seed=0)[0]
    with pytest.raises(ValueError, match="vec_normalize=False"):
        dpsgym.from_sb3(loaded)
    assert dpsgym.from_sb3(loaded, norm_obs and env).act(obs) == dpsgym.from_sb3(live).act(obs)


def test_a_model_that_was_trained_under_rescaled_actions_gives_the_same_inputs(tmp_path):
    wrapped = gym.wrappers.RescaleAction(make("Slab"), np.float32(0), np.float32(10))
    live, loaded = trained(PPO, wrapped, tmp_path)
    obs = wrapped.reset(seed=0)[0]
    expected = wrapped.step(live.predict(obs, deterministic=True)[0])[4]["inputs"]
    for model in (live, loaded):
        episode = dpsgym.run_episode(make("Slab"), dpsgym.from_sb3(model))
        assert episode.inputs[1] == approx(expected, abs=1e-6)
        with pytest.raises(ValueError, match="another plant"):
            dpsgym.run_episode(make("String"), dpsgym.from_sb3(model))


def test_a_model_that_was_tuned_further_belongs_to_its_last_sample_time(tmp_path):
    model, _ = trained(PPO, make("Slab"), tmp_path)
    later = make("Slab", sample_time=0.04)
    model.set_env(later)
    model.learn(32).save(tmp_path / "again")
    with pytest.raises(ValueError, match="trained_on"):
        dpsgym.from_sb3(loaded := PPO.load(tmp_path / "again"))
    for agent in (dpsgym.from_sb3(model), dpsgym.from_sb3(loaded, trained_on=later)):
        assert dpsgym.run_episode(later, agent).metrics.ism > 0
        with pytest.raises(ValueError, match="another sample time"):
            dpsgym.run_episode(make("Slab"), agent)
