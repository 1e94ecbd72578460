"""The field's standard tasks match their published or closed-form figures."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import erf

import dpsgym
from dpsgym import Eq, Input, Plant, Solver, x
from dpsgym.analysis.steady import SteadyState
from dpsgym.backends.numba.volumes.lines import completed
from dpsgym.discretise.volumes import cell_grid
from dpsgym.nominal.chaos import is_chaotic, lyapunov_exponent
from dpsgym.nominal.stability import linearisation
from dpsgym.nominal.targets import middle_state
from dpsgym.plants import kuramoto_sivashinsky as ks
from dpsgym.plants import stefan, traffic
from tests.helpers.catalogue import KS
from tests.helpers.episodes import make


def problem_of(name, scenario="operate"):
    return make(name, scenario).unwrapped.problem


def leading(model, count):
    values = model.eigenvalues
    return values[values.imag > -1e-9][:count]


def flat_ring():
    grid = Solver(ks.plant, 0.5).grid
    rest = SteadyState(grid, np.zeros((1, len(grid.nodes))), np.zeros(4), np.zeros(1))
    return dpsgym.linearise(ks.plant, rest)


@pytest.mark.parametrize(
    ("scenario", "energy", "eigenvalues"),
    [
        ("E1", 0.2609, [0.1308 + 0.3341j, 0.0824 + 0.3402j]),
        ("E2", 0.4382, [0.1390 + 0.2384j]),
        ("operate", 1.5876, [0.0933, 0.0933]),
    ],
)
def test_each_equilibrium_has_its_energy_and_eigenvalues(scenario, energy, eigenvalues):
    problem = problem_of(KS, scenario)
    state = middle_state(problem)
    assert state.grid.quadrature() @ state.profiles[0] ** 2 / 44 == approx(energy, abs=1e-4)
    assert np.append(state.inputs, state.outputs) == approx(0, abs=1e-3)
    assert leading(linearisation(problem), len(eigenvalues)) == approx(eigenvalues, abs=2e-4)


def test_the_flat_ring_has_three_growing_waves_and_one_is_out_of_reach():
    model = flat_ring()
    assert leading(model, 6) == approx(np.repeat([0.2198, 0.1952, 0.0749], 2), abs=1e-4)
    reach = [
        np.linalg.svd(np.hstack([model.A - rate * np.eye(len(model.A)), model.B]))[1][-1]
        for rate in leading(model, 6)[::2]
    ]
    assert reach[0] < 1e-6  # sin(4πx/22)
    assert min(reach[1:]) > 1e-2


def test_the_ring_is_as_chaotic_as_published_and_a_limit_cycle_is_not():
    assert 0.04 < lyapunov_exponent(problem_of(KS), 1000) < 0.055
    assert is_chaotic(problem_of(KS))
    assert not is_chaotic(problem_of("RecycleReactor"))


def test_episodes_start_all_over_the_attractor():
    env = make(KS, "operate").unwrapped
    starts = np.array([env.draw(seed).start[0] for seed in range(1500)])
    weights = env.truth().grid.quadrature() / 22
    assert np.mean(starts**2 @ weights) == approx(1.40, abs=0.05)
    assert starts @ weights == approx(0, abs=1e-9)
    assert len(np.unique(starts[:, 0])) > 700


def test_the_rings_mean_integrates_the_forcing():
    solver = Solver(ks.plant, 0.5)
    inputs = np.random.default_rng(0).uniform(-0.2, 0.5, (20, 4))
    start = make(KS, "operate").unwrapped.draw(0).start
    total = solver.grid.quadrature() @ solver.rollout(start, inputs).state[0]
    assert total == approx(0.5 * inputs.sum() * 0.4 * np.sqrt(2 * np.pi), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "eigenvalues"),
    [
        ("UnstableTransport", [1.4774 + 10.5828j, -0.507 + 17.84j]),
        ("ReactionDiffusion", [0.8475, -44.75, -92.5]),
    ],
)
def test_the_backstepping_examples_have_their_eigenvalues(name, eigenvalues):
    found = leading(linearisation(problem_of(name)), len(eigenvalues))
    assert found == approx(eigenvalues, rel=1e-3)


def test_traffic_waves_travel_at_10_and_minus_20():
    solver = Solver(traffic.plant, 1.0)
    z = solver.grid.nodes
    weights = solver.grid.quadrature()
    bump = 1e-4 * np.exp(-(((z - 300) / 30) ** 2))
    # With the speed unchanged a bump moves with the traffic, and with y = 0 against it.
    for y, speed in [(0.12 * 250 * bump, 10), (0 * bump, -20)]:
        start = np.array([0.12 + bump, y])
        moved = solver.rollout(start, [1.2] * 4, {"tau": 1e6}).state[0] - 0.12
        assert (weights @ (z * moved) / (weights @ moved) - 300) / 4 == approx(speed, rel=0.01)


def test_vehicles_are_conserved_and_the_start_has_too_many():
    env = make("Traffic", "paper").unwrapped

    def spare():
        return env.truth().grid.quadrature() @ env.truth().profiles[0] - 0.12 * 500

    env.reset()
    assert spare() == approx(1.27, abs=0.005)
    for _ in range(40):
        env.step(env.to_action([1.25]))
    assert spare() == approx(1.27 - 80 * 0.05, abs=0.02)


def test_a_wall_at_a_fixed_temperature_melts_as_neumann_found():
    wall = Input("wall", (0, 200))
    scale = 0.395680
    theta = stefan.theta
    s = stefan.s
    speed = stefan.melting
    plant = Plant(
        equations={theta: stefan.alpha * theta.dxx / s**2 + x * speed * theta.dx / s, s: speed},
        boundary=[Eq(theta.at(0), wall), Eq(theta.at(1), 0)],
        outputs={"front": s},
        resolution=stefan.plant.resolution,
    ).with_parameters({"loss": 0.0})
    solver = Solver(plant, 60.0)
    times = 60.0 * np.arange(1, 61)
    fronts = 2 * scale * np.sqrt(4.5322e-5 * times)
    start = 100 * (1 - erf(scale * solver.grid.nodes) / erf(scale))
    found = solver.rollout([start, np.full_like(start, fronts[0])], [100.0] * 59).outputs
    assert found[:, 0] == approx(fronts, rel=1e-3)


@pytest.mark.parametrize("outflow", [0.96, 1.1, 1.135, 1.3])
def test_closing_the_exit_on_fast_traffic_keeps_each_drivers_own_speed_curve(outflow):
    """y / rho is carried with the vehicles, so the wave that comes in cannot change it."""
    plant = dpsgym.find_benchmark("Traffic").plant
    profiles = np.repeat([[0.12, 0.0938], [0.0, -0.1236]], 64, axis=1)
    rho, y = completed(plant, cell_grid(plant, 127), profiles, plant.values([outflow]))[0][:, -1]
    assert y / rho == approx(-0.1236 / 0.0938, rel=1e-6)
    assert y + 40 * rho * (1 - rho / 0.16) == approx(outflow)
