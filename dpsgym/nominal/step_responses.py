"""The nominal plant's step responses, and the prediction that they give by convolution.

With the unit step response S, and the past changes Δv of the inputs and measured parameters, a
linear plant's readings are

    y(t) = y(0) + Σ_s S(t - s) Δv(s).
"""

import functools
from collections.abc import Iterable

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.nominal.model import nominal_model
from dpsgym.nominal.targets import middle_state
from dpsgym.tasks import Problem

TEST_STEP = 0.01  # half-ranges, which is small enough for the plant to respond linearly


def known_columns(problem: Problem) -> Integers:
    """Return the indices in `Plant.values` of what agents see: inputs and measured parameters."""
    return np.array([*range(len(problem.plant.inputs)), *problem.sensors.parameters])


def simulate_steps(
    problem: Problem, model: DiscreteModel, values: Array, steps: Iterable[Array], samples: int
) -> Array:
    """Return the readings after each of some steps, with the shape (steps, samples, readings).

    Each run starts from the middle setpoint's steady state, and holds `values + step`. Both are in
    the layout of `Plant.values`.
    """
    start = middle_state(problem).at(model.grid.nodes).ravel()
    simulator = Simulator(model)
    runs = []
    for step in steps:
        stepped = values + step
        inputs = np.tile(stepped[: len(problem.plant.inputs)], (samples, 1))
        _, readings = simulator.run(start, stepped, inputs)
        runs.append(readings)
    return np.array(runs)


@functools.lru_cache(maxsize=32)
def unit_step_response(problem: Problem, samples: int) -> Array:
    """Return S at the middle setpoint, by central differences on the plant's own solver.

    Its shape is (1 + samples, known columns, readings). The first row is the moment of the step,
    and is 0.
    """
    plant = problem.plant
    sensors = problem.sensors
    model = nominal_model(problem, None)
    values = plant.values(np.clip(middle_state(problem).inputs, *plant.bounds))
    sizes = TEST_STEP * np.array([*plant.input_spreads, *sensors.scales[sensors.parts.parameters]])
    upward = sizes[:, None] * np.eye(len(values))[known_columns(problem)]
    steps = [sign * step for step in upward for sign in (1, -1)]
    runs = simulate_steps(problem, model, values, steps, samples)
    by_column = [
        (raised - lowered) / (2 * size)
        for raised, lowered, size in zip(runs[0::2], runs[1::2], sizes, strict=True)
    ]
    return np.pad(np.stack(by_column, axis=1), [(1, 0), (0, 0), (0, 0)])


def free_response(response: Array, future: Array, change: Array) -> Array:
    """Return the change of the readings now and at each coming sample, if the inputs are held.

    Args:
        response: S, with the shape (1 + samples, columns, readings).
        future: what this function gave a sample ago, with the shape (samples, readings). It starts
            at 0.
        change: of each column since then, with the shape (columns,).
    """
    # The response has settled by its end, so the last row stands for all later samples too.
    return np.concatenate([future[1:], future[-1:]]) + change @ response[1:]
