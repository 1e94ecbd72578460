"""A dispersed flow is fed at the end where it enters, whichever way it runs."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym import Eq, Field, Input, Parameter, Plant, danckwerts, ddx
from dpsgym.envs.env import PlantEnv

c = Field("c", (0, 2))
feed = Input("feed", (0, 2))
LENGTH = 2.0
D = 0.2

# Wehner and Wilhelm's outlet for a feed of 1, a speed of 1 and a decay at the rate 0.5.
PECLET = LENGTH / D
ROOT = np.sqrt(1 + 4 * 0.5 * LENGTH / PECLET)
GROWTH = np.exp(ROOT * PECLET / 2)
OUTLET = 4 * ROOT * np.exp(PECLET / 2) / ((1 + ROOT) ** 2 * GROWTH - (1 - ROOT) ** 2 / GROWTH)


def tube(speed, boundary=None, transport=None):
    """Return a tube with a decay, whose output is at x = 0."""
    if transport is None:
        transport = -speed * c.dx
    boundary = boundary or danckwerts(c, feed, speed, D)
    return Plant({c: D * c.dxx + transport - 0.5 * c}, boundary, {"y": c.at(0)}, length=LENGTH)


@pytest.mark.parametrize(
    "speed",
    [-1, Parameter("v", -1.0, spread=0.2), -Parameter("v", 1.0), -Input("pump", (0, 2))],
    ids=str,
)
def test_a_backward_flow_is_fed_at_the_far_end(speed):
    plant = tube(speed)
    steady = dpsgym.steady_state(plant, inputs=[1] * len(plant.inputs))
    assert steady.outputs == approx([OUTLET], rel=1e-5)


@pytest.mark.parametrize("transport", [c.dx, ddx(c)], ids=str)
def test_a_backward_flow_fills_an_empty_tube(transport):
    solver = dpsgym.Solver(tube(-1, transport=transport), 0.5)
    outputs = solver.rollout(np.zeros((1, len(solver.grid.nodes))), np.ones(30)).outputs
    assert outputs[-1] == approx([OUTLET], rel=2e-3)


def test_a_backward_flow_may_recycle_its_outlet():
    plant = tube(-1, danckwerts(c, (feed + c.at(0)) / 2, -1, D))
    assert dpsgym.steady_state(plant, inputs=1).outputs == approx([OUTLET / (2 - OUTLET)], rel=1e-5)


def test_a_keyword_does_not_reverse_a_backward_flow():
    plant = tube(Parameter("v", -1.0))
    benchmark = dpsgym.Benchmark("Backward", plant, 0.2, 5.0, {"c": [0.0]}, {"y": (0.2, 0.6)})
    with pytest.raises(ValueError, match="reversed"):
        PlantEnv(benchmark, parameters={"v": 1})


@pytest.mark.parametrize("speed", [1, -1, Input("v", (-1, 1))], ids=str)
def test_a_speed_that_opposes_the_equation_is_refused(speed):
    with pytest.raises(ValueError, match="the other way"):
        tube(speed, danckwerts(c, feed, -speed, D))


@pytest.mark.parametrize("speed", [Input("v", (-2, 0.1)), Parameter("v", -1, spread=1.2)], ids=str)
def test_a_flow_that_mostly_runs_backward_must_have_its_ends_written_out(speed):
    with pytest.raises(ValueError, match="which end is fed"):
        tube(speed)


def test_a_feed_written_out_at_the_outlet_is_refused():
    ends = [Eq(D * c.dx.at(0), -(c.at(0) - feed)), Eq(c.dx.at(LENGTH), 0)]
    with pytest.raises(ValueError, match="Feed the other end"):
        tube(-1, ends)
