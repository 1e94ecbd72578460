import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
from support import SAMPLE, make, random_actions, slow

import dpsgym


def assert_same(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), [second[key] for key in first]
    if isinstance(first, list | tuple) or getattr(first, "dtype", None) == np.dtype(object):
        for a, b in zip(first, second, strict=True):
            assert_same(a, b)
    elif first is not None or second is not None:
        np.testing.assert_allclose(first, second, rtol=1e-12)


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
