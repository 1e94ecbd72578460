"""Stable-Baselines3's tools work on the environments and on their adapter."""

import gymnasium as gym
import numpy as np
from pytest import approx
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import dpsgym
from tests.helpers.episodes import make
from tests.helpers.paths import ROOT


def test_sb3_reaches_single_copies_and_gets_each_episodes_return():
    keywords = {"scenario": "robust", "duration": 0.1}
    found = []
    theirs = DummyVecEnv([lambda: Monitor(make("Slab", **keywords))] * 3)
    for env in (dpsgym.SB3VecEnv("Slab", 3, **keywords), theirs):
        env.seed(3)
        env.reset()
        env.step(np.zeros((3, 1)))
        ((obs, info),) = env.env_method("reset", seed=11, indices=1)
        infos = [info for _ in range(30) for info in env.step(np.ones((3, 1)))[3]]
        ends = [
            (k, i["episode"]["l"], i["episode"]["r"]) for k, i in enumerate(infos) if "episode" in i
        ]
        env.set_attr("note", 5, [2])
        found.append(
            [
                obs.tolist(),
                info["outputs"].tolist(),
                ends,
                env.env_method("true_parameters", indices=[0, 2]),
                env.env_method("profiles", indices=2)[0].x.shape,
                env.get_attr("action_space", [0]),
                env.get_attr("np_random_seed"),
                env.get_attr("note", 2),
                env.env_is_wrapped(Monitor),
            ]
        )
    assert found[0] == found[1]
    assert len(found[0][2]) >= 3


def test_an_own_plant_runs_in_subprocesses():
    reference = f"{ROOT}/examples/own_plant.py:reactor"

    def build():
        return gym.make(dpsgym.register(reference))

    env = make_vec_env(build, 1, seed=4, vec_env_cls=SubprocVecEnv)
    assert env.reset()[0] == approx(build().reset(seed=4)[0])
    env.close()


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
