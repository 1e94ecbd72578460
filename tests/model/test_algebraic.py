"""Algebraic states are what solving their equations by hand gives."""

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from sympy import exp, sin, sqrt

import dpsgym
from dpsgym import Eq, Field, Input, Plant, Resolution, State
from tests.helpers.ergun_bed import ergun_bed

c = Field("c", (0, 2))
drive = Input("drive", (1, 2))
a = State("a", (0.1, 2))
b = State("b", (0.1, 2))
head = State("head", (0.05, 2))


def tube(algebra, inlet=a):
    equations = {c: -c.dx - c} | algebra
    return Plant(equations, [Eq(c.at(0), inlet)], {"y": c.at(1)}, resolution=Resolution(20))


def test_erguns_flow_is_that_of_the_quadratic_solved_by_hand():
    responses = []
    for plant in (ergun_bed(by_hand=False), ergun_bed(by_hand=True)):
        solver = dpsgym.Solver(plant, 10.0)
        start = dpsgym.steady_state(plant, inputs=[0.5]).at(solver.grid.nodes)
        responses.append(solver.rollout(start, np.repeat([0.9, 0.2], 15)).outputs[:, 0])
    assert np.ptp(responses[0]) > 50
    assert responses[0] == approx(responses[1], rel=1e-8)


@pytest.mark.parametrize(
    ("algebra", "root"),
    [
        ({a: Eq(3 * a, drive + c.at(1))}, 1.5 / (3 - np.exp(-1))),
        ({a: Eq(a**3, drive)}, 1.5 ** (1 / 3)),
        ({a: Eq(a**2, b), b: Eq(b, drive * a)}, 1.5),
        ({a: Eq(a**2 + b**2, 2 * drive), b: Eq(b**3, a**3)}, 1.5**0.5),
        ({a: Eq(head, a**2), b: Eq(head, 4 * b**2), head: Eq(a + b, drive)}, 1.0),
        ({a: Eq(a**1.75, (2 * b) ** 1.75), b: Eq(a + b, drive)}, 1.0),
    ],
    ids=["linear", "nonlinear", "one inside the other", "nested", "parallel pipes", "Blasius"],
)
def test_the_steady_state_and_the_solver_both_find_the_root(algebra, root):
    plant = tube(algebra)
    assert dpsgym.steady_state(plant, inputs=[1.5]).outputs == approx([root / np.e], rel=1e-4)
    solver = dpsgym.Solver(plant, 0.25)
    start = np.ones((len(plant.fields), len(solver.grid.nodes)))
    assert solver.rollout(start, np.full(40, 1.5)).outputs[-1] == approx([root / np.e], rel=2e-3)


@pytest.mark.parametrize(
    ("algebra", "message"),
    [
        ({a: Eq(a**2, -drive)}, "has no root between 0.1 and 2"),
        ({a: Eq(sin(6 * a), drive / 4)}, r"can have \d roots"),
        ({a: Eq(c.at(1), drive)}, "does not decide a"),
        ({a: Eq(sqrt(a - 1), drive / 4)}, "has no value somewhere"),
        ({a: Eq(a, drive), c: Eq(c, a)}, "(?i)field"),
    ],
)
def test_an_equation_with_no_one_root_is_refused_and_so_is_an_algebraic_field(algebra, message):
    with pytest.raises(ValueError, match=message):
        tube(algebra)


def test_a_root_that_is_lost_in_an_episode_is_named():
    wide = Input("drive", (-1, 2))
    plant = tube({a: Eq(a**2 * exp(a / 10), wide)})
    benchmark = dpsgym.Benchmark("LostRoot", plant, 0.1, 2.0, {"c": [1]}, {"y": (0.3, 0.4)})
    env = gym.make(dpsgym.register(benchmark), scenario="track")
    env.reset(seed=0)
    with pytest.raises(dpsgym.SolverError, match="equation of a has no root"):
        env.step(-np.ones(1, np.float32))
