"""The scenarios `track` and `robust` are reachable, demanding and well resolved."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import dpsgym
from dpsgym.analysis.steady import SteadySolver, within_bounds
from dpsgym.experiments import seeds
from dpsgym.experiments.environments import setup_of
from tests.helpers.catalogue import HARD, SAMPLE, TUNED
from tests.helpers.episodes import episode, make
from tests.helpers.marks import mostly_slow, slow

every_plant = pytest.mark.parametrize("name", TUNED)


@every_plant
@pytest.mark.parametrize("scenario", ["track", slow("robust")])
def test_every_setpoint_is_reachable_at_every_corner_of_the_parameters(name, scenario):
    setup = setup_of(name, {"scenario": scenario})
    plant = setup.problem.plant
    drawn = setup.scenario.mismatch
    solver = SteadySolver(plant)
    for corner in itertools.product(*drawn.values()):
        solver.model.nominal = plant.values(parameters=dict(zip(drawn, corner, strict=True)))
        for setpoints in itertools.product(*setup.scenario.random_setpoints.values()):
            steady = within_bounds(plant, solver.for_outputs(np.array(setpoints)))
            assert steady.outputs == approx(setpoints, abs=1e-6)


@pytest.mark.parametrize("name", mostly_slow(TUNED, *SAMPLE))
@pytest.mark.slow
def test_on_robust_trusting_the_model_blindly_is_clearly_worse(name):
    """The blind agent steers a nominal twin that has the same setpoints, and copies its actions."""
    env = make(name, scenario="robust")
    nominal = {p.name: p.value for p in env.unwrapped.problem.plant.parameters if p.spread}
    twin = make(name, scenario="robust", mismatch=nominal, noise=0)
    agent = dpsgym.make_agent("nmpc" if name in HARD else "fd-mpc", env)
    errors = np.zeros(2)
    for seed in seeds.seeds("validation", 6):
        planned = dpsgym.run_episode(twin, agent, seed)
        seeing = dpsgym.run_episode(env, agent, seed)
        env.reset(seed=seed)
        for inputs in planned.inputs[1:]:
            _, _, terminated, _, info = env.step(env.unwrapped.to_action(inputs))
            if terminated:
                break
        errors += info["ism"], seeing.metrics.ism
    assert errors[0] > 1.15 * errors[1]


@every_plant
def test_refining_moves_the_closed_loop_ism_by_under_one_per_cent(name):
    coarse, fine = (episode(name, "pi", refine=refine).metrics.ism for refine in (1, 2))
    assert coarse == approx(fine, rel=0.01)


def test_track_has_about_three_setpoints_each_held_long_enough():
    env = gym.make_vec("dps/CounterFlowPFR-v0", 300, scenario="track")
    infos = [env.reset(seed=0)[1]] + [env.step(np.zeros((300, 1)))[4] for _ in range(120)]
    setpoints = np.array([info["setpoints"][:, 0] for info in infos]).T
    holds = [np.diff([0, *1 + np.flatnonzero(np.diff(row)), 120]) for row in setpoints]
    assert np.mean(list(map(len, holds))) == approx(3, abs=0.4)
    assert min(map(min, holds)) >= 30
    assert len({hold[0] for hold in holds}) > 15
    assert 0.6 <= setpoints.min() < setpoints.max() <= 1
