"""The agents find the economic optimum under zones, prices and forecasts."""

import dataclasses

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym import Eq, Plant
from dpsgym.agents.applicability import fitting_agents
from dpsgym.envs.env import PlantEnv
from tests.helpers.catalogue import ECONOMISED
from tests.helpers.costly_pipe import BENCH, OPTIMA, PIPE, c, load, u
from tests.helpers.episodes import make
from tests.helpers.marks import mostly_slow

EXACT = {"scenario": "track", "setpoints": {"y": [[0, 1.5]]}, "duration": 15}


@pytest.mark.parametrize("agent", ["nmpc", "oracle", "dmc", "cbmpc", "fd-mpc", "pid", "pi", "lqg"])
@pytest.mark.parametrize("case", OPTIMA)
def test_each_agent_settles_on_the_optimum(case, agent):
    if (case, agent) == ("a constraint", "fd-mpc"):
        pytest.skip("its cells smear the front, so it needs the margin that autotuning gives it")
    keywords, best = OPTIMA[case]
    env = PlantEnv(BENCH, **EXACT, **keywords)
    is_law = agent in ("pid", "pi", "lqg")
    settings = {"back_off" if is_law else "margin": 0} if "constraints" in keywords else {}
    run = dpsgym.run_episode(env, dpsgym.make_agent(agent, env, **settings))
    # The others have few moves, and dmc takes the curved price as linear.
    tolerance = 0.01 if is_law else 2e-3 if agent in ("nmpc", "oracle") else 0.1
    assert run.outputs[100:120, 0] == approx(best, abs=tolerance)
    assert not run.metrics.failures


@pytest.mark.parametrize("agent", ["nmpc", "dmc"])
def test_inside_a_zone_an_mpc_does_not_move(agent):
    env = PlantEnv(BENCH, zones={"y": 2.0})
    assert dpsgym.run_episode(env, dpsgym.make_agent(agent, env)).metrics.movement < 1e-3


@pytest.mark.parametrize("agent", ["nmpc", "dmc", "oracle"])
def test_an_mpc_meets_a_load_that_is_forecast(agent):
    outlet = Plant(
        {c: -c.dx - 0.5 * c}, [Eq(c.at(0), u)], {"y": c.at(1) + load}, resolution=PIPE.resolution
    )
    bench = dataclasses.replace(BENCH, plant=outlet)
    steps = {"load": [[6, 0.3], [10, -0.3]]}

    def loss(**keywords):
        env = PlantEnv(
            bench, **EXACT, disturbances=steps, sensors={"c": [1.0], "load": True}, **keywords
        )
        settings = {"move_weight": 1e-3} if agent == "dmc" else {}
        run = dpsgym.run_episode(env, dpsgym.make_agent(agent, env, **settings))
        return np.mean((run.outputs[50:] - 1.5) ** 2)

    assert loss(forecast={"load": 3.0}) < 0.3 * loss()


@pytest.mark.parametrize("name", mostly_slow(ECONOMISED, "Bleaching", "SolarField"))
def test_every_agent_starts_economise(name):
    env = make(name, scenario="economise", duration=6 * dpsgym.find_benchmark(name).sample_time)
    for agent in fitting_agents(env.unwrapped.problem):
        metrics = dpsgym.run_episode(env, dpsgym.make_agent(agent, env)).metrics
        assert (agent, metrics.failures, metrics.runaway) == (agent, 0, False)


@pytest.mark.autotuned
def test_a_feedback_law_backs_off_as_far_as_pays():
    def loss(**settings):
        (result,) = dpsgym.evaluate(
            "Bleaching",
            "pi",
            scenario="economise",
            seeds="validation",
            episodes=12,
            preset="default",
            settings=settings,
        )
        return result.loss

    assert loss() < 0.97 * min(loss(back_off=0.0), loss(back_off=0.6))
