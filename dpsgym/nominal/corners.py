"""The corners of the box in which a problem's uncertain parameters lie."""

import functools

import numpy as np

from dpsgym._support.arrays import Array, Interval
from dpsgym._support.corners import box_corners
from dpsgym.nominal.model import nominal_model
from dpsgym.nominal.scales import output_spreads, settling_samples
from dpsgym.nominal.step_responses import TEST_STEP, simulate_steps
from dpsgym.nominal.targets import middle_state
from dpsgym.tasks import Problem

DIRECTIONS = 3  # in which the parameters vary independently, which makes at most 8 corners
INTERVALS = 31  # of the model that gives the step responses
TIE_BREAK = 1e-6  # decides the side of a parameter that has no part in any direction


@functools.lru_cache(maxsize=64)
def corners(problem: Problem) -> list[dict[str, float]]:
    """Return some corners of the box, each as the uncertain parameters' values by name.

    With up to `DIRECTIONS` parameters, it gives every corner. With more, it gives those that change
    the step responses most.
    """
    spans = _spans(problem)
    # A row is a corner. It has -1 for a parameter's low end, and 1 for its high end.
    sides = box_corners([(-1, 1)] * min(len(spans), DIRECTIONS), 2**DIRECTIONS)
    if len(spans) > DIRECTIONS:
        directions = _principal_directions(problem, spans)
        # A load changes no response, and so takes the side of the first direction.
        sides = np.unique(np.sign(sides @ directions.T + TIE_BREAK * sides[:, :1]), axis=0)
    return [_corner(spans, row) for row in sides]


def _spans(problem: Problem) -> dict[str, Interval]:
    """Return each uncertain parameter's interval: its spread, or its drift if that is larger."""
    drift_sizes = {drift.name: drift.size for drift in problem.drift}
    spans = {}
    for parameter in problem.plant.parameters:
        if reach := max(parameter.spread, drift_sizes.get(parameter.name, 0.0)):
            least, most = parameter.bounds
            low = max(parameter.value - reach, least)
            high = min(parameter.value + reach, most)
            spans[parameter.name] = (low, high)
    return spans


def _corner(spans: dict[str, Interval], sides: Array) -> dict[str, float]:
    return {
        name: high if side > 0 else low
        for (name, (low, high)), side in zip(spans.items(), sides, strict=True)
    }


def _principal_directions(problem: Problem, spans: dict[str, Interval]) -> Array:
    """Return the combinations of the parameters that change the step responses most.

    They are the first left singular vectors of the parameters' effects, and have the shape
    (parameters, DIRECTIONS).
    """
    effects = [
        _output_responses(problem, {name: high}) - _output_responses(problem, {name: low})
        for name, (low, high) in spans.items()
    ]
    left_vectors, _, _ = np.linalg.svd(np.array(effects))
    return left_vectors[:, :DIRECTIONS]


def _output_responses(problem: Problem, parameters: dict[str, float]) -> Array:
    """Return every output's response to a small step of every input, in half-ranges, as one row."""
    plant = problem.plant
    model = nominal_model(problem, INTERVALS)
    values = plant.values(middle_state(problem).inputs, parameters)
    input_steps = TEST_STEP * plant.input_spreads[:, None] * np.eye(len(plant.inputs), len(values))
    # Under other parameters the start is not steady, so a run with no step is subtracted.
    steps = [np.zeros(len(values)), *input_steps]
    runs = simulate_steps(problem, model, values, steps, settling_samples(problem))
    outputs = model.parts.outputs(runs)
    return np.nan_to_num((outputs[1:] - outputs[0]) / output_spreads(problem)).ravel()
