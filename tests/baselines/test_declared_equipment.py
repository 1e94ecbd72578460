"""The MPCs' models and filters use the equipment that is declared."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from tests.helpers.episodes import make
from tests.helpers.marks import mostly_slow

STEPS = {"T_back": [[0, 0.0], [0.4, 0.3]]}
UNTUNED = {"nmpc": {"move_weight": 1e-3}, "dmc": {"move_weight": 1e-2}, "fd-mpc": {"horizon": 1}}


def run(agent, plant="Slab", scenario="paper", seed=0, **keywords):
    env = make(plant, scenario, **keywords)
    built = dpsgym.make_agent(agent, env, "default", **UNTUNED.get(agent, {}))
    trajectory = dpsgym.run_episode(env, built, seed)
    assert not trajectory.metrics.failures
    return trajectory


@pytest.mark.parametrize("agent", ["nmpc", "dmc", "fd-mpc", "oracle"])
def test_a_dead_time_only_delays_the_response_to_a_step(agent):
    prompt = run(agent, setpoints=STEPS)
    delayed = run(agent, setpoints=STEPS, actuators={"u": {"delay": 0.1}})
    assert np.ptp(prompt.outputs) > 0.25
    assert delayed.outputs[5:] == approx(prompt.outputs[:-5], abs=3e-3)


def test_a_preview_makes_up_for_a_dead_time():
    keywords = {"setpoints": {"T_back": [[0, 0.0], [1.0, 0.3]]}}
    prompt = run("nmpc", preview=0.4, **keywords)
    delayed = run("nmpc", preview=0.5, actuators={"u": {"delay": 0.1}}, **keywords)
    assert delayed.outputs == approx(prompt.outputs, abs=3e-3)


@pytest.mark.parametrize("agent", ["nmpc", "oracle"])
def test_a_gain_and_a_curve_are_undone(agent):
    ideal = run(agent, setpoints=STEPS)
    distorted = run(agent, setpoints=STEPS, actuators={"u": {"gain": 2.5, "curve": 0.4}})
    assert distorted.outputs == approx(ideal.outputs, abs=1e-3)


def test_the_oracle_undoes_a_declared_load_a_sample_after_it_steps_in():
    ideal = run("oracle", setpoints=STEPS)
    loaded = run("oracle", setpoints=STEPS, actuators={"u": {"offset": [[1.2, 0.5]]}})
    assert loaded.outputs[-1] == approx(ideal.outputs[-1], abs=1e-3)
    assert loaded.inputs[-1] == approx(ideal.inputs[-1] - 0.5, abs=1e-2)


@pytest.mark.parametrize("agent", ["nmpc", "dmc", "fd-mpc"])
def test_a_sensors_lag_does_not_mislead_a_model_that_is_right(agent):
    prompt = run(agent, setpoints=STEPS)
    lags = {"T": {"lag": 0.3}}
    declared = run(agent, setpoints=STEPS, instruments=lags)
    hidden = run(agent, setpoints=STEPS, hidden={"instruments": lags})
    assert declared.outputs == approx(prompt.outputs, abs=3e-3)
    assert np.abs(hidden.outputs - prompt.outputs).max() > 0.02


@pytest.mark.parametrize("agent", mostly_slow(["nmpc", "dmc", "pid", "mmpc"], "nmpc", "dmc"))
def test_unlike_dead_times_on_two_inputs_cost_less_if_they_are_declared(agent):
    first, second = dpsgym.find_benchmark("BleachingMIMO").plant.input_names
    actuators = {first: {"delay": 8, "gain": 1.6}, second: {"delay": 4}}

    def loss(**keywords):
        (result,) = dpsgym.evaluate("BleachingMIMO", agent, episodes=3, seeds="tuning", **keywords)
        return result.loss

    assert loss(actuators=actuators) < loss(hidden={"actuators": actuators})


@pytest.mark.parametrize("agent", ["nmpc", "dmc"])
def test_an_override_of_a_command_that_is_under_way_is_allowed_for(agent):
    """An agent that is told of each override must act as if it had chosen those commands."""
    env = make("Slab", "paper", setpoints=STEPS, actuators={"u": {"delay": 0.1}})
    prompt_env = make("Slab", "paper", setpoints=STEPS)
    overrides = np.linspace(-0.4, 0.4, 12)

    def command_after_overrides(env):
        built = dpsgym.make_agent(agent, env, "default", **UNTUNED[agent])
        obs, _ = env.reset(seed=0)
        for override in overrides:
            built.track(override - 2 * built.act(obs).astype(float))
            obs, *_ = env.step(np.float32([override / 2]))
        return built.act(obs)

    assert command_after_overrides(env) == approx(command_after_overrides(prompt_env), abs=5e-3)
