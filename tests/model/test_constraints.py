"""A plant may declare its own constraints, and a bad one names the fix."""

import gymnasium as gym
import pytest
from pytest import approx
from sympy import Piecewise

import dpsgym
from dpsgym import Eq, Field, Input, Plant, integral, x
from tests.helpers.episodes import record

q = Field("q", (0, 4))
heat = Input("heat", (-1, 1))


def tube(**keywords):
    return Plant({q: -q.dx + heat}, [Eq(q.at(0), 1)], {"y": q.at(1)}, **keywords)


def test_a_plants_own_constraints_may_be_on_points_and_integrals():
    constraints = {
        "middle": q.at(0.5) <= 1,
        "mean": (integral((q - q.at(0)) ** 2) <= 0, 0.1),
        "cool": (q >= 2 * x, 5),
    }
    start = dpsgym.Scenario(1.0, dpsgym.Profiles({"q": 1 + x / 2}))
    benchmark = dpsgym.Benchmark(
        "Tube",
        tube(constraints=constraints),
        0.1,
        1,
        {},
        {"y": (1, 2)},
        experiments={"rest": start},
    )
    env = gym.make(dpsgym.register(benchmark), scenario="rest", constraints={"q": [None, 1.4]})
    assert record(env, 0, actions=[[0.5]])["cost"][1] == approx(
        0.25 / 2 + 1 / 12 / 0.1 + 0.5 / 5 + 0.1 / 2
    )


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([q <= 1], "a dict by name"),
        ({"a": q}, "must be an inequality"),
        ({"a": integral(q) <= 1}, "give its scale"),
        ({"a": (q <= 1, 0)}, "greater than 0"),
        ({"a": (q.dx <= 1, 1)}, "slope must be at a point"),
        ({"a": (q.at(2) <= 1, 1)}, "between 0 and 1"),
        ({"a": (Piecewise((q, x < 0.5)) <= 1, 1)}, "none of its cases"),
        ({"a": (integral(q / x) <= 1, 1)}, "infinite at x = 0"),
    ],
)
def test_a_bad_constraint_names_the_fix(constraints, message):
    with pytest.raises(ValueError, match=message):
        tube(constraints=constraints)
    with pytest.raises(ValueError, match=message):  # as a scenario's constraints are added
        tube().with_inequalities(constraints)
