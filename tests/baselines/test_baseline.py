"""An agent checks its observations, and can be pickled."""

import pickle

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.agents.applicability import fitting_agents
from tests.helpers.episodes import make


@pytest.mark.parametrize("name", ["pi", "nmpc", "sac"])
def test_an_agent_refuses_another_shape_and_holds_its_input_on_a_nan(name):
    env = make("Slab")
    agent = dpsgym.make_agent(name, env)
    (obs, _) = env.reset(seed=0)
    for wrong in (0.5, obs[:1], np.array([obs, obs])):
        with pytest.raises(ValueError, match="one vector of 5 numbers"):
            agent.act(wrong)
    first = agent.act(obs)
    broken = obs.copy()
    broken[:4] = np.nan
    assert (agent.act(broken), agent.failures) == (approx(obs[-1:]), 1)
    assert agent.act(obs) == first


@pytest.mark.parametrize(
    ("name", "scenario"), [("PFR", "operate"), ("Bleaching", "operate"), ("CatalyticRod", "robust")]
)
def test_a_pickled_agent_goes_on_as_the_original(name, scenario):
    env = make(name, scenario=scenario)
    for label in fitting_agents(env.unwrapped.problem):
        agent = dpsgym.make_agent(label, env)
        (obs, _) = env.reset(seed=0)
        for _ in range(4):
            obs = env.step(agent.act(obs))[0]
        twin = pickle.loads(pickle.dumps(agent))
        assert twin.act(obs) == approx(agent.act(obs), abs=1e-6), label
