"""Plants on a periodic domain are solved as users declare them."""

import gymnasium as gym
import numpy as np
import pytest
import sympy
from pytest import approx
from scipy.special import erf

import dpsgym
from dpsgym import Eq, Field, Input, Plant, Resolution, Solver, State, actuator_array, ddx, norm, x
from tests.helpers.accuracy import assert_accurate

u = Field("u", (-1, 3))
a = Input("a", (-1, 1))


def test_a_korteweg_de_vries_soliton_keeps_its_shape():
    push = 0.01 * a * sympy.sin(2 * sympy.pi * x / 30)
    plant = Plant(
        {u: -ddx(3 * u**2) - u.dxxx + push}, outputs={"u": u.at(15)}, length=30, periodic=True
    )
    solver = Solver(plant, 0.1)

    def soliton(time):  # of speed 4
        return 2 / np.cosh((solver.grid.nodes - 4 * time) % 30 - 15) ** 2

    assert_accurate(solver.rollout([soliton(0)], [0.0] * 100).state[0], soliton(10))


def test_each_wave_of_a_linear_ring_follows_its_own_factor():
    rate = -2 * u.dx + 0.1 * u.dxx + 0.3 * u.dxxx - 0.05 * u.dxxxx + a * sympy.cos(x)
    solver = Solver(Plant({u: rate}, outputs={"u": u.at(1)}, length=2 * np.pi, periodic=True), 0.25)
    nodes = solver.grid.nodes
    one, two = (-2j * k - 0.1 * k**2 - 0.3j * k**3 - 0.05 * k**4 for k in (1, 2))
    exact = np.exp(2j * nodes + 2 * two) + 0.5 * np.exp(1j * nodes) * np.expm1(2 * one) / one
    assert solver.rollout([np.cos(2 * nodes)], [0.5] * 8).state[0] == approx(exact.real, abs=1e-9)


def test_the_ring_solver_is_of_fourth_order_in_time():
    ends = []
    for step in (0.025, 0.0125, 0.00625, 0.0005):
        rate = -u * u.dx + 0.2 * u.dxx + a
        plant = Plant(
            {u: rate},
            outputs={"u": u.at(1)},
            length=2 * np.pi,
            periodic=True,
            resolution=Resolution(31, step),
        )
        solver = Solver(plant, 1.0)
        ends.append(solver.rollout([np.sin(solver.grid.nodes)], [0.5]).state)
    errors = np.abs(np.array(ends[:-1]) - ends[-1]).max(axis=(1, 2))
    assert np.log2(errors[:-1] / errors[1:]) == approx([4, 4], abs=0.3)


def test_a_ring_may_have_a_lumped_state_and_an_integral():
    total = State("total", (-5, 5))
    equations = {u: u.dxx - u + a, total: dpsgym.integral(u)}
    solver = Solver(Plant(equations, outputs={"total": total}, length=2, periodic=True), 0.1)
    found = solver.rollout(np.zeros(solver.pointwise.shape), [1.0] * 20).outputs[:, 0]
    times = 0.1 * np.arange(21)
    assert found == approx(2 * (times + np.expm1(-times)), abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "keywords", "message"),
    [
        (u.dxx + a, {"boundary": [Eq(u.at(0), 0)]}, "no ends"),
        (u.dxxxx + a, {}, "must damp"),
        (-u.dxx + a, {}, "nothing to damp it"),
        (u.dxx + dpsgym.running_integral(u) + a, {}, "would jump"),
        (-u.dxxxx + a, {"periodic": False}, "only a plant with periodic=True"),
    ],
)
def test_what_has_no_solution_on_a_ring_is_refused(rate, keywords, message):
    with pytest.raises(ValueError, match=message):
        Solver(Plant({u: rate}, outputs={"u": u.at(0.5)}, **{"periodic": True} | keywords), 0.1)


@pytest.mark.parametrize(
    ("symbolic", "numeric"),
    [(sympy.acos, np.arccos), (sympy.asin, np.arcsin), (sympy.atan, np.arctan), (sympy.erf, erf)],
)
def test_an_inverse_function_or_erf_is_compiled_as_it_reads(symbolic, numeric):
    rate = -u.dx + symbolic(0.8 * a)
    solver = Solver(Plant({u: rate}, [Eq(u.at(0), 0)], {"u": u.at(1)}), 0.25)
    found = solver.rollout(np.zeros(solver.pointwise.shape), [0.7] * 6).outputs[-1]
    assert found == approx(numeric(0.56), rel=1e-6)


def long_ring():
    """With 80 actuators, whose bounds have more corners than could ever be visited."""
    v = Field("v", (-3, 3))
    places = 2.5 * np.arange(80)
    forcing = actuator_array("a", (-1, 1), places, sympy.exp(-(x**2) / 1.28), period=200)
    plant = Plant(
        {v: -ddx(v**2 / 2) - v.dxx - v.dxxxx + forcing},
        outputs={"size": norm(v / np.sqrt(200))},
        length=200,
        periodic=True,
    )
    return dpsgym.Benchmark(
        "LongRing",
        plant,
        0.5,
        10.0,
        {"v": places},
        {"size": 0.0},
        output_ranges={"size": (-2, 2)},
        unmeasured=["size"],
        start=dpsgym.Attractor(100.0, count=32),
    )


@pytest.mark.slow
def test_a_long_ring_with_eighty_actuators_is_calmed_by_local_feedback():
    env = gym.make(dpsgym.register(long_ring()))
    problem = env.unwrapped.problem
    assert problem.plant.input_names[::79] == ("a00", "a79")
    obs, first = env.reset(seed=0)
    for _ in range(60):
        obs, *_, info = env.step(np.clip(-0.8 * problem.read(obs).points, -1, 1))
    assert info["outputs"] < 0.1 * first["outputs"]


def test_an_actuator_reaches_round_the_ring():
    forcing = actuator_array("b", (0, 1), [0.0, 4.0], sympy.exp(-(x**2)), period=10)
    first, second = sorted(forcing.free_symbols - {x}, key=str)
    assert float(forcing.subs({first: 1, second: 0, x: 9.5})) == approx(np.exp(-0.25))
    assert float(forcing.subs({first: 0, second: 2, x: 3.0})) == approx(2 * np.exp(-1))
    with pytest.raises(ValueError, match="expression of x"):
        actuator_array("b", (0, 1), [0.0], 1.0)
