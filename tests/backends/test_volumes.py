"""Finite volumes keep their accuracy on the built-in plants with kinks and fronts."""

import copy

import numpy as np
import pytest

import dpsgym
from dpsgym import Resolution
from tests.helpers.accuracy import assert_accurate


def with_resolution(plant, resolution):
    plant = copy.copy(plant)
    vars(plant)["resolution"] = resolution
    return plant


def response(name, resolution, first, inputs):
    benchmark = dpsgym.find_benchmark(name)
    solver = dpsgym.Solver(with_resolution(benchmark.plant, resolution), benchmark.sample_time)
    start = dpsgym.steady_state(benchmark.plant, inputs=first).at(solver.grid.nodes)
    return solver.rollout(start, inputs).outputs[:, 0]


def test_finite_volumes_are_of_second_order_on_the_hot_spot_between_its_kinks():
    """A step of a jacket sends a kink along the flow, which is at the outlet every tenth sample."""
    steps = [340] * 3, np.random.default_rng(0).uniform(300, 360, (8, 3)).repeat(10, axis=0)
    exact = response("HotSpotReactor", Resolution(960, 1 / 96), *steps)
    found = [
        response("HotSpotReactor", Resolution(n, method="finite-volume"), *steps)
        for n in (47, 95, 191)
    ]
    errors = np.abs(found - exact)[:, 5::10].max(axis=1)
    assert (errors[:-1] / errors[1:] > 4).all()
    assert_accurate(found[-1], exact)


@pytest.mark.parametrize("hold", [3, 7, 15])
def test_the_aerosol_reactor_is_accurate_under_steps_of_any_length(hold):
    steps = [1.1], np.random.default_rng(hold).uniform(0.95, 1.3, 12).repeat(hold)
    stated = dpsgym.find_benchmark("AerosolReactor").plant.resolution
    exact = response("AerosolReactor", Resolution(960, 1 / 960), *steps)
    assert_accurate(response("AerosolReactor", stated, *steps), exact)
