"""The general laws against the thesis's closed forms."""

import gymnasium as gym
import numpy as np
import own_plants
import pytest
import sympy
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.special import gammainc
from support import episode, last_error, make

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Plant, Profiles, Scenario
from dpsgym_baselines.estimators.compensation import Compensation
from dpsgym_baselines.feedback.lie import REFERENCE_DERIVATIVES, lie_derivatives

SLOPE, CURVATURE = REFERENCE_DERIVATIVES[:2]


def symbols(names):
    return sympy.symbols(names, real=True)


def highest(plant):
    law = lie_derivatives(plant)
    return law.drift + law.gain * plant.inputs[0].symbol


def test_the_heat_exchangers_law_is_3_58():
    env = make("HeatExchanger", scenario="paper", sensors="full")
    agent = dpsgym.make_agent("characteristic-feedback", env, "paper")
    integral = 0
    obs, info = env.reset(options={"state": {"T": [0, 3.2]}})
    for _ in range(30):
        outlet = info["outputs"][0]
        integral += 0.02 * (outlet - 3)
        obs, _, _, _, info = env.step(agent.act(obs))
        assert info["inputs"][0] == approx(
            2 * (outlet - 3 + integral / 0.2 - (outlet - 10) / 6), rel=1e-5
        )


def test_the_double_pipes_derivative_is_3_77():
    t1, t2, slope, h1, h2, u1, u2 = symbols("T1 T2 T2_x h1 h2 u1 u2")
    printed = -h2 * (h1 + h2) * (t1 - t2) - h2 * (u1 + u2) * slope + u1 * u2 * CURVATURE
    assert sympy.expand(highest(dpsgym.find_benchmark("DoublePipe").plant) - printed) == 0


def test_the_reactors_second_derivative_is_that_along_a_characteristic():
    plant = dpsgym.find_benchmark("PFR").plant
    constants = {p.symbol: p.value for p in plant.parameters} | {
        plant.inputs[0].symbol: 380,
        CURVATURE: 0,
    }
    fields = [field.symbol for field in plant.fields]
    start = [3.5, 0.5, 328.0]
    sources = sympy.lambdify([fields], [term.source.subs(constants) for term in plant.terms])
    ends = [
        solve_ivp(lambda _, q: sources(q), (0, h), start, rtol=1e-12, atol=1e-14).y[1, -1]
        for h in (-1e-3, 1e-3)
    ]
    found = highest(plant).subs(constants).subs(dict(zip(fields, start, strict=True)))
    assert float(sympy.expand(found)) == approx((sum(ends) - 2 * start[1]) / 1e-6, rel=1e-4)


def test_a_plant_that_is_nonlinear_in_its_slope_gets_3_31():
    q, p, push = symbols("q q_x push")
    # For q_t + F = 0 the characteristics are dx/dt = F_p and dq/dt = p F_p - F.
    expected = 0.1 * p**2 - q + push - (1 + 0.2 * p) * SLOPE
    assert sympy.expand(highest(own_plants.nonlinear_in_slope) - expected) == 0
    env = gym.make(
        dpsgym.register(own_plants.nonlinear_in_slope, "Sloped"),
        scenario="track",
        setpoints=[[0, 1.3]],
        duration=15,
    )
    agent = dpsgym.make_agent("characteristic-feedback", env)
    assert last_error(dpsgym.run_episode(env, agent)) < 1e-3


def chain(order):
    """Equation 3.87 with all its factors 1, as v and its derivatives along the flow."""
    fields = [Field(f"v{k}", (-1, 1)) for k in range(order)]
    push = Input("push", (-400, 400))
    changes = [*fields[1:], push - sum(fields[1:])]
    equations = {v: change - v.dx / 4 for v, change in zip(fields, changes, strict=True)}
    return Plant(equations, [Eq(v.at(0), 0) for v in fields], {"y": fields[0].at(1)})


@pytest.mark.parametrize("order", [2, 3])
def test_a_plant_of_higher_order_gets_3_86_and_3_87(order):
    plant = chain(order)
    rest = sum(field.symbol for field in plant.fields[1:])
    assert lie_derivatives(plant).degree == order
    expected = plant.inputs[0].symbol - rest - REFERENCE_DERIVATIVES[order - 1] / 4**order
    assert sympy.expand(highest(plant) - expected) == 0


@pytest.mark.parametrize("order", [2, 3])
def test_feedback_of_higher_order_places_every_pole(order):
    """Until the inlet's effect arrives, y obeys (d/dt + 4)^n y = 0 from rest."""
    paper = Scenario(2.5, Profiles(), setpoints={"y": [(0, 0.5)]})
    benchmark = Benchmark(
        "Chain", chain(order), 0.004, 1.0, {}, {"y": (-1, 1)}, experiments={"paper": paper}
    )
    env = gym.make(dpsgym.register(benchmark), scenario="paper", sensors="full")
    agent = dpsgym.make_agent("characteristic-feedback", env, slope=0.0, integral_time=1e9)
    run = dpsgym.run_episode(env, agent)
    assert run.outputs[:, 0] == approx(0.5 * gammainc(order, 4 * run.times), abs=0.005)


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


def stage_costs(**settings):
    env = make("PFR", scenario="paper", sensors="full")
    agent = dpsgym.make_agent("cbmpc", env, "paper", **settings)
    agent.act(env.reset()[0])
    return (agent.loop.model.predict(agent.loop.solution.plan[None])[0, :, 0] - 1) ** 2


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


def test_renou_and_perriers_first_move_is_6_24():
    env = make("Bleaching", scenario="paper")
    obs, _ = env.reset()
    outlet = env.unwrapped.profiles().fields["C"][-1]
    exchange = 1 / 30 + 0.001
    expected = outlet + 0.001 / 0.0065 * (-0.05 * (1 + 0.02 * 6) - exchange * (5 - 9)) / exchange
    action = dpsgym.make_agent("renou-perrier", env, "paper").act(obs)
    assert env.step(action)[4]["inputs"][0] == approx(expected, rel=1e-4)


def test_operations_follow_the_work_that_is_asked_for():
    counts = [
        episode(
            "PFR", "fd-mpc", {"preset": "default", "horizon": horizon}, duration=0.3
        ).metrics.operations
        for horizon in (0.5, 1.0, 1.5)
    ]
    assert counts[2] - counts[1] == approx(counts[1] - counts[0], rel=0.02)
    assert counts[1] > 1.5 * counts[0]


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
