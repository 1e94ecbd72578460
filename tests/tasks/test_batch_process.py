"""Agents run a plant that has no steady state from the scenario's start, or say why they cannot."""

import gymnasium as gym
import pytest
from pytest import approx

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Plant, Profiles, Scenario, State, x
from dpsgym.agents.protocol import DoesNotFit
from dpsgym.deploy.driving import call_for

T = Field("T", (290, 405))
F = State("F", (0, 600))
retort = Input("retort", (290, 403))
CAN = Plant(
    {T: 1.6e-7 * (T.dxx + T.dx / x), F: 10 ** ((T.at(0) - 394.25) / 10)},
    [Eq(T.dx.at(0), 0), Eq(T.at(0.03), retort)],
    {"F0": F},
    length=0.03,
)
COLD = Profiles({"T": 300, "F": 0}, inputs=[300])
RETORT = Benchmark(
    "Retort",
    CAN,
    60.0,
    1500.0,
    {"T": [0.0], "F": True},
    {"F0": (300, 400)},
    start=COLD,
    experiments={"batch": Scenario(6000.0, COLD, setpoints={"F0": [(0, 360)]})},
)


@pytest.fixture(scope="module")
def env():
    return gym.make(dpsgym.register(RETORT), scenario="batch")


@pytest.mark.parametrize("agent", ["nmpc", "oracle"])
def test_a_planner_ends_the_batch_at_its_target(env, agent):
    episode = dpsgym.run_episode(env, dpsgym.make_agent(agent, env))
    assert episode.outputs[-1] == approx([360], rel=0.03)


def test_hold_keeps_the_inputs_of_the_start(env):
    episode = dpsgym.run_episode(env, dpsgym.make_agent("hold", env))
    assert episode.inputs == approx(300)


@pytest.mark.parametrize("agent", ["pi", "pid", "dmc", "open-loop", "lqg"])
def test_the_others_say_that_they_need_a_steady_state(env, agent):
    with pytest.raises(DoesNotFit, match="needs a steady state"):
        dpsgym.make_agent(agent, env)


def test_check_says_so_and_commission_refuses():
    report = dpsgym.check(RETORT, scenario="batch")
    assert not report["has_steady_state"]
    assert report["agents"]["nmpc"] is None
    with pytest.raises(ValueError, match="steady state"):
        dpsgym.commission(RETORT, "hold", scenario="batch")


class Recipe:
    """A user's own agent, which heats until the lethality has reached 150 and then cools."""

    def __init__(self, problem):
        self.problem = problem

    def reset(self):
        pass

    def act(self, obs):
        is_done = self.problem.read(obs).points[-1] > 150
        return self.problem.action([290.0 if is_done else 403.0])


def test_a_controller_runs_a_users_agent_as_the_environment_does(env):
    expected = dpsgym.run_episode(env, dpsgym.make_agent(Recipe, env))
    controller = dpsgym.Controller(env, Recipe)
    problem = env.unwrapped.problem
    obs, _ = env.reset(seed=0)
    for step in range(problem.steps):
        move = controller.step(60.0 * step, **call_for(controller, obs))
        assert (move.mode, move.alarms) == ("automatic", {})
        obs, *_, info = env.step(problem.action(list(move.inputs.values())))
    assert 150 < info["outputs"][0] == approx(expected.outputs[-1, 0], rel=0.1)


def test_dpc_learns_a_batch_nearly_as_well_as_the_oracle_plans_it(env, tmp_path):
    policy = dpsgym.train(RETORT, tmp_path, scenario="batch")
    learned, planned = (
        dpsgym.run_episode(env, dpsgym.make_agent(agent, env)).metrics.ism
        for agent in (policy, "oracle")
    )
    assert learned < 1.1 * planned


def test_a_batch_that_rests_only_once_all_is_used_up_is_a_batch_too():
    A = Field("A", (0, 1))
    B = Field("B", (0, 1))
    k = Input("k", (0.5, 2))
    plant = Plant({A: -k * A, B: k * A - k**2 * B / 2}, [], {"B_now": B.at(0)})
    start = Profiles({"A": 1, "B": 0}, inputs=[1])
    benchmark = Benchmark("Series", plant, 0.1, 2.0, {"B": [0]}, {"B_now": (0.3, 0.5)}, start=start)
    assert not dpsgym.check(benchmark, scenario="track")["has_steady_state"]
