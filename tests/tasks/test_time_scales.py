"""A default task follows its plant's time scales, and starts within its ranges."""

import gymnasium as gym
import pytest
import sympy
from pytest import approx

import dpsgym
from dpsgym import Eq, Field, Input, Parameter, Plant, norm, x
from tests.helpers.dispersed_tube import dispersed

q = Field("q", (0, 1))
u = Input("u", (0.5, 1.5))


def test_the_default_settling_time_covers_a_residence_time():
    assert dpsgym.find_benchmark(dpsgym.register(dispersed(500), "Tube")).settling_time == approx(
        1.5, rel=0.1
    )


def test_a_plant_is_the_same_in_any_unit_of_time():
    times = []
    for rate in (1.0, 1e-11):
        plant = Plant(
            {q: Parameter("D", rate) * q.dxx}, [Eq(q.dx.at(0), 0), Eq(q.at(1), u)], {"y": q.at(0)}
        )
        times.append(
            rate * gym.make(dpsgym.register(plant, "Slow")).unwrapped.problem.settling_time
        )
    assert times[0] == approx(times[1])


@pytest.mark.parametrize("bound", [1, 50])
def test_a_plant_whose_steady_states_lie_far_out_of_its_range_starts_within_it(bound):
    v = Field("v", (-1, 1))
    end = Input("u", (-bound, bound))
    rate = v.dxx + 50 * sympy.chebyshevt(8, x) * v
    plant = Plant({v: rate}, [Eq(v.dx.at(0), 0), Eq(v.at(1), end)], {"size": norm(v)})
    assert dpsgym.steady_state(plant, setpoints=0).profiles == approx(0, abs=1e-9)
    env = gym.make(dpsgym.register(plant, "Chebyshev"), scenario="operate")
    assert 0 < max(env.reset(seed=seed)[1]["outputs"][0] for seed in range(10)) < 1
