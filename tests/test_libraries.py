"""Gymnasium's, Stable-Baselines3's and python-control's own tools, on our environments."""

import multiprocessing
import sys

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
from support import ROOT, make, play, random_actions

import dpsgym
from dpsgym.envs.recording import Recorder

SLAB = "dps/Slab-v0"


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_time_limit_and_the_generators_are_as_in_sync_vector_env(mode):
    request = {"num_envs": 2, "max_episode_steps": 5, "scenario": "robust"}
    ours = gym.make_vec(SLAB, autoreset_mode=mode, **request)
    theirs = gym.make_vec(
        SLAB, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **request
    )
    found = []
    for env in (ours, theirs):
        env.reset(seed=7)
        steps = [env.step(action)[:4] for action in random_actions(env, 13)]
        draws = [generator.random() for generator in env.np_random]
        found.append([[[part.tolist() for part in s] for s in steps], draws, env.np_random_seed])
    assert found[0] == found[1]
    assert found[0][0][4][3] == [True, True]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_work_after_a_fork():
    env = gym.make_vec(SLAB, 4, threads=2)
    env.reset(seed=0)
    env.step(actions := np.zeros((4, 1)))
    child = multiprocessing.get_context("fork").Process(
        target=env.step, args=[actions], daemon=True
    )
    child.start()
    child.join(20)
    assert child.exitcode == 0


def test_the_problem_has_the_episodes_length():
    steps = make("Slab", duration=0.5).unwrapped.problem.steps
    env = gym.wrappers.TimeAwareObservation(make("Slab", duration=0.5, max_episode_steps=steps))
    env.reset(seed=0)
    assert len(play(env.unwrapped, random_actions(env, 1000))) == steps


@pytest.mark.parametrize("name", ["State", "parameters"])
def test_an_unknown_option_of_reset_is_warned_of(name):
    for env in (make("Slab"), gym.make_vec(SLAB, 2)):
        with pytest.warns(UserWarning, match=f"ignores the option '{name}'"):
            env.reset(options={name: {}})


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


def test_frames_cost_nothing_until_one_is_asked_for_and_then_show_the_past(monkeypatch):
    env = make("HotSpotReactor", render_mode="rgb_array")
    monkeypatch.setattr(Recorder, "record", lambda _: pytest.fail("recorded"))
    env.reset(seed=0)
    outputs = [env.step(action)[4]["outputs"] for action in random_actions(env, 5)]
    monkeypatch.undo()
    assert env.render().std() > 0
    outputs.append(env.step(np.zeros(3))[4]["outputs"])
    assert env.unwrapped._screen._viewers[0].recorder.history().outputs[1:] == approx(
        np.array(outputs)
    )


def test_python_control_takes_a_name_with_a_dot():
    T = dpsgym.Field("T", (0, 1))
    u = dpsgym.Input("u", (0, 1))
    ends = [dpsgym.Eq(T.at(0), u), dpsgym.Eq(T.at(1), 0)]
    plant = dpsgym.Plant({T: T.dxx}, ends, {"T at 0.5": T.at(0.5)})
    system = dpsgym.linearise(plant, dpsgym.steady_state(plant, inputs=0.5)).to_control()
    assert (system.output_labels, system.dcgain()) == (["T at 0_5"], approx(0.5))
