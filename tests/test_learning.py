import collections
import dataclasses
import importlib.util
import json

import numpy as np
import pytest
import torch
from pytest import approx
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from support import make

import dpsgym
from dpsgym.agents import policy as policy_file
from dpsgym.agents.history import FeatureHistory
from dpsgym_baselines.learned.algorithms import export, make_model
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.shipped import FOLDER
from dpsgym_baselines.learned.training import settings_for

BRIEF = {"ppo": {"steps": 40_000, "copies": 64}, "sac": {"steps": 12_000, "copies": 32}}
SHIPPED = FOLDER / "Slab-track-ppo-0.npz"


@pytest.mark.parametrize("algo", BRIEF)
def test_brief_training_improves_the_policy_and_survives_an_interruption(algo, tmp_path):
    settings = {"algo": algo, "validations": 4, "validation_episodes": 8, **BRIEF[algo]}
    seen = []
    settings["scenario"] = "track"
    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("Slab", tmp_path, interrupting(0.6), **settings)
    path = dpsgym.train("Slab", tmp_path, lambda done, _: seen.append(done), **settings)
    assert seen[0] > 0.45 * settings["steps"]
    about = dpsgym.Policy.load(path).about
    losses = [loss for _, loss in about["curve"]]
    assert about["validation_loss"] == min(losses) < 0.6 * losses[0]
    (result,) = dpsgym.evaluate("Slab", str(path), scenario="track", seeds="validation", episodes=8)
    assert result.ism == approx(about["validation_ism"], rel=1e-3)
    assert {"curve.png", "settings.json", "tensorboard"} <= {
        file.name for file in path.parent.iterdir()
    }
    with pytest.raises(ValueError, match=r"other settings \(learning_rate\)"):
        dpsgym.train("Slab", tmp_path, learning_rate=0.1, **settings)


@pytest.mark.parametrize("algo", BRIEF)
def test_the_plain_method_is_only_for_setpoints_that_jump(algo):
    scenarios = "track", "robust", "operate", "economise"
    usual = [settings_for("SolarField", algo=algo, scenario=name) for name in scenarios]
    assert [settings.method for settings in usual] == ["plain", "plain", "memory", "memory"]
    assert usual[-1].previews  # or it would not see the forecast


def interrupting(share):
    def interrupt(done, total):
        if done > share * total:
            raise KeyboardInterrupt

    return interrupt


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 150_000), ("sac", 30_000)])
@pytest.mark.slow
def test_the_memory_method_learns_to_use_the_preview_across_an_interruption(algo, steps, tmp_path):
    task = {"scenario": "operate", "seeds": "validation", "episodes": 8}
    settings = {"scenario": "operate", "algo": algo, "steps": steps, "validation_episodes": 8}
    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("HeatExchanger", tmp_path, interrupting(0.4), **settings)
    path = dpsgym.train("HeatExchanger", tmp_path, **settings)
    learned, pid = dpsgym.evaluate("HeatExchanger", [str(path), "pid"], **task)
    assert learned.loss == approx(dpsgym.Policy.load(path).validation_loss, rel=1e-3)
    assert learned.loss < pid.loss


def test_sac_learns_on_after_two_interruptions(tmp_path):
    settings = {
        "algo": "sac",
        "scenario": "track",
        "steps": 12_000,
        "copies": 200,
        "validations": 3,
    }
    for share in (0.4, 0.7):
        with pytest.raises(KeyboardInterrupt):
            dpsgym.train("Slab", tmp_path, interrupting(share), **settings)
    path = dpsgym.train("Slab", tmp_path, **settings)
    # Each third fills the buffer in 10 of its 20 steps. A resumed one also learns on the tenth.
    assert SAC.load(path.with_name("checkpoint.zip"))._n_updates == 10 + 11 + 11


def test_a_second_run_in_the_same_folder_is_refused(tmp_path):
    settings = {"algo": "imitation", "teacher": "pi", "steps": 200, "validations": 1}

    def second(done, total):
        if done == 5:
            with pytest.raises(ValueError, match="Another command is training"):
                dpsgym.train("Slab", tmp_path, **settings)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("Slab", tmp_path, second, **settings)
    assert dpsgym.train("Slab", tmp_path, **settings).exists()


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
    settings = settings_for("Slab", copies=64, options=options)
    env = Features(settings)
    with pytest.raises(ValueError, match="ReLU or Tanh"):
        export(make_model(settings, env, None), env)


def test_a_history_holds_the_change_over_each_lag():
    history = FeatureHistory({"lags": [1, 3]}, ["T"])
    history.restart(np.array([[10.0]]))
    for value in (11, 13, 17, 25):
        history.push(np.array([value]))
    assert history.features().tolist() == [[25, 17 - 25, 11 - 25]]


def test_a_history_holds_running_averages_and_the_coming_changes():
    names = ["setpoint:T", "preview:T[1]", "preview:T[2]", "preview:T[3]"]
    history = FeatureHistory({"lags": [], "rates": [1.0, 0.5], "previews": [1, 3]}, names)
    history.restart(np.array([[8.0, 16, 4, 5]]))
    history.push(np.array([16.0, 4, 5, 6]))
    history.push(np.array([4.0, 5, 6, 9]))
    assert history.features().tolist() == [[4, 16 - 4, (8 + 16) / 2 - 4, 5 - 4, 9 - 4]]


@pytest.mark.slow
def test_imitation_nears_its_teacher_and_its_seeds_share_the_first_lessons(tmp_path):
    settings = {"algo": "imitation", "scenario": "operate", "steps": 1500, "validations": 2}
    settings = settings | {"validation_episodes": 8, "within_spreads": False}
    moves = []
    with pytest.raises(KeyboardInterrupt):
        dpsgym.train("Slab", tmp_path, interrupting(0.8), **settings)
    dpsgym.train("Slab", tmp_path, **settings)
    dpsgym.train("Slab", tmp_path, lambda done, _: moves.append(done), seed=1, **settings)
    assert moves == list(range(1001, 1501))
    agents = [str(tmp_path / "{plant}-operate-imitation-*/policy.npz"), "nmpc"]
    task = {"scenario": "operate", "seeds": "validation", "episodes": 4}
    student, teacher = dpsgym.evaluate("Slab", agents, **task)
    assert len(student.runs) == 2
    assert student.loss < 1.3 * teacher.loss
    assert student.training.startswith("1,500 moves of nmpc, in ")


def test_the_oracle_can_teach_and_a_teacher_that_does_not_fit_is_refused(tmp_path):
    settings = {"algo": "imitation", "steps": 600, "validations": 2, "validation_episodes": 4}
    path = dpsgym.train("Slab", tmp_path, teacher="oracle", **settings)
    student, hold = dpsgym.evaluate("Slab", [str(path), "hold"], seeds="validation", episodes=4)
    assert (student.knows, student.loss < hold.loss / 2) == ("sensors", True)
    with pytest.raises(ValueError, match="moc-adp does not fit Slab"):
        dpsgym.train("Slab", tmp_path, teacher="moc-adp", **settings)
    with pytest.raises(ValueError, match="ppo has no teacher"):
        dpsgym.train("Slab", tmp_path, teacher="oracle")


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


def test_all_policies_are_shipped_and_small():
    paths = list(FOLDER.glob("*.npz"))
    seeds = collections.defaultdict(set)
    for path in paths:
        *task, seed = path.stem.split("-")
        seeds[tuple(task)].add(seed)
    assert all(found == {"0", "1", "2"} for found in seeds.values())
    tasks = collections.Counter(algo for _, _, algo in seeds)
    assert tasks == {"sac": 58, "ppo": 58, "imitation": 27, "dpc": 27}
    assert sum(path.stat().st_size for path in paths) < 15e6
    for path in paths:
        about = dpsgym.Policy.load(path).about
        assert about["steps"] == about["curve"][-1][0] >= about["settings"]["steps"]


@pytest.mark.parametrize(
    ("plant", "scenario", "trained_on"),
    [("SolarField", "track", "robust"), ("Slab", "shift", "operate"), ("Slab", "track", "track")],
)
def test_a_scenario_takes_the_policies_that_serve_it(plant, scenario, trained_on):
    about = dpsgym.make_agent("sac", make(plant, scenario=scenario)).policy.about
    assert about["trained_for"]["scenario"] == trained_on


@pytest.mark.slow
def test_each_seed_of_sac_is_near_the_oracle_on_the_tubular_reactor():
    sac, oracle = dpsgym.evaluate(
        "TubularReactor", ["sac", "oracle"], seeds="validation", episodes=5
    )
    assert (sac.column("ism").mean(axis=1) < 1.5 * oracle.ism).all()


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
    path = tmp_path / "policy.npz"
    policy = dpsgym.Policy.load(SHIPPED)
    for content in (SHIPPED.read_bytes()[:5000], b"", json.dumps({}).encode()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            dpsgym.Policy.load(path)
    dataclasses.replace(policy, layers=policy.layers[:-1]).save(path)
    with pytest.raises(ValueError, match="damaged"):
        dpsgym.Policy.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(policy_file, "FORMAT", 4)
        policy.save(path)
    with pytest.raises(ValueError, match=r"format 4.*Upgrade"):
        dpsgym.Policy.load(path)


def test_a_missing_extra_gets_the_install_command(monkeypatch, cli):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    status, _, errors = cli("train", "Slab")
    assert (status, 'pip install -e ".[rl]"' in errors) == (2, True)
