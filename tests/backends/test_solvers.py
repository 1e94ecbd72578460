"""The solvers follow exact and independent solutions at their stated order."""

import copy

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import dpsgym
from dpsgym import Resolution, Solver
from tests.helpers import own_plants
from tests.helpers.accuracy import assert_accurate
from tests.helpers.catalogue import UNSTABLE
from tests.helpers.episodes import make


def plant(name, resolution=None):
    declared = copy.copy(dpsgym.find_benchmark(name).plant)
    vars(declared)["resolution"] = resolution or declared.resolution
    return declared


def outputs(solver, start, inputs):
    return solver.rollout(np.atleast_2d(start), inputs).outputs[:, 0]


def test_the_heat_exchanger_follows_its_exact_solution():
    solver = Solver(plant("HeatExchanger"), 0.02)
    times = 0.02 * np.arange(41)
    exact = 10 + (np.maximum(2 * (1 - 2 * times), 0) - 10) * np.exp(-np.minimum(times, 0.5))
    assert outputs(solver, 2 * solver.grid.nodes, np.full(40, 2.0)) == approx(exact, abs=0.01)


def test_the_slab_follows_its_fourier_series():
    solver = Solver(plant("Slab"), 0.02)
    times = 0.02 * np.arange(1, 51)
    k = np.arange(50)[:, None]
    rates = (k + 0.5) * np.pi
    exact = 1 - (2 * (-1) ** k / rates * np.exp(-(rates**2) * times)).sum(axis=0)
    assert outputs(solver, 0 * solver.grid.nodes, np.ones(50))[1:] == approx(exact, abs=1e-4)


def test_an_undamped_string_follows_dalembert():
    solver = Solver(plant("String"), 0.1)
    times = 0.1 * np.arange(41)
    run = solver.rollout(np.zeros((3, 301)), np.ones(40), {"damping": 0.0})
    assert run.outputs[:, 0] == approx(
        np.interp(times, [0.5, 1.5, 2.5, 3.5], [0, 1, 1, 0]), abs=0.005
    )


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def test_the_transport_solver_is_of_second_order():
    coarse = plant("HeatExchanger", Resolution(20, 0.1))
    errors = []
    for refine in (1, 2, 4):
        solver = Solver(coarse, 0.2, refine)
        x = solver.grid.nodes
        steady = 10 * (1 - np.exp(-x / 1.1))
        moved = solver.rollout([steady + x**4], [1.1, 1.1]).state[0]
        errors.append(np.abs(moved - steady - np.maximum(x - 0.44, 0) ** 4 * np.exp(-0.4)).max())
    assert orders(errors) == approx([2, 2], abs=0.35)


def test_the_diffusion_solver_is_of_fourth_order_in_time():
    ends = []
    for step in (0.05, 0.025, 0.0125, 0.001):
        solver = Solver(plant("CatalyticRod", Resolution(15, step)), 0.4)
        ends.append(outputs(solver, 0.3 * np.sin(solver.grid.nodes), [0.0])[-1])
    assert orders(np.abs(np.array(ends[:-1]) - ends[-1])) == approx([4, 4], abs=0.4)


@pytest.mark.parametrize("name", dpsgym.PLANTS)
def test_the_default_resolution_is_within_its_limits_under_random_steps(name):
    report = dpsgym.check(name)
    # The norm of a profile with jumps converges at first order, as these plants' pages say.
    rms = {"UnstableTransport": 0.011, "Traffic": 0.0045}.get(name)
    error = report["grid_error"]
    assert error["rms"] < rms if rms else error["within_limits"], error
    integrates = name == "Traffic"
    assert report["stable"] == (name == "TubularReactor" or not (name in UNSTABLE or integrates))
    assert report["setpoints_reachable"]


def test_a_rollout_is_what_the_environment_does():
    env = make("CounterFlowPFR", scenario="paper")
    env.reset()
    start = np.array(list(env.unwrapped.profiles().fields.values()))
    infos = [env.step(env.unwrapped.to_action([u]))[4] for u in (1.0, 3.0, 0.2)]
    expected = outputs(
        Solver(plant("CounterFlowPFR"), 0.1), start, [info["inputs"] for info in infos]
    )
    assert [info["outputs"][0] for info in infos] == approx(expected[1:], rel=1e-12)


def test_the_ism_is_integrated_inside_the_sample():
    env = make("Slab", scenario="paper", sample_time=0.5, duration=0.5)
    env.reset()
    k = np.arange(400)
    rates = (np.arange(400) + 0.5) * np.pi
    sizes = 2 * (-1.0) ** k / rates
    sums = rates[:, None] ** 2 + rates**2
    exact = sizes @ ((1 - np.exp(-0.5 * sums)) / sums) @ sizes
    assert env.step(np.array([0.5]))[4]["ism"] == approx(exact, rel=1e-3)


def method_of_lines(rates, start, times):
    return solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-8, atol=1e-10).y


def test_viscous_burgers_follows_a_fine_method_of_lines():
    x = np.linspace(0, 1, 201)
    times = 0.1 * np.arange(11)

    def shape(x):
        return 1.2 - 0.7 * x + 0.3 * np.sin(np.pi * x)

    def rates(_, q):
        inner = -q[1:-1] * (q[2:] - q[:-2]) * 100 + 0.2 * np.diff(q, 2) * 200**2
        return np.pad(inner, 1)

    solver = Solver(own_plants.burgers, 0.1)
    expected = method_of_lines(rates, shape(x), times)[100]
    assert outputs(solver, shape(solver.grid.nodes), np.full(10, 1.2)) == approx(expected, abs=2e-4)


def test_an_unstable_origin_grows_at_its_exact_rate():
    solver = Solver(own_plants.unstable, 0.1)
    found = outputs(solver, 1e-4 * np.sin(np.pi * solver.grid.nodes), np.zeros(10))
    assert found == approx(2e-4 / np.pi * np.exp((12 - np.pi**2) * 0.1 * np.arange(11)), rel=1e-4)


def test_a_speed_that_varies_along_x_follows_its_exact_solution():
    solver = Solver(own_plants.widening, 0.05)
    times = 0.05 * np.arange(21)
    x = solver.grid.nodes
    feet = np.maximum(2 * np.exp(-times) - 1, 0)
    found = outputs(solver, 1 / (1 + x) + x**3, np.ones(20))
    assert_accurate(found, 0.5 + feet**3 * np.exp(-times))
    stepped = outputs(solver, 0.5 / (1 + x), np.full(20, 1.5))
    times = times - np.log(2)
    assert_accurate(stepped, np.where(times < 0, 0.25, 0.75), np.abs(times) > 0.05 / 4)


def test_a_jacket_of_three_zones_settles_on_its_exact_profile():
    solver = Solver(own_plants.three_zones, 0.1)
    levels = [2.0, 0.5, 1.5]
    x = solver.grid.nodes
    exact = np.zeros(len(solver.grid.nodes))
    entering = 0.0
    for k, level in enumerate(levels):
        exact = np.where(x >= k / 3, level + (entering - level) * np.exp(-4 * (x - k / 3)), exact)
        entering = level + (entering - level) * np.exp(-4 / 3)
    run = solver.rollout([0 * x], [levels] * 15)
    assert_accurate(run.state[0], exact)
    misfit = np.sqrt(np.trapezoid((exact - 1.5 * np.sin(np.pi * x / 1.5)) ** 2, x))
    assert run.outputs[-1, 0] == approx(misfit, rel=2e-3)


def test_a_dispersed_reactor_with_a_plug_flow_jacket_follows_a_fine_method_of_lines():
    cells = 150
    times = 0.1 * np.arange(16)

    def rates(_, flat):
        q, coolant = flat.reshape(2, -1)
        ghosts = np.concatenate([[q[1] - 20 * (q[0] - 0.2) / cells], q, [q[-2]]])
        moving = 0.1 * np.diff(ghosts, 2) * cells**2 - (ghosts[2:] - ghosts[:-2]) * cells / 2
        steps = np.diff(coolant)
        steps[:-1] -= np.diff(steps) / 2
        return np.concatenate(
            [moving + 2 * (coolant - q), 2 * cells * steps + (q - coolant)[:-1], [0]]
        )

    expected = method_of_lines(rates, np.repeat([0.2, 1.0], cells + 1), times)[cells]
    solver = Solver(own_plants.jacketed, 0.1)
    start = np.outer([0.2, 1.0], np.ones(len(solver.grid.nodes)))
    assert outputs(solver, start, np.ones(15)) == approx(expected, abs=5e-4)


def test_a_spherical_pellet_settles_at_its_exact_rate_on_thieles_profile():
    solver = Solver(own_plants.sphere, 0.02)
    times = 0.02 * np.arange(16)
    x = np.maximum(solver.grid.nodes, 1e-9)
    found = outputs(solver, np.sinh(3 * x) / (x * np.sinh(3)) + np.sinc(x), np.ones(15))
    effectiveness = 1 / np.tanh(3) - 1 / 3
    exact = effectiveness + 3 / np.pi**2 * np.exp(-(np.pi**2 + 9) * times)
    assert found == approx(exact, abs=1e-5)
