"""The observer and the mismatch compensation remove a model's error."""

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym_baselines.estimators.compensation import Compensation
from tests.helpers.episodes import make


@pytest.mark.parametrize("ratio", [1.0, 4.0])
def test_compensation_finds_a_models_error_however_slow_the_flow_gets(ratio):
    """The output is the time, and each point's prediction is 0.25 short of it."""
    compensation = Compensation(1.0, 3, 1, 1.0)
    leads = ratio * np.array([[1.0], [2.0], [3.0]])
    for time in range(30):
        offsets = compensation.offsets(np.array([float(time)]))
        compensation.record(time + leads - 0.25, np.zeros((3, 1)), ratio)
    assert offsets == approx(0.25)


def test_the_observer_removes_its_gains_fraction_of_the_disagreement():
    env = make("Slab")
    left = []
    first = env.reset(seed=0)[0]
    second = env.step(np.ones(1))[0]
    problem = env.unwrapped.problem
    for gain in (0.0, 0.4):
        agent = dpsgym.make_agent("fd-mpc", env, observer_gain=gain, first_guess={"T": [2, -2]})
        observer = agent.loop.estimator
        nodes = agent.loop.model.grid.nodes
        observer.update(problem.read(first))
        profile = observer.update(reading := problem.read(second)).profiles[0]
        left.append(reading.points - np.interp([0.0, 0.5], nodes, profile))
    assert np.abs(left[0]).max() > 0.5
    assert left[1] == approx(0.6 * left[0], abs=0.01)
