"""The keywords of an environment change the task as documented, and bad ones name the fix."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from dpsgym.tasks.keywords import Keywords
from tests.helpers.episodes import episode, make, play

KEYS = ["T", "H", "T_out", "u", "size", "time", "lag", "rate", "delay", "period", "bias", "noise"]
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-3, 3) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=5,
)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"noize": 0.1}, TypeError, "Did you mean 'noise'"),
        ({"scenario": "robst"}, ValueError, "Did you mean 'robust'"),
        ({"parameters": {"uw": 1}}, ValueError, "Did you mean 'Uw'"),
        ({"mismatch": {"Uww": 1}}, ValueError, "Did you mean 'Uw'"),
        ({"sensors": {"TR": [1]}}, ValueError, "Did you mean 'Tr'"),
        ({"sensors": "ful"}, ValueError, "Did you mean 'full'"),
        ({"sensors": {"Tr": [2]}}, ValueError, "between 0 and 1"),
        ({"render_mode": "rgb"}, ValueError, "Did you mean 'rgb_array'"),
        ({"noise": -1}, ValueError, "between 0 and 1"),
        ({"sample_time": float("nan")}, ValueError, "finite"),
        ({"mismatch": {"Uw": [2, 1]}}, ValueError, "low under high"),
        ({"parameters": {"v": -1}}, ValueError, "reversed"),
        ({"setpoints": [[1, 1], [0, 1]]}, ValueError, "must rise"),
        ({"refine": 10**6}, ValueError, "limit of 16"),
        ({"duration": 1e12}, ValueError, "limit of 10,000,000 steps"),
        ({"sample_time": 1e9, "duration": 1e9}, ValueError, "limit of 100,000"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*render_mode")
def test_a_bad_keyword_names_the_cause_and_the_fix(keywords, error, message):
    with pytest.raises(error, match=message):
        make("CounterFlowPFR", **keywords)


@pytest.mark.parametrize("keyword", [field.name for field in dataclasses.fields(Keywords)][1:])
@given(value=JSON)
def test_any_json_is_refused_clearly_or_gives_a_sound_environment(keyword, value):
    try:
        env = make("HeatExchanger", scenario="paper", **{keyword: value})
    except ValueError:
        return
    env.reset(seed=0)
    assert np.isfinite(play(env, [env.action_space.low])).all()


@given(sample_time=st.floats(0.005, 0.1), steps=st.integers(1, 30))
def test_sample_time_and_duration_are_independent(sample_time, steps):
    env = make("Slab", scenario="paper", sample_time=sample_time, duration=steps * sample_time)
    env.reset()
    assert len(play(env, [env.action_space.low] * 99)) == steps


def test_a_longer_duration_is_not_cut_short():
    assert episode("Slab", "hold", duration=10.0).times[-1] == approx(10.0)


def test_the_users_schedules_are_followed():
    schedules = {"setpoints": [[0, 2.5], [0.1, 4.0]], "disturbances": {"Tj": [[0.06, 12.0]]}}
    env = make("HeatExchanger", **schedules).unwrapped
    env.reset(seed=0)
    rows = [(env.step([0.0])[4]["setpoints"][0], env.true_parameters()["Tj"]) for _ in range(5)]
    assert rows == [(2.5, 10), (2.5, 10), (2.5, 12), (2.5, 12), (4, 12)]


def test_noise_is_a_fraction_of_the_range_and_never_reaches_info():
    env = gym.make_vec("dps/Slab-v0", 4000, scenario="paper", noise=0.01)
    obs, info = env.reset(seed=0)
    assert env.to_physical(obs)[:, 1].std() == approx(0.01 * 4, rel=0.05)
    assert not info["outputs"].any()


def test_the_move_penalty_is_in_the_reward_and_not_in_the_ism():
    rows = []
    for penalty in (0.0, 2.0):
        env = make("Slab", scenario="paper", move_penalty=penalty)
        env.reset()
        rows.append(play(env, [np.array([0.5])])[0, -2:])
    assert rows[0] - rows[1] == approx([2 * 0.5**2, 0])


def test_measured_disturbances_stay_inside_the_observations_bounds():
    env = make("PFR", scenario="inlet-temperature")
    env.reset()
    readings = play(env, [env.action_space.low] * 130)[:, :-2]
    column = env.unwrapped.observation_names.index("Tr0")
    assert np.unique(env.unwrapped.to_physical(readings)[:, column].round(3)).tolist() == [
        300,
        320,
        340,
    ]


def test_a_measured_disturbance_that_will_be_clipped_is_warned_of():
    with pytest.warns(UserWarning, match="Tj leaves 10 ± 15"):
        make("HeatExchanger", sensors={"Tj": True}, disturbances={"Tj": [[1, 40]]})
