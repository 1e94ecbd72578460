"""A policy's integrator removes the offset of any network that roughly follows its setpoints."""

import gymnasium as gym
import numpy as np
import pytest

import dpsgym
from dpsgym.agents.integrator import MOST_TRIM, Integrator
from dpsgym.agents.policy import trained_for
from dpsgym.agents.policy_agent import PolicyAgent
from dpsgym.envs.loop import closed_loop

NAMES = ["y(1)", "setpoint:y", "error:y", "input:u", "preview:y[1]"]
INTEGRATOR = Integrator.of({"rate": 0.05, "outputs": ["y"]}, NAMES)


def feedforward(problem, **about):
    """Return a policy that only turns the setpoint into an input, and so has no feedback at all."""
    names = problem.sensors.names
    present = problem.sensors.parts.preview.start
    weights = np.zeros((present, 1), np.float32)
    weights[names.index("setpoint:T_out")] = 7.5 / 35  # a kelvin for each kelvin
    layer = weights, np.float32([7.5 / 35])
    about |= {"trained_for": trained_for(problem), "lags": [], "activation": "relu"}
    return dpsgym.Policy(
        np.zeros(present, "f"), np.ones(present, "f"), (layer,), about | {"output": "clip"}
    )


@pytest.mark.parametrize("load", [-3, 2])
def test_it_removes_a_load_that_the_network_never_sees(load):
    hidden = {"actuators": {"T_in": {"offset": load}}}
    quiet = {"setpoints": {"T_out": [(0, 52)]}, "drift": {}, "duration": 6000}
    env = gym.make("dps/HotWaterPipe-v0", hidden=hidden, **quiet)
    problem = env.unwrapped.problem

    def offset(**about):
        agent = PolicyAgent(problem, feedforward(problem, **about))
        steps = list(closed_loop(env, agent.act, env.reset(seed=0)[0]))
        return abs(np.mean([step.info["outputs"][0] - 52 for step in steps[-50:]]))

    assert offset() > 1.5
    assert offset(integrator={"rate": 0.014, "outputs": ["T_out"]}) < 0.05


def trims_after(errors, inputs, trims=0.0):
    trims = np.float32([trims])
    for error in errors:
        trims = INTEGRATOR.advanced(trims, np.float32([0, 0, error, inputs, 0]))
    return float(trims[0])


def test_it_winds_up_neither_in_a_brief_transient_nor_at_a_bound():
    assert 0 < trims_after([2.0] * 10, inputs=0.0) < 0.01
    assert trims_after([2.0] * 500, inputs=0.0) == MOST_TRIM
    assert trims_after([2.0] * 500, inputs=1.0) == 0
    assert trims_after([-0.3] * 10, inputs=1.0, trims=0.3) < 0.2


def test_the_trim_moves_the_setpoint_its_error_and_its_preview_alike():
    assert INTEGRATOR.shifts.tolist() == [[0, 1, 1, 0, 1]]
