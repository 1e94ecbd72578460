"""Drawn and changed parameters keep their signs and bounds, and still give an environment."""

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym import Benchmark, Parameter, Plant, Resolution
from tests.helpers.episodes import make
from tests.helpers.rod import HELD, T


def decaying(k, name):
    plant = Plant({T: T.dxx - k * T}, HELD, {"y": T.at(0.5)}, resolution=Resolution(15))
    return dpsgym.register(Benchmark(name, plant, 0.02, 0.5, {}, {"y": (0.1, 0.3)}))


def drawn(env_id, **keywords):
    env = gym.make(env_id, **keywords).unwrapped
    values = np.concatenate([env.draw(seed).parameters for seed in range(50)])
    return values.min(), values.max()


def test_a_parameter_keeps_its_sign_unless_its_spread_or_its_bounds_say_otherwise():
    kept = decaying(Parameter("k", 1, spread=0.5), "Kept")
    assert drawn(kept, scenario="shift") == approx((0.01, 2.25), abs=0.01)
    assert drawn(kept, drift={"k": {"size": 3}})[0] == 0.01
    assert drawn(kept, mismatch={"k": -1}) == (-1.5, -0.5)
    assert drawn(decaying(Parameter("k", 1, spread=1), "Reaching"), scenario="shift")[0] < -1
    free = decaying(Parameter("k", 1, spread=0.5, bounds=(None, None)), "Free")
    assert drawn(free, scenario="shift")[0] < -0.2


def test_stated_bounds_hold_in_every_scenario_and_refuse_values_past_them():
    env_id = decaying(Parameter("k", 1, spread=2, bounds=(0, 2)), "Bounded")
    for scenario in ("operate", "shift"):
        assert drawn(env_id, scenario=scenario) == (0, 2)
    low, high = drawn(env_id, scenario="robust")
    assert 0 < low < 0.1 < 1.9 < high < 2
    for keyword in ("mismatch", "parameters"):
        with pytest.raises(ValueError, match="k cannot be 3, outside its bounds"):
            gym.make(env_id, **{keyword: {"k": 3}})
    with pytest.raises(ValueError, match="outside its bounds"):
        Parameter("k", -1, bounds=(0, None))


@pytest.mark.parametrize("parameters", [{"Uw": 0.18}, {"v": 1.2}, {"E1": 20200}])
def test_parameters_that_put_some_setpoints_out_of_reach_still_give_an_environment(parameters):
    env = make("CounterFlowPFR", parameters=parameters, duration=2.0)
    for seed in range(8):
        obs, first = env.reset(seed=seed)
        assert env.step(obs[-1:])[4]["outputs"] == approx(first["outputs"], abs=2e-3)
    pi, hold = dpsgym.evaluate(env, ["pi", "hold"], episodes=4, seeds="validation")
    assert pi.ism < hold.ism
