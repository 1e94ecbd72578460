"""The general feedback laws reduce to their published closed forms."""

import gymnasium as gym
import pytest
import sympy
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.special import gammainc

import dpsgym
from dpsgym import Benchmark, Eq, Field, Input, Plant, Profiles, Scenario
from dpsgym_baselines.feedback.lie import REFERENCE_DERIVATIVES, lie_derivatives
from tests.helpers import own_plants
from tests.helpers.episodes import episode, last_error, make

SLOPE, CURVATURE = REFERENCE_DERIVATIVES[:2]


def symbols(names):
    return sympy.symbols(names, real=True)


def highest(plant):
    law = lie_derivatives(plant)
    return law.drift + law.gain * plant.inputs[0].symbol


def chain(order):
    """Equation 3.87 with all its factors 1, as v and its derivatives along the flow."""
    fields = [Field(f"v{k}", (-1, 1)) for k in range(order)]
    push = Input("push", (-400, 400))
    changes = [*fields[1:], push - sum(fields[1:])]
    equations = {v: change - v.dx / 4 for v, change in zip(fields, changes, strict=True)}
    return Plant(equations, [Eq(v.at(0), 0) for v in fields], {"y": fields[0].at(1)})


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


def test_renou_and_perriers_first_move_is_6_24():
    env = make("Bleaching", scenario="paper")
    obs, _ = env.reset()
    outlet = env.unwrapped.profiles().fields["C"][-1]
    exchange = 1 / 30 + 0.001
    expected = outlet + 0.001 / 0.0065 * (-0.05 * (1 + 0.02 * 6) - exchange * (5 - 9)) / exchange
    action = dpsgym.make_agent("renou-perrier", env, "paper").act(obs)
    assert env.step(action)[4]["inputs"][0] == approx(expected, rel=1e-4)


def test_holding_is_no_movement():
    assert episode("CounterFlowPFR", "hold").metrics.movement == 0


def test_a_singular_law_holds_the_input_and_is_counted():
    run = episode("HeatExchanger", "characteristic-feedback", {"slope": 0.0}, scenario="paper")
    assert run.metrics.failures == 150
    assert run.inputs[:, 0] == approx(2.803673)
