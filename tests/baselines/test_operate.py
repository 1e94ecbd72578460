"""Every agent starts `operate` and `shift`, and the scenario tells the agents apart."""

import numpy as np
import pytest

import dpsgym
from dpsgym.agents.applicability import fitting_agents
from tests.helpers.catalogue import SAMPLE
from tests.helpers.episodes import make, metrics
from tests.helpers.marks import mostly_slow, slow


@pytest.mark.parametrize("name", mostly_slow(dpsgym.PLANTS, *SAMPLE, "KuramotoSivashinsky"))
@pytest.mark.parametrize(
    "keywords", [{"scenario": "operate"}, slow({"scenario": "shift", "sensors": "full"})]
)
def test_every_agent_starts_both_scenarios(name, keywords):
    env = make(name, duration=6 * dpsgym.find_benchmark(name).sample_time, **keywords)
    refused = {"fd-mpc"} if name == "Traffic" else set()  # by its automatic tuning
    for agent in {*fitting_agents(env.unwrapped.problem)} - refused:
        built = dpsgym.make_agent(agent, env)
        runs = [dpsgym.run_episode(env, built, seed).metrics for seed in (1, 2, 1)]
        assert (agent, runs[0].failures, runs[0].runaway) == (agent, 0, False)
        assert runs[0].loss == runs[2].loss, agent


@pytest.mark.parametrize("name", ["Slab", "PFR"])
def test_operate_tells_the_agents_apart(name):
    losses = [metrics(name, agent, 3)["loss"] for agent in ("oracle", "nmpc", "pid", "pi", "hold")]
    assert (np.divide(losses[1:], losses[:-1]) > 1.2).all()
