"""Where we stand in for a part of another library, or call one, we act as it does."""

import os
import random
import subprocess
import sys

import gymnasium as gym
import numpy as np
import optuna
import pytest
import torch
from pytest import approx
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from support import ROOT, make

import dpsgym
from dpsgym_baselines.learned import sac

SMALL = {"copies": 8, "batch_size": 32, "hidden": [8], "validations": 4}


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False, **options
    )


def test_the_sampler_is_told_what_optunas_versions_differ_in(monkeypatch, tmp_path):
    told = []
    sampler = optuna.samplers.TPESampler
    monkeypatch.setattr(optuna.samplers, "TPESampler", lambda **k: told.append(k) or sampler(**k))
    dpsgym.tune("Slab", "pi", trials=2, episodes=1, out=tmp_path)
    assert told[0].items() >= {"multivariate": True, "constant_liar": True}.items()


@pytest.mark.slow
def test_a_resumed_sac_acts_by_its_policy_and_keeps_adams_state(tmp_path, monkeypatch):
    def stop(done, total):
        if done > 0.6 * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("Slab", tmp_path, stop, algo="sac", steps=8000, **SMALL)
    seen = []
    update = sac.CompiledSAC.update

    def noted(model, *arguments):
        update(model, *arguments)
        seen.append((model.replay_buffer.size() * 8, int(model.moments[0])))

    monkeypatch.setattr(sac.CompiledSAC, "update", noted)
    monkeypatch.setattr(gym.spaces.Box, "sample", None)
    dpsgym.train("Slab", tmp_path, algo="sac", steps=8000, **SMALL)
    assert seen[0][0] >= 2000
    assert seen[0][1] > 500


def test_training_keeps_ppos_epsilon_and_leaves_the_process_as_it_was(tmp_path):
    def states():
        generators = (
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            random.getstate(),
            torch.get_rng_state().tolist(),
        )
        return *generators, torch.distributions.Distribution._validate_args

    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        before = states()
        path = dpsgym.train("Slab", tmp_path, algo="ppo", steps=256, **SMALL)
        assert states() == before
    finally:
        torch.distributions.Distribution.set_default_validate_args(True)
    model = PPO.load(path.with_name("checkpoint.zip"))
    assert model.policy.optimizer.defaults["eps"] == 1e-5


def test_the_vec_env_answers_as_monitored_copies_do():
    ours = dpsgym.SB3VecEnv("Slab", 2, scenario="track", duration=0.1)
    theirs = DummyVecEnv([lambda: Monitor(make("Slab", duration=0.1))] * 2)
    answers = []
    for env in (ours, theirs):
        env.seed(5)
        env.reset()
        env.set_options([{"state": {"T": [0.1, 0.9]}}, {}])
        first = env.reset()
        for _ in range(12):
            env.step(np.zeros((2, 1)))
        env.env_method("set_wrapper_attr", "tag", 7, indices=1)
        calls = [("get_episode_rewards",), ("get_episode_lengths",), ("get_total_steps",)]
        calls += [("has_wrapper_attr", "tag"), ("get_wrapper_attr", "observation_names")]
        answers.append([first.tolist(), *(env.env_method(*call) for call in calls)])
    assert np.array(answers[0].pop(1)) == approx(np.array(answers[1].pop(1)), abs=1e-5)
    assert answers[0] == answers[1]


def both(**keywords):
    modes = "vector_entry_point", "sync"
    return [gym.make_vec("dps/Slab-v0", 2, mode, duration=0.04, **keywords) for mode in modes]


def test_a_batch_ignores_an_ended_copys_action_and_refuses_a_float_seed_as_sync_does():
    ends = []
    for env in both():
        env.reset(seed=0)
        for action in (0.0, 0.0, np.nan):
            obs = env.step(np.full((2, 1), action))[0]
        ends.append(obs.tolist())
        with pytest.raises(gym.error.Error, match="integer"):
            env.reset(seed=[0.5, 1.5])
    assert ends[0] == ends[1]


def test_a_batch_collects_frames_as_sync_does():
    counts = []
    for env in both(render_mode="rgb_array_list"):
        env.reset(seed=0)
        env.step(np.zeros((2, 1)))
        counts.append([[len(frames) for frames in env.render()] for _ in range(2)])
    assert counts[0] == counts[1] == [[2, 2], [0, 0]]


def test_a_batch_restarts_from_its_own_profiles():
    env = gym.make_vec("dps/PFR-v0", 3)
    env.reset(seed=0)
    state = env.profiles()
    env.reset(seed=10, options={"state": state})
    assert np.ptp(state.fields["Tr"][:, -1]) > 0.1
    for name, rows in env.profiles().fields.items():
        assert rows == approx(state.fields[name])


def trained(kind, env, path):
    options = {"n_steps": 32, "batch_size": 32} if kind is PPO else {"learning_starts": 16}
    model = kind("MlpPolicy", env, seed=0, **options).learn(32)
    model.save(path / "model")
    return model, kind.load(path / "model")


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


def test_switching_numba_off_gets_a_clear_error():
    code = "import gymnasium as gym; gym.make('dpsgym:dps/Slab-v0')"
    errors = python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}).stderr
    assert "Unset NUMBA_DISABLE_JIT" in errors


def test_a_script_beside_the_clone_gets_the_package_and_a_star_gets_its_names(tmp_path):
    (tmp_path / "dpsgym").symlink_to(ROOT)
    code = "import sys; from dpsgym import *; print(Field.__name__, 'torch' in sys.modules)"
    assert python(code, cwd=tmp_path).stdout == "Field False\n"
