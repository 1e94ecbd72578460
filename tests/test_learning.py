import dataclasses
import importlib.util
import json
import runpy
import sys

import numpy as np
import pytest
from pytest import approx
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize
from support import ROOT, make

import dpsgym
from dpsgym.agents import policy as policy_file
from dpsgym.agents.history import History
from dpsgym_baselines.learned.algorithms import export, make_model
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.shipped import FOLDER

BRIEF = {"ppo": {"steps": 40_000, "copies": 64}, "sac": {"steps": 12_000, "copies": 32}}
SHIPPED = FOLDER / "Slab-track-ppo-0.npz"


@pytest.mark.parametrize("algo", BRIEF)
def test_brief_training_improves_the_policy_and_survives_an_interruption(algo, tmp_path):
    def interrupt(done, total):
        if done > 0.6 * total:
            raise KeyboardInterrupt

    settings, seen = {"algo": algo, "validations": 4, "validation_episodes": 8, **BRIEF[algo]}, []
    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("Slab", tmp_path, interrupt, **settings)
    path = dpsgym.train("Slab", tmp_path, lambda done, _: seen.append(done), **settings)
    assert seen[0] > 0.45 * settings["steps"]
    about = dpsgym.Policy.load(path).about
    assert (
        about["validation_ism"]
        == min(ism for _, ism in about["curve"])
        < 0.6 * about["curve"][0][1]
    )
    (result,) = dpsgym.evaluate("Slab", str(path), seeds="validation", episodes=8)
    assert result.ism == approx(about["validation_ism"], rel=1e-3)
    assert {"curve.png", "settings.json", "tensorboard"} <= {
        file.name for file in path.parent.iterdir()
    }
    with pytest.raises(ValueError, match=r"other settings \(learning_rate\)"):
        dpsgym.train("Slab", tmp_path, learning_rate=0.1, **settings)


@pytest.mark.parametrize("algo", BRIEF)
def test_the_numpy_policy_acts_as_sb3_does(algo, tmp_path):
    settings = dpsgym.TrainingSettings("BleachingMIMO", algo, copies=64)
    env = Features(settings)
    model = make_model(settings, env, None).learn(3000)
    export(model, env, settings).save(tmp_path / "policy.npz")
    single, history = make("BleachingMIMO"), History(settings.lags, len(env.problem.sensors.names))
    agent, (obs, _) = dpsgym.make_agent(tmp_path / "policy.npz", single), single.reset(seed=0)
    history.restart(obs[None])
    for _ in range(20):
        features = (history.features()[0] - env.offset) * env.gain
        expected, _ = model.predict(features, deterministic=True)
        assert agent.act(obs) == approx(expected, abs=1e-5)
        obs = single.step(expected)[0]
        history.push(obs)


def test_a_history_holds_the_change_over_each_lag():
    history = History([1, 3], 1)
    history.restart(np.array([[10.0]]))
    for value in (11, 13, 17, 25):
        history.push(np.array([value]))
    assert history.features().tolist() == [[25, 17 - 25, 11 - 25]]


def test_an_sb3_model_becomes_an_agent_with_or_without_normalising():
    obs = make("Slab").reset(seed=0)[0]
    for wrap in (VecNormalize, lambda env: env):
        env = wrap(dpsgym.SB3VecEnv("Slab", 8))
        model = PPO("MlpPolicy", env, n_steps=8, n_epochs=1).learn(64)
        seen = env.normalize_obs(obs) if wrap is VecNormalize else obs
        assert dpsgym.from_sb3(model).act(obs) == model.predict(seen, deterministic=True)[0]


def test_the_sb3_example_runs(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["train_sb3.py", "2000"])
    runpy.run_path(str(ROOT / "examples/train_sb3.py"))
    isms = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert len(isms) == 4
    assert np.isfinite(isms).all()


def test_all_policies_are_shipped_and_small():
    paths = list(FOLDER.glob("*.npz"))
    assert len(paths) == 12 * 2 * 2 * 3
    assert sum(path.stat().st_size for path in paths) < 10e6
    for path in paths:
        about = dpsgym.Policy.load(path).about
        assert about["steps"] == about["curve"][-1][0] >= about["settings"]["steps"]


def test_the_default_seed_is_the_best_in_validation():
    env = make("PFR", scenario="robust")
    scores = [
        dpsgym.make_agent("sac", env, seed=seed).policy.about["validation_ism"] for seed in range(3)
    ]
    about = dpsgym.make_agent("sac", env).policy.about
    assert (about["validation_ism"], about["trained_for"]["scenario"]) == (min(scores), "robust")


def test_a_policy_for_something_else_is_refused():
    with pytest.raises(ValueError, match="trained for the plant Slab, not PFR"):
        dpsgym.make_agent(SHIPPED, make("PFR"))
    with pytest.raises(ValueError, match="trained for the sensor layout"):
        dpsgym.make_agent(SHIPPED, make("Slab", sensors={"T": [0.0, 0.6]}))


def test_a_damaged_or_newer_policy_is_refused(tmp_path, monkeypatch):
    path, policy = tmp_path / "policy.npz", dpsgym.Policy.load(SHIPPED)
    for content in (SHIPPED.read_bytes()[:5000], b"", json.dumps({}).encode()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            dpsgym.Policy.load(path)
    dataclasses.replace(policy, layers=policy.layers[:-1]).save(path)
    with pytest.raises(ValueError, match="damaged"):
        dpsgym.Policy.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(policy_file, "FORMAT", 2)
        policy.save(path)
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        dpsgym.Policy.load(path)


def test_a_missing_extra_gets_the_install_command(monkeypatch, cli):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    status, _, errors = cli("train", "Slab")
    assert (status, 'pip install ".[rl]"' in errors) == (2, True)
