"""Characteristic-based MPC follows the thesis's equations."""

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import dpsgym
from tests.helpers import own_plants
from tests.helpers.episodes import episode, make


def stage_costs(**settings):
    env = make("PFR", scenario="paper", sensors="full")
    agent = dpsgym.make_agent("cbmpc", env, "paper", **settings)
    agent.act(env.reset()[0])
    return (agent.loop.model.predict(agent.loop.solution.plan[None])[0, :, 0] - 1) ** 2


@pytest.mark.parametrize("moves", [1, 2, 3])
def test_cbmpc_on_a_linear_plant_is_4_16(moves):
    env = gym.make(
        dpsgym.register(own_plants.linear, "Linear"),
        scenario="track",
        sensors="full",
        setpoints=[[0, 1.0]],
    )
    agent = dpsgym.make_agent(
        "cbmpc", env, points=5, moves=moves, move_weight=0.0, compensation=0.0
    )
    obs, _ = env.reset(seed=0, options={"state": {"q": [0.4, 0.9]}})
    b = -0.7
    c = 1.3
    times = 0.1 * np.arange(1, 6)
    free = np.exp(b * times) * (0.4 + 0.5 * (1 - 2 * times))
    held_from = c / b * (np.exp(b * np.maximum(times[:, None] - 0.1 * np.arange(moves), 0)) - 1)
    matrix = held_from - np.pad(held_from[:, 1:], [(0, 0), (0, 1)])
    expected = np.linalg.solve(matrix.T @ matrix, matrix.T @ (1 - free))[0]
    assert env.step(agent.act(obs))[4]["inputs"][0] == approx(expected, rel=1e-3)
    first = agent.operations
    agent.act(obs)
    assert agent.operations - first < first  # S is worked out once


def test_the_terminal_constraint_makes_the_last_error_the_smallest():
    free, constrained = (
        stage_costs(points=10, iterations=5, terminal_constraint=flag) for flag in (False, True)
    )
    assert free[-1] > 10 * free.min()
    assert constrained[-1] < free[-1] / 10


def test_the_setpoint_filter_slows_the_first_move():
    moves = [
        episode(
            "PFR", "cbmpc", {"preset": "paper", "setpoint_filter": share}, scenario="paper"
        ).inputs
        for share in (1, 0.5)
    ]
    assert np.diff(moves[1][:2, 0]) == approx(np.diff(moves[0][:2, 0]) / 2, rel=0.01)


def test_the_move_penalty_is_on_changes_from_one_move_to_the_next():
    env = make("PFR", scenario="paper", sensors="full")
    reading = env.unwrapped.problem.read(env.reset()[0])
    costs = []
    for weight in (0.0, 2.0):
        agent = dpsgym.make_agent("fd-mpc", env, "default", moves=3, move_weight=weight)
        agent.move(reading)
        plans = reading.inputs + np.array([[[1.0], [4.0], [2.0]]])
        costs.append(agent.loop.search.costs(agent.loop.goal, plans)[0])
    assert costs[1] - costs[0] == approx(2 * (1 + 9 + 4))


def test_operations_follow_the_work_that_is_asked_for():
    counts = [
        episode(
            "PFR", "fd-mpc", {"preset": "default", "horizon": horizon}, duration=0.3
        ).metrics.operations
        for horizon in (0.5, 1.0, 1.5)
    ]
    assert counts[2] - counts[1] == approx(counts[1] - counts[0], rel=0.02)
    assert counts[1] > 1.5 * counts[0]


def test_cbmpc_does_well_on_the_published_step_from_the_default_sensors():
    assert episode("CounterFlowPFR", "cbmpc", scenario="paper").metrics.ism < 0.025
