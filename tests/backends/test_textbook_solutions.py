"""Textbook plants follow exact or independent solutions at the resolution that is found."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from pytest import approx
from scipy.integrate import solve_ivp

import dpsgym
from dpsgym.tasks.defaults import default_benchmark
from tests.helpers.accuracy import assert_accurate
from tests.helpers.catalogue import textbook

pytestmark = pytest.mark.filterwarnings("error::dpsgym.AccuracyWarning")


def solver_of(name):
    benchmark = default_benchmark(name, textbook(name))
    return dpsgym.Solver(benchmark.plant, benchmark.sample_time)


def response(solver, start, inputs):
    """The times of the samples' ends, and the first output then."""
    profiles = np.array([np.broadcast_to(row, solver.grid.nodes.shape) for row in start], float)
    outputs = solver.rollout(profiles, inputs).outputs[1:, 0]
    return solver.sample_time * np.arange(1, len(outputs) + 1), outputs


def held(inputs, sample_time, times, before):
    return np.where(
        times < 0, before, inputs[np.clip(times // sample_time, 0, len(inputs) - 1).astype(int)]
    )


def away_from(jumps, times, solver):
    return np.abs(times[:, None] - jumps).min(axis=1) > solver.sample_time / 4


def banded(rates, start, times, width):
    size = len(start)
    pattern = scipy.sparse.diags_array(
        [1.0] * (2 * width + 1), offsets=range(-width, width + 1), shape=(size, size)
    )
    return solve_ivp(
        rates, (0, times[-1]), start, "BDF", times, jac_sparsity=pattern, rtol=1e-6, atol=1e-8
    ).y


def test_a_tube_with_a_tank_in_its_recycle_follows_its_delay_equation():
    solver = solver_of("recycle_tank")
    inputs = np.repeat([2.0, 0.2], 20)
    step = 1e-3
    times, found = response(solver, [0, 0, 0], inputs)
    fine = step * (np.arange(round(times[-1] / step) + 1) + 0.5)
    feeds = held(inputs, solver.sample_time, fine, 0)
    outlet = np.zeros(len(fine) + 1000)
    tank = 0
    for n, feed in enumerate(feeds):
        entering = (feed + tank) / 2
        outlet[n + 1000] = entering / (1 + entering)
        tank += step * (outlet[n] - tank) / 2
    kept = away_from([1, 1 + 20 * solver.sample_time], times, solver)
    assert_accurate(found, np.interp(times, fine, outlet[: len(fine)]), kept)


def test_a_radiating_slab_follows_a_fine_method_of_lines():
    solver = solver_of("radiating_slab")
    width = 0.05 / 200
    times, found = response(solver, [700], np.full(30, 1.2e5))

    def rates(_, T):
        fluxes = [[1.2e5], -25 * np.diff(T) / width, [0.8 * 5.67e-8 * (T[-1] ** 4 - 300**4)]]
        return (
            -np.diff(np.concatenate(fluxes))
            / 4e6
            / width
            * np.pad(np.ones(199), 1, constant_values=2)
        )

    assert_accurate(found, banded(rates, np.full(201, 700.0), times, 1)[-1])


def test_a_wall_of_two_layers_follows_a_fine_network_of_resistances():
    solver = solver_of("layered_wall")
    conductances = np.repeat([1.0, 0.1], 200) * 400**2
    times, found = response(solver, [0], np.ones(40))
    rates, modes = scipy.linalg.eigh_tridiagonal(
        conductances[1:] + conductances[:-1], -conductances[1:-1]
    )
    weights = modes[199] * modes[0] * conductances[0] / rates
    assert_accurate(found, (1 - np.exp(-np.outer(times, rates))) @ weights)
    assert dpsgym.steady_state(solver.plant, inputs=1).outputs == approx(1 / 1.1, rel=1e-9)


def test_a_langmuir_column_breaks_through_as_a_fine_method_of_lines_does():
    solver = solver_of("langmuir_column")
    cells = 800
    times, found = response(solver, [0, 0], np.ones(round(10 / solver.sample_time)))

    def rates(_, flat):
        c, q = flat.reshape(-1, 2).T
        fluxes = np.concatenate([[1], (c[1:] + c[:-1]) / 2 - np.diff(c) * cells / 200, c[-1:]])
        uptake = 5 * (50 * c / (1 + 10 * c) - q)
        return np.column_stack([-np.diff(fluxes) * cells - 1.5 * uptake, uptake]).ravel()

    assert_accurate(found, banded(rates, np.zeros(2 * cells), times, 2)[-2])
    assert np.abs(found[times < 7]).max() < 1e-3 < 0.99 < found[-1]


def test_a_wave_in_velocity_and_strain_follows_its_reflections():
    solver = solver_of("wave")
    inputs = np.repeat([1.0, -1.0], 20)
    times, found = response(solver, [0, 0], inputs)
    # Each return from the dashpot, a unit of time later, is a third as large.
    exact = sum(
        2 / 3 ** (k + 1) * held(inputs, solver.sample_time, times - 0.5 - k, 0) for k in range(20)
    )
    jumps = np.add.outer([0.5, 0.5 + 20 * solver.sample_time], np.arange(8)).ravel()
    assert_accurate(found, exact, away_from(jumps, times, solver))


def test_burgers_shock_and_fan_are_where_they_should_be():
    solver = solver_of("burgers_shock")
    times, found = response(solver, [0.5], np.repeat([2.0, 0.5], [25, 50]))
    since = np.maximum(times - 25 * solver.sample_time, 1e-9)
    exact = np.where(times < 1 / 1.25, 0.5, np.clip(1 / since, 0.5, 2))
    assert_accurate(found, exact, away_from([1 / 1.25], times, solver))
    inside = solver.rollout(np.full((1, len(solver.grid.nodes)), 0.5), np.full(10, 2.0)).state[0]
    assert inside @ solver.grid.quadrature() == approx(0.5 + 1.5 * 1.25 * times[9], rel=1e-9)
    assert 0.5 - 0.01 < inside.min() < inside.max() < 2 + 0.01


def test_transport_with_feedback_from_its_outlet_follows_its_volterra_equation():
    solver = solver_of("backstepping")
    inputs = np.repeat([0.5, -2.0], [6, 4])
    count = 2000
    times, found = response(solver, [0], inputs)
    fine = (np.arange(round(times[-1] * count) + 1) + 0.5) / count
    outlet = np.pad(held(inputs, solver.sample_time, fine - 1, 0), (count, 0))
    kernel = 1.5 * np.exp(-np.arange(count, 0, -1) / count / 2) / count
    for n in range(len(fine)):
        outlet[n + count] += kernel @ outlet[n : n + count]
    kept = away_from([1, 1 + 6 * solver.sample_time], times, solver)
    assert_accurate(found, np.interp(times, fine, outlet[count:]), kept)


def test_a_battery_particles_voltage_follows_its_series():
    solver = solver_of("battery_particle")
    inputs = np.repeat([3.0, -3.0], [8, 16])
    times, found = response(solver, [2.5e4], inputs)
    brackets = np.pi * (np.arange(1, 100)[:, None] + [0, 0.4999])
    roots = np.array([scipy.optimize.brentq(lambda z: np.tan(z) - z, *pair) for pair in brackets])

    def drop(time):  # of the surface's filling, under a unit current
        tau = np.maximum(time, 0) / 1e4
        series = 3 * tau + 0.2 - 2 * np.exp(-np.outer(tau, roots**2)) @ roots**-2.0
        return (tau > 1e-9) * series * 1e-5 / 1e-14 / 96485 / 5e4

    filled = 0.5 - 3 * drop(times) + 6 * drop(times - 8 * solver.sample_time)
    voltage = 3.9 - 0.4 * (filled - 0.5) + 0.0257 * np.log((1 - filled) / filled)
    assert_accurate(
        found, voltage + 0.0514 * np.arcsinh(inputs / 40 / np.sqrt(filled * (1 - filled)))
    )
