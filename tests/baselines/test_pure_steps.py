"""A control law's step function changes none of its arguments, and gives the agent's move."""

import copy
import pickle

import numpy as np
import pytest

import dpsgym
from dpsgym_baselines.feedback import pi, pid_law
from dpsgym_baselines.mpc import convolution
from tests.helpers.episodes import make

STEPS = {
    "pi": lambda agent, state, now: pi.step(agent.design, state, now, agent.targets.at),
    "pid": lambda agent, state, now: pid_law.step(agent.design, state, now, agent.targets.at),
    "dmc": lambda agent, state, now: convolution.step(agent.design, state, now, None),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_changes_none_of_its_arguments_and_is_the_agents_move(name):
    env = make("DoublePipe", scenario="operate")
    agent = dpsgym.make_agent(name, env, "default")
    (obs, _) = env.reset(seed=1)
    problem = env.unwrapped.problem
    state = copy.deepcopy(agent.state)
    for _ in range(30):
        before = pickle.dumps(state)
        reading = problem.read(obs)
        (later, commands, *_), (_, again, *_) = (STEPS[name](agent, state, reading) for _ in "ab")
        assert pickle.dumps(state) == before
        assert np.array_equal(commands, again)
        state = later
        action = agent.act(obs)
        assert np.array_equal(action, problem.action(commands))
        obs = env.step(action)[0]
