"""The native vector environment equals Gymnasium's own, and refuses batches that are too large."""

import multiprocessing
import sys

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from pytest import approx
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

import dpsgym
from tests.helpers.catalogue import SAMPLE
from tests.helpers.episodes import make, random_actions
from tests.helpers.marks import slow

SLAB = "dps/Slab-v0"


def assert_same(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), [second[key] for key in first]
    if isinstance(first, list | tuple) or getattr(first, "dtype", None) == np.dtype(object):
        for a, b in zip(first, second, strict=True):
            assert_same(a, b)
    elif first is not None or second is not None:
        np.testing.assert_allclose(first, second, rtol=1e-12)


def both(**keywords):
    modes = "vector_entry_point", "sync"
    return [gym.make_vec("dps/Slab-v0", 2, mode, duration=0.04, **keywords) for mode in modes]


@pytest.mark.parametrize(
    ("name", "mode"),
    [(name, AutoresetMode.NEXT_STEP) for name in SAMPLE]
    + [slow((name, AutoresetMode.NEXT_STEP)) for name in dpsgym.PLANTS if name not in SAMPLE]
    + [("CatalyticRod", AutoresetMode.SAME_STEP), ("CatalyticRod", AutoresetMode.DISABLED)],
)
@pytest.mark.parametrize("scenario", ["robust", "operate", "shift"])
def test_the_vector_environment_equals_sync_step_for_step(name, mode, scenario):
    duration = 25 * dpsgym.find_benchmark(name).sample_time
    env_id = f"dps/{name}-v0"
    keywords = {"scenario": scenario, "duration": duration}
    if scenario != "robust":
        field = dpsgym.find_benchmark(name).plant.fields[0]
        keywords["constraints"] = {field.name: [None, field.value]}
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, threads=2, **keywords)
    sync = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **keywords)
    assert_same(native.reset(seed=7), sync.reset(seed=7))
    for actions in random_actions(native, 6).repeat(10, axis=0):
        step = native.step(actions)
        assert_same(step, sync.step(actions))
        if mode is AutoresetMode.DISABLED and (ended := step[2] | step[3]).any():
            assert_same(*(env.reset(options={"reset_mask": ended}) for env in (native, sync)))


def test_a_runaway_touches_no_other_copy():
    runs = []
    for first in (1.0, -0.3):
        env = gym.make_vec("dps/TubularReactor-v0", 3)
        env.reset(seed=0)
        runs.append([env.step(np.array([[first] * 2, [-0.5] * 2, [-0.6] * 2])) for _ in range(30)])
    assert any(step[2][0] for step in runs[0])
    assert all((a[0][1:] == b[0][1:]).all() for a, b in zip(*runs, strict=True))


@pytest.mark.parametrize("method", ["fork", slow("spawn")])
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_workers_in_other_processes_agree_with_the_native_batch(method):
    env_id = "dpsgym:dps/PFR-v0"
    native = gym.make_vec("dps/PFR-v0", 1)
    (actions,) = random_actions(native, 1)
    _ = native.reset(seed=4)
    expected = native.step(actions)[0]
    env = gym.make_vec(env_id, 1, "async", {"context": method})
    env.reset(seed=4)
    assert_same(env.step(actions)[0], expected)
    env.close()
    env = make_vec_env(
        env_id, 1, 4, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": method}
    )
    env.reset()
    assert_same(env.step(actions)[0], expected)
    env.close()


def test_the_sb3_adapter_equals_sb3s_own_vector_environment():
    native = dpsgym.SB3VecEnv("CatalyticRod", 2, scenario="track", duration=0.8)
    dummy = make_vec_env(lambda: make("CatalyticRod", duration=0.8), 2, seed=0)
    native.seed(0)
    assert_same(native.reset(), dummy.reset())
    endings = set()
    for _ in range(40):
        (obs, rewards, dones, infos), theirs = (
            env.step(np.array([[1.0], [-0.3]])) for env in (native, dummy)
        )
        assert_same((obs, rewards, dones), (theirs[0], theirs[1].astype(np.float32), theirs[2]))
        for copy in np.flatnonzero(dones):
            keys = "terminal_observation", "TimeLimit.truncated", "ism"
            assert_same([infos[copy][key] for key in keys], [theirs[3][copy][key] for key in keys])
            endings.add(infos[copy]["TimeLimit.truncated"])
    assert endings == {True, False}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_minari_data_set_is_recorded_and_its_environment_recovered(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(
        make("Slab", duration=0.1, mismatch={"alpha": [0.9, 1.1]}), record_infos=True
    )
    env.reset(seed=2)
    actions = random_actions(env, 5)
    for action in actions:
        env.step(action)
    data = env.create_dataset("slab/random-v0")
    recovered = data.recover_environment()
    again = [recovered.reset(seed=2)[0], *(recovered.step(action)[0] for action in actions)]
    assert_same(np.array(again), data[0].observations)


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


def test_too_many_copies_are_refused():
    with pytest.raises(ValueError, match="limit of 262,144"):
        gym.make_vec("dps/PFR-v0", 10**9)


def test_batches_too_large_for_memory_are_refused():
    with pytest.raises(ValueError, match="shorter preview"):
        gym.make_vec("dps/Slab-v0", 2**18, preview=100)


def test_many_copies_with_many_sensors_are_refused():
    with pytest.raises(ValueError, match="fewer sensors"):
        gym.make_vec("dps/Slab-v0", 2**18, sensors={"T": np.linspace(0, 1, 4096).tolist()})
