"""The economically best steady state is found."""

import dataclasses

import pytest
from pytest import approx

import dpsgym
from dpsgym import Eq, Plant, State
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.envs.env import PlantEnv
from tests.helpers.catalogue import ECONOMISED
from tests.helpers.costly_pipe import BENCH, OPTIMA, c, u
from tests.helpers.episodes import make


@pytest.mark.parametrize("case", OPTIMA)
def test_the_best_steady_state_is_the_closed_forms(case):
    keywords, best = OPTIMA[case]
    problem = PlantEnv(BENCH, **keywords).problem
    assert dpsgym.steady_state(problem, setpoints=1.5).outputs == approx(best, abs=1e-4)


def test_a_plant_that_integrates_has_a_best_steady_state_too():
    level = State("level", (0, 2))
    tank = Plant(
        {c: -c.dx, level: c.at(1) - 2},
        [Eq(c.at(0), u)],
        {"y": level},
        constraints={"dry": level >= 0.4},
        costs={"stock": level},
    )
    problem = PlantEnv(dataclasses.replace(BENCH, plant=tank), scenario="economise").problem
    best = dpsgym.steady_state(problem, back_off=0.1)
    assert (*best.outputs, *best.inputs) == approx((0.5, 2), abs=1e-4)


@pytest.mark.parametrize("name", ECONOMISED)
def test_the_best_steady_state_of_each_task_lies_on_a_constraint(name):
    env = make(name, scenario="economise").unwrapped
    best = dpsgym.steady_state(env.problem)
    plant = env.problem.plant
    pointwise = Pointwise(plant, best.grid)
    readings = pointwise.readings(best.profiles, plant.values(best.inputs))
    assert pointwise.parts.excesses(readings).max() == approx(0, abs=1e-5)
