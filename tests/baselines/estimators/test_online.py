"""The public estimator comes to rest on the measured outputs, whatever is wrong with its model."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.envs.env import PlantEnv
from tests.helpers.episodes import make
from tests.helpers.plain_pipe import plain_pipe


def at_rest(plant, settling_times, **keywords):
    """Return the environment, its last info and the last estimate, under a constant input."""
    env = make(plant, "operate", noise=0, duration=1e3, **keywords).unwrapped
    problem = env.problem
    soft_sensor = dpsgym.estimator(problem)
    obs, info = env.reset(seed=1)
    action = problem.action(info["inputs"])
    for _ in range(round(settling_times * problem.settling_time / problem.sample_time)):
        estimate = soft_sensor.update(obs)
        obs, *_, info = env.step(action)
    return env, info, estimate


def test_it_finds_a_load_and_the_profile_that_it_causes():
    hidden = {"actuators": {"u": {"offset": [[100, 3]]}}}
    env = PlantEnv(plain_pipe(), sensors={"T": [0.3, 0.6, 1.0]}, instruments={}, hidden=hidden)
    soft_sensor = dpsgym.estimator(env)
    obs, info = env.reset(seed=0)
    for _ in range(100):
        estimate = soft_sensor.update(obs)
        obs, *_ = env.step(env.to_action(info["inputs"]))
    assert estimate.loads == approx({"u": 3}, abs=0.3)
    assert estimate.fields["T"] == approx(info["inputs"][0] + 3, abs=0.3)


@pytest.mark.parametrize(
    "keywords",
    [
        {"mismatch": {"k10": 6e12, "Hr1": 1.0}},
        {"hidden": {"instruments": {"Tr": {"bias": [-0.1, 0.1]}}}},
        {"mismatch": {"k10": 6e12}, "sensors": "full"},
    ],
    ids=str,
)
def test_an_error_that_it_has_no_unknown_for_leaves_no_offset(keywords):
    env, info, estimate = at_rest("PFR", 25, drift={}, **keywords)
    assert estimate.outputs["CB_out"] == approx(info["outputs"][0], abs=6e-4)

    agent = dpsgym.make_agent("nmpc", env, horizon=1.2)
    short = make("PFR", "operate", noise=0, drift={}, duration=40, setpoints=[[0, 0.9]], **keywords)
    # With dense sensors, 0.7 % of the half-range is still left after these twenty settling times.
    tolerance = 3e-3 if "sensors" in keywords else 6e-4
    assert dpsgym.run_episode(short, agent, seed=1).outputs[-20:] == approx(0.9, abs=tolerance)


def test_it_refuses_an_unknown_setting_and_a_reading_that_is_no_number():
    env = make("Slab")
    with pytest.raises((ValueError, TypeError), match="load_noise"):
        dpsgym.estimator(env, loadnoise=1)
    with pytest.raises(ValueError, match="finite"):
        dpsgym.estimator(env).update(np.nan * env.reset(seed=0)[0])


def test_noise_does_not_carry_off_the_parameters_that_a_resting_plant_cannot_show():
    env = make("PFR", "operate", noise=0.02, drift={}, duration=1e3).unwrapped
    soft_sensor = dpsgym.estimator(env, parameter_noise=2.0)
    obs, info = env.reset(seed=1)
    action = env.to_action(info["inputs"])
    uncertain = [parameter for parameter in env.problem.plant.parameters if parameter.spread]
    levels = []
    for _ in range(1500):
        estimated = soft_sensor.update(obs).parameters
        levels.append([(estimated[one.name] - one.value) / one.spread for one in uncertain])
        obs, *_ = env.step(action)
    assert np.abs(np.mean(levels[-500:], axis=0)).max() < 2.5
