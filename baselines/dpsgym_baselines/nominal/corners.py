"""The corners of what a problem declares uncertain."""

import functools
import itertools

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.tasks import Problem
from dpsgym_baselines.nominal.model import nominal_model
from dpsgym_baselines.nominal.scales import output_spreads, settling_samples
from dpsgym_baselines.nominal.targets import middle_state

DIRECTIONS = 3  # in which the parameters vary independently, which makes at most 8 corners


def _spans(problem: Problem) -> dict[str, Interval]:
    """Each parameter's spread, or its drift if that is larger."""
    drifts = {drift.name: drift.size for drift in problem.drift}
    found = {}
    for entry in problem.plant.parameters:
        if reach := max(entry.spread, drifts.get(entry.name, 0.0)):
            low, high = entry.bounds
            found[entry.name] = max(entry.value - reach, low), min(entry.value + reach, high)
    return found


def _step_responses(problem: Problem, parameters: dict[str, float]) -> Array:
    """Of every output to a small step of every input, in half-ranges, as one flat row."""
    plant = problem.plant
    model = nominal_model(problem, 31)
    steady = middle_state(problem)
    start = steady.at(model.grid.nodes).ravel()
    samples = settling_samples(problem)
    values = plant.values(steady.inputs, parameters)
    simulator = Simulator(model)
    held, *stepped = (
        model.parts.outputs(simulator.run(start, values, np.tile(inputs, (samples, 1)))[1])
        for inputs in (steady.inputs, *(steady.inputs + np.diag(0.01 * plant.input_spreads)))
    )
    return np.nan_to_num((np.array(stepped) - held) / output_spreads(problem)).ravel()


@functools.lru_cache(maxsize=64)
def corners(problem: Problem) -> list[dict[str, float]]:
    """Values by parameter. Of many corners, it takes those that change the step responses most."""
    spans = _spans(problem)
    sides = np.array([*itertools.product((-1, 1), repeat=min(len(spans), DIRECTIONS))])
    if len(spans) > DIRECTIONS:
        effects = [
            _step_responses(problem, {name: high}) - _step_responses(problem, {name: low})
            for name, (low, high) in spans.items()
        ]
        # A load changes no response, and so takes the side of the first direction.
        directions = np.linalg.svd(np.array(effects))[0][:, :DIRECTIONS]
        sides = np.unique(np.sign(sides @ directions.T + 1e-6 * sides[:, :1]), axis=0)
    return [
        {name: span[int(side > 0)] for (name, span), side in zip(spans.items(), row, strict=True)}
        for row in sides
    ]
