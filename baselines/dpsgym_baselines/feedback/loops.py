"""Pairing each input with one measurement, and a PI tuning rule for any linearised plant."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from dpsgym.arrays import Array, Complexes
from dpsgym.model.symbols import norm
from dpsgym.scenarios import Problem
from dpsgym.solvers.grids import reading_matrix
from dpsgym.solvers.resolution import default_grid
from dpsgym_baselines.shared.nominal import linearisation, output_spreads

PEAK_SENSITIVITY = 1.6
# Angles on the unit circle: the low ones are spaced by ratio, the others evenly.
_ANGLES = np.concatenate(
    [np.geomspace(1e-6, 0.1, 100, endpoint=False), np.linspace(0.1, np.pi, 300)]
)


@dataclass(frozen=True)
class Loops:
    """One loop for each input. All watch measured outputs, or all watch `points` of the fields."""

    outputs: tuple[int, ...]  # as indices into the reading's errors
    points: tuple[tuple[int, float], ...]
    gains: Array
    integral_gains: Array


def point_weights(problem: Problem, place: tuple[int, float]) -> Array | None:
    """Weights on the point sensors that read a field at a position, if any do."""
    plant, sensors = problem.plant, problem.sensors
    if sensors.is_full:
        return reading_matrix([place], len(plant.fields), default_grid(plant)).ravel()
    weights = np.array([float(point == place) for point in sensors.points])
    return weights if weights.any() else None


def candidates(problem: Problem) -> tuple[list[int], list[tuple[int, float]]]:
    """What loops may watch: the declared points, else the outputs, else the point sensors."""
    plant, sensors = problem.plant, problem.sensors
    if problem.loops and all(point_weights(problem, place) is not None for place in problem.loops):
        return [], list(problem.loops)
    measured = [plant.outputs[k] for k in sensors.measured_outputs]
    signed = [k for k, output in enumerate(measured) if not isinstance(output, norm)]
    return (signed, []) if len(signed) >= len(plant.inputs) else ([], list(sensors.points))


@functools.lru_cache(maxsize=64)
def design(problem: Problem) -> Loops:
    """Close the loops one by one, each with the most integral action that is robust."""
    model, plant = linearisation(problem), problem.plant
    outputs, points = candidates(problem)
    if outputs:
        rows = [problem.sensors.measured_outputs[k] for k in outputs]
        c, d, scales = model.C[rows], model.D[rows], output_spreads(problem)[rows]
    else:
        read = reading_matrix(points, len(plant.fields), model.grid).reshape(len(points), -1)
        c, d = read @ model.profile_from_states, read @ model.profile_from_inputs
        scales = np.array([plant.fields[field].spread for field, _ in points])
    response, unstable = _sampled_response(model.A, model.B, c, d, problem.sample_time)
    order = np.arange(len(plant.inputs))
    if tuple(points) != problem.loops or outputs:
        # A measurement is worth more to an input if the other inputs hardly move it.
        steady = np.abs(response[0]) / scales[:, None] * np.ptp(plant.bounds, axis=0) + 1e-12
        worth = np.log(steady**2 / steady.sum(axis=1, keepdims=True))
        order = scipy.optimize.linear_sum_assignment(worth.T, maximize=True)[1]
    response, settings = response[:, order], []
    for loop in range(len(order)):
        settings.append(_tune(response[:, loop, loop], 0 if loop else unstable))
        law = _law(*settings[-1])
        closing = law / (1 + law * response[:, loop, loop])
        response = response - response[:, :, [loop]] * closing[:, None, None] * response[:, [loop]]
    gains, integral_gains = np.array(settings).T
    watched = tuple(outputs[k] for k in order if outputs)
    places = tuple(points[k] for k in order if not outputs)
    return Loops(watched, places, gains, integral_gains / problem.sample_time)


def _sampled_response(a: Array, b: Array, c: Array, d: Array, step: float) -> tuple[Complexes, int]:
    """The frequency response under a held input, and the number of unstable poles."""
    size = len(a)
    block = np.vstack([np.hstack([a, b]), np.zeros((b.shape[1], size + b.shape[1]))])
    held = scipy.linalg.expm(block * step)[:size]
    triangle, basis = scipy.linalg.schur(held[:, :size], output="complex")
    drive, read = basis.conj().T @ held[:, size:], c @ basis
    response = [
        read @ scipy.linalg.solve_triangular(z * np.eye(size) - triangle, drive) + d / z
        for z in np.exp(1j * _ANGLES)
    ]
    return np.array(response), int((np.abs(np.diag(triangle)) > 1).sum())


def _law(gain: Array | float, integral_gain: Array | float) -> Complexes:
    return gain + integral_gain / (1 - np.exp(-1j * _ANGLES))


def _tune(response: Complexes, unstable: int) -> tuple[float, float]:
    """The gain and the integral gain a sample: the largest whose sensitivity stays under the peak.

    Where no stable pair manages that, the limit is 1.25 times the smallest peak sensitivity.
    """
    unit = 1 / max(np.abs(response[0]), 1e-300)
    sizes = np.geomspace(0.01, 100, 41)
    gains, ratios = np.meshgrid(unit * np.concatenate([sizes, -sizes]), np.geomspace(0.003, 3, 31))
    gains, integral_gains = gains.ravel(), (gains * ratios).ravel()
    difference = 1 + response * _law(gains[:, None], integral_gains[:, None])
    # Nyquist's criterion, with the integrator's pole moved to the origin.
    phase = np.unwrap(np.angle(difference * (1 - np.exp(-1j * _ANGLES))))
    stable = np.round((phase[:, -1] - phase[:, 0]) / np.pi) == unstable
    peaks = 1 / np.abs(difference).min(axis=1) + np.where(stable, 0, 1e6)
    allowed = peaks <= max(PEAK_SENSITIVITY, 1.25 * peaks.min())
    best = np.argmax(np.abs(integral_gains) * allowed * (2 - 1e-6 * np.abs(gains) / unit))
    return float(gains[best]), float(integral_gains[best])
