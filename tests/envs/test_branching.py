"""An episode's true state can be read, restored and branched from."""

import pickle

import gymnasium as gym
import numpy as np
import pytest

from tests.helpers.episodes import RANGES, make, random_actions


def batch(**keywords):
    return gym.make_vec("dps/PFR-v0", 3, **RANGES, **keywords)


def test_the_true_state_is_in_info_on_request_and_alike_in_a_batch():
    env = make("PFR", **RANGES, state_in_info=True)
    state = env.reset(seed=1)[1]["state"]
    assert state["profiles"].tolist() == [
        row.tolist() for row in env.unwrapped.profiles().fields.values()
    ]
    assert state["parameters"].tolist() == [*env.unwrapped.true_parameters().values()]
    native = batch(state_in_info=True)
    sync = batch(state_in_info=True, vectorization_mode="sync")
    np.testing.assert_equal(native.reset(seed=0)[1], sync.reset(seed=0)[1])
    assert "state" not in make("PFR").reset()[1]


def steps_of(env, actions):
    rows = []
    for action in actions:
        rows.append(env.step(action))
        if not isinstance(env, gym.vector.VectorEnv) and rows[-1][3]:
            env.reset()
    return rows


@pytest.mark.parametrize("build", [lambda: make("PFR", **RANGES).unwrapped, batch])
def test_set_state_restores_this_episode_and_those_after_it(build):
    env = build()
    other = build()
    actions = random_actions(env, 50)
    env.reset(seed=0)
    obs = steps_of(env, actions[:7])[-1][0]
    state = pickle.loads(pickle.dumps(env.get_state()))
    expected = steps_of(env, actions)
    for restored in (env, other, env):
        assert restored.set_state(state).tolist() == obs.tolist()
        np.testing.assert_equal(steps_of(restored, actions), expected)
    with pytest.raises(ValueError, match="same plant, keywords"):
        make("PFR").unwrapped.set_state(state)


@pytest.mark.parametrize("build", [lambda: make("PFR", **RANGES).unwrapped, batch])
def test_rollouts_are_what_steps_would_give_and_leave_the_episode_alone(build):
    env = build()
    plans = np.array([random_actions(env, 25, seed) for seed in range(2)])
    with pytest.raises(gym.error.ResetNeeded):
        env.rollout(plans)
    env.reset(seed=0)
    state = env.get_state()
    tried = env.rollout(plans)
    for k, plan in enumerate(plans):
        obs, rewards, _, truncated, _ = map(np.array, zip(*steps_of(env, plan[:20]), strict=True))
        np.testing.assert_equal(
            [part[k, :20] for part in (*tried[:2], tried.truncated)], [obs, rewards, truncated]
        )
        env.set_state(state)
    assert tried.truncated[:, 19:].all()
    assert not tried.rewards[:, 20:].any()
    with pytest.raises(ValueError, match=r"shape \(rollouts, steps"):
        env.rollout(plans[0])
