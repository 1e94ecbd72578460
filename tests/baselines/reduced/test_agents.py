"""The reduced-order agents stabilise their plants, and follow their published laws."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.experiments.seeds import seeds
from dpsgym_baselines.reduced.cost_to_go import CostToGo
from dpsgym_baselines.reduced.moc_adp import SHIPPED
from tests.helpers.episodes import last_error, make


@pytest.mark.parametrize(
    ("name", "agent", "limit"),
    [
        ("CatalyticRod", "modal", 0.02),
        ("TubularReactor", "adaptive-pod", 0.02),
        ("RecycleReactor", "mmpc", 0.005),
    ],
)
def test_the_reduced_order_agents_stabilise_twenty_random_episodes(name, agent, limit):
    env = make(name)
    built = dpsgym.make_agent(agent, env)
    runs = [dpsgym.run_episode(env, built, seed) for seed in seeds("validation", 20)]
    assert not any(run.metrics.runaway for run in runs)
    assert max(map(last_error, runs)) < limit


def test_adaptive_pod_is_not_told_what_it_estimates():
    models = [
        dpsgym.make_agent("adaptive-pod", make("TubularReactor", parameters=changed)).model
        for changed in ({}, {"D": 0.3, "theta": 0.2})
    ]
    names = ("D", "theta")
    other = type(models[0])(models[1].pointwise.plant, models[0].basis, names)
    modes = np.full(len(other.basis), 0.1)
    assert np.array(other.known_and_reaction(modes)) == approx(
        np.array(models[0].known_and_reaction(modes))
    )
    assert np.hstack([other.A, other.B]) == approx(np.hstack([models[0].A, models[0].B]))


def test_adaptive_pods_estimates_follow_28():
    env = make("TubularReactor", scenario="paper")
    agent = dpsgym.make_agent("adaptive-pod", env, "paper")
    problem = agent.problem
    settings = agent.settings
    # At rest a little off the setpoint, so that no input is at a bound.
    steady = dpsgym.steady_state(problem.plant, setpoints=0)
    start = dict(
        zip(problem.plant.field_names, 0.02 + steady.at(np.linspace(0, 1, 9)), strict=True)
    )
    obs, _ = env.reset(options={"state": start})
    assert np.abs(agent.act(obs)).max() < 1
    modes = agent.basis.static_observer(problem.sensors.points) @ problem.read(obs).points
    rates = [
        settings.diffusion_adaptation * modes @ agent.model.A @ modes,
        settings.reaction_adaptation * modes @ agent.model.known_and_reaction(modes)[1],
    ]
    changes = (
        agent.diffusivity - settings.first_diffusivity,
        agent.reaction - settings.first_reaction,
    )
    assert changes == approx(problem.sample_time * np.array(rates), rel=1e-6, abs=0)
    assert all(changes)


def test_mmpc_rebuilds_unless_told_not_to():
    env = make("RecycleReactor", scenario="paper", duration=8.0)
    rebuilds = []
    for rebuild in (True, False):
        agent = dpsgym.make_agent("mmpc", env, "paper", rebuild=rebuild)
        dpsgym.run_episode(env, agent)
        rebuilds.append(len(agent.rebuilt_at))
    assert rebuilds[0] > rebuilds[1] == 0


def test_value_iteration_gives_the_shipped_cost_to_go_again(cli):
    assert cli("value-iteration", "DoublePipe")[0] == 0
    (written,) = Path("runs").glob("*.npz")
    written.rename("again.npz")
    env = make("DoublePipe")
    shipped = dpsgym.make_agent("moc-adp", env)
    again = dpsgym.make_agent("moc-adp", env, cost_to_go="again.npz")
    assert shipped.cost_to_go.seconds in [
        CostToGo.load(path).seconds for path in SHIPPED.glob("*.npz")
    ]
    assert dpsgym.run_episode(env, again).metrics.ism == approx(
        dpsgym.run_episode(env, shipped).metrics.ism, rel=0.02
    )
