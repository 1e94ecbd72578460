"""Every plant's environment keeps Gymnasium's contract in every scenario."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from stable_baselines3.common.env_checker import check_env as check_sb3_env

import dpsgym
from dpsgym.backends.numba.simulator import extra_operations
from dpsgym.experiments.environments import environment
from tests.helpers.catalogue import SCENARIOS, TUNED, UNSTABLE
from tests.helpers.episodes import make, play, random_actions

every_plant = pytest.mark.parametrize("name", dpsgym.PLANTS)

SLAB = "dps/Slab-v0"


@pytest.mark.parametrize(("name", "scenario"), SCENARIOS)
def test_both_checkers_are_silent(name, scenario):
    env = make(name, scenario=scenario).unwrapped
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env, skip_render_check=True, skip_close_check=True)
        check_sb3_env(env)


@every_plant
def test_a_seed_decides_the_episode(name):
    env = make(name, scenario="robust")
    runs = []
    for seed in (2**63, 5, 2**63):
        env.reset(seed=seed)
        runs.append(play(env, random_actions(env, 4) / 4))
    assert (runs[0] == runs[2]).all()
    assert (runs[0][:, -1] != runs[1][:, -1]).all()


@every_plant
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("scenario", ["robust", "shift"])
def test_a_copy_goes_on_exactly_as_the_original(name, clone, scenario):
    env = make(name, scenario=scenario, move_penalty=1.0)
    actions = random_actions(env, 40) / 4 - 0.2
    env.reset(seed=3)
    play(env, actions[:3])
    twin = clone(env)
    assert (play(twin, actions[3:]) == play(env, actions[3:])).all()
    assert (twin.reset()[0] == env.reset()[0]).all()


@every_plant
def test_the_observation_is_of_the_present_state(name):
    env = make(name).unwrapped
    env.reset(seed=0)
    for action in random_actions(env, 3) / 4:
        obs, _, _, _, info = env.step(action)
    reading = env.problem.read(obs)
    truth = env.truth()
    points = [
        truth.grid.interpolation(at)[0] @ truth.profiles[k] for k, at in env.problem.sensors.points
    ]
    assert reading.points == approx(points, rel=1e-6, abs=1e-6)
    assert obs[-len(action) :] == approx(action, abs=1e-6)
    errors = (info["setpoints"] - info["outputs"])[list(env.problem.sensors.measured_outputs)]
    assert reading.errors == approx(errors, rel=1e-6, abs=1e-6)  # in single precision
    assert len(set(env.observation_names)) == len(obs)


@every_plant
def test_a_changed_parameter_reaches_the_solver_and_only_parameters_reaches_agents(name):
    parameter = next(p for p in dpsgym.find_benchmark(name).plant.parameters if p.spread)
    changed = {parameter.name: parameter.range[1]}
    ends = []
    known = []
    scenario = "paper" if "paper" in dpsgym.find_benchmark(name).scenarios else "track"
    for keywords in ({}, {"parameters": changed}, {"mismatch": changed}):
        env = make(name, scenario, **keywords)
        env.reset(seed=0)
        play(env, [env.action_space.low / 4] * 8)
        ends.append(env.unwrapped.truth().profiles)
        plant = env.unwrapped.problem.plant
        known.append(plant.values()[plant.value_index(parameter.name)])
    assert not any(np.allclose(end, ends[0], rtol=1e-7) for end in ends[1:])
    published = 0.0 if name == "Stefan" else parameter.value
    assert known == [published, parameter.range[1], published]


@pytest.mark.parametrize("name", [name for name in TUNED if name not in UNSTABLE])
def test_a_random_start_is_at_rest(name):
    env = make(name)
    for seed in range(3):
        obs, first = env.reset(seed=seed)
        for _ in range(20):
            info = env.step(obs[-len(first["inputs"]) :])[4]
        assert info["outputs"] == approx(first["outputs"], rel=2e-3, abs=2e-3)


@every_plant
@given(seed=st.integers(0, 2**32), levels=st.lists(st.floats(-3, 3), min_size=1, max_size=8))
def test_any_actions_keep_the_books_straight(name, seed, levels):
    env = environment(name, {"scenario": "robust"})
    _, first = env.reset(seed=seed)
    total = 0.0
    before = first
    for level in np.repeat(levels, 5):
        obs, reward, terminated, _, info = env.step(np.full(env.action_space.shape, level))
        total += reward
        assert obs in env.observation_space
        assert info.keys() == first.keys()
        assert info["ism"] >= before["ism"]
        assert info["inputs"] == approx(
            np.array([1 - np.clip(level, -1, 1), 1 + np.clip(level, -1, 1)])
            / 2
            @ env.problem.plant.bounds
        )
        if terminated:
            break
        before = info
    assert -total * env.batch.setup.problem.reward_scale == approx(info["ism"]) == info["loss"]


@pytest.mark.parametrize(("name", "worst"), [("CatalyticRod", 3.5), ("TubularReactor", 1.6)])
def test_a_runaway_is_charged_for_the_time_left(name, worst):
    env = make(name)
    env.reset(seed=0)
    isms = play(env, [env.action_space.high] * 200)[:, -1]
    assert len(isms) < 120
    assert isms[-1] - isms[-2] == approx(worst**2 * 0.05 * (120 - len(isms) + 1))
    with pytest.raises(Exception, match="reset"):
        env.step(env.action_space.low)


def test_a_state_that_is_not_finite_ends_the_episode():
    env = make("PFR")
    env.reset(seed=0, options={"state": {"CA": [1e308, 1e308]}})
    obs, reward, terminated, _, info = env.step(np.zeros(1, np.float32))
    assert terminated
    assert np.isfinite([*obs, reward, info["ism"], *info["outputs"]]).all()


@pytest.mark.parametrize("action", [[np.nan], [np.inf], [0.0, 0.0], 0.0, "up", [[0.0]], None])
def test_a_bad_action_leaves_the_episode_as_it_was(action):
    env = environment("HeatExchanger", {})
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match=r"finite numbers of shape \(1,\)"):
        env.step(action)
    assert (play(env, [[0.1]]) == play(twin, [[0.1]])).all()


@pytest.mark.parametrize(("scenario", "most"), [("track", 0), ("robust", 3)])
def test_exponentials_are_rebuilt_only_when_a_parameter_steps(scenario, most):
    env = make("Slab", scenario=scenario)
    batch = env.unwrapped.batch
    rebuilt = []
    for seed in range(2):
        env.reset(seed=seed)
        for action in random_actions(env, 160):
            env.step(action)
            rebuilt.append(extra_operations(batch.solver.stepper, batch.copies.works) > 0)
    assert rebuilt[0]
    assert min(most, 1) <= sum(rebuilt[1:]) <= 2 * most


def test_an_episode_starts_from_the_users_own_profiles():
    env = make("DoublePipe")
    env.reset(seed=0, options={"state": {"T1": [1.0, 0.5, 0.0]}})
    x, fields = env.unwrapped.profiles()
    assert fields["T1"] == approx(1 - x)


@pytest.mark.parametrize("part", [lambda state: state, lambda state: state.fields])
def test_the_true_profiles_can_be_restored(part):
    env = make("CatalyticRod").unwrapped
    finer = make("CatalyticRod", refine=2).unwrapped
    outputs = env.reset(seed=0)[1]["outputs"]
    saved = pickle.loads(pickle.dumps(env.profiles()))
    for own in (env, finer):
        assert own.reset(seed=1, options={"state": part(saved)})[1]["outputs"] == approx(outputs)
    assert (env.profiles().fields["T"] == saved.fields["T"]).all()


def test_the_problem_has_the_episodes_length():
    steps = make("Slab", duration=0.5).unwrapped.problem.steps
    env = gym.wrappers.TimeAwareObservation(make("Slab", duration=0.5, max_episode_steps=steps))
    env.reset(seed=0)
    assert len(play(env.unwrapped, random_actions(env, 1000))) == steps


def test_an_unknown_option_of_reset_is_warned_of_and_a_misspelt_one_refused():
    for env in (make("Slab"), gym.make_vec(SLAB, 2)):
        with pytest.warns(UserWarning, match="ignores the option 'colour'"):
            env.reset(options={"colour": {}})
        with pytest.raises(ValueError, match='"state"'):
            env.reset(options={"State": {}})
