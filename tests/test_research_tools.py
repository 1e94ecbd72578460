"""Drawn plants and equipment, the true state, going back to a moment, and trying plans."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from support import make, random_actions

import dpsgym
from dpsgym_baselines.learned.features import Features
from dpsgym_baselines.learned.training import settings_for

RANGES = {
    "scenario": "operate",
    "mismatch": "spread",
    "noise": [0.0, 0.02],
    "actuators": {"Tj": {"lag": [0.1, 0.5], "rate": None}},
    "instruments": {"CB_out": {"delay": [0.2, 0.4]}},
    "duration": 2.0,
}


def batch(**keywords):
    return gym.make_vec("dps/PFR-v0", 3, **RANGES, **keywords)


def test_spreads_and_ranges_are_drawn_over_their_whole_width():
    env = make("PFR", **RANGES).unwrapped
    draws = [*map(env.draw, range(300))]
    plant = env.problem.plant
    parameters = np.array([draw.parameters[0] for draw in draws])
    spans = np.array(
        [entry.span if entry.spread else [entry.value] * 2 for entry in plant.parameters]
    )
    for found, ends in [(parameters, spans.T), ([draw.lags for draw in draws], [[0.1], [0.5]])]:
        gaps = np.abs([np.min(found, axis=0), np.max(found, axis=0)] - np.array(ends))
        assert (gaps <= 0.03 * np.ptp(ends, axis=0)).all()
    assert {draw.delays[-1] for draw in draws} == {2, 3, 4}
    noises = [draw.noise[:, 0].std() / env.problem.sensors.ranges[0] for draw in draws]
    assert np.percentile(noises, [10, 90]) == approx([0.002, 0.018], abs=0.002)
    told = env.problem.actuators[0], env.problem.instruments[-1]
    assert (told[0].lag, told[0].lag_range, told[1].delay) == (approx(0.3), (0.1, 0.5), 3)


def test_an_episode_has_the_lag_that_was_drawn_and_the_oracle_is_told():
    env = make("PFR", **RANGES)
    oracle = dpsgym.make_agent("oracle", env)
    for seed in range(2):
        before = env.reset(seed=seed)[1]["inputs"]
        (lag,) = env.unwrapped.draw(seed).lags
        oracle.reset()
        after = env.step([1.0])[4]["inputs"]
        assert 400 - after == approx((400 - before) * np.exp(-0.1 / lag))
        assert oracle._actuators[0].lag == approx(lag)


@pytest.mark.parametrize(
    "keywords",
    [{"mismatch": "wide"}, {"noise": [0.2, 0.1]}, {"actuators": {"Tj": {"lag": [-1, 1]}}}],
)
def test_a_bad_range_is_refused(keywords):
    with pytest.raises(ValueError, match=r"mismatch|noise|lag of Tj"):
        make("PFR", **keywords)


@pytest.mark.parametrize("is_drawn", [True, False])
def test_a_learner_trains_within_the_spreads_unless_told_not_to(is_drawn):
    settings = settings_for("PFR", copies=8, **({} if is_drawn else {"within_spreads": False}))
    features = Features(settings)
    features.reset()
    speeds = {features.venv.env.batch.true_parameters(k)["v"] for k in range(8)}
    assert len(speeds) == (8 if is_drawn else 1)
    assert settings.env_keywords == {"scenario": "operate"}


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
