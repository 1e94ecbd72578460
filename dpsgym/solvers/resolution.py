"""The grid and the time step that a plant needs."""

from collections.abc import Sequence

import numpy as np

from dpsgym.arrays import Array
from dpsgym.model import Plant
from dpsgym.solvers.grids import Grid
from dpsgym.solvers.pointwise import Pointwise

MAX_SPECTRAL_INTERVALS = 256


def default_grid(plant: Plant, refine: int = 1) -> Grid:
    intervals = refine * (plant.resolution.intervals or (120 if plant.is_transport else 23))
    if not plant.is_transport and intervals > MAX_SPECTRAL_INTERVALS:
        raise ValueError(
            f"refine={refine} gives {intervals} Chebyshev intervals, over the limit of "
            f"{MAX_SPECTRAL_INTERVALS}. Lower refine."
        )
    return Grid(plant.length, intervals, spectral=not plant.is_transport)


def fastest_rate(plant: Plant, values: Array) -> float:
    """A bound on the rates of the sources, over the middle half of the fields' ranges."""
    pointwise = Pointwise(plant, default_grid(plant))
    spreads = plant.field_spreads
    # An alternating change is the one that slopes and curvatures in the sources amplify most.
    ripple = 1e-6 * (-1.0) ** np.arange(pointwise.shape[1])
    fastest = 0.0
    for fraction in (-0.5, 0.0, 0.5):
        state = pointwise.typical() + fraction * spreads
        base = pointwise.sources(state, values)
        for k, unit in enumerate(np.eye(len(spreads))):
            moved = pointwise.sources(state + unit[:, None] * spreads * ripple, values)
            rates = np.abs(moved - base)[k] / (1e-6 * spreads[k])
            fastest = max(fastest, float(rates[np.isfinite(rates)].max(initial=0.0)))
    return fastest


def longest_step(plant: Plant, sample_time: float, parameter_sets: Sequence[Array]) -> float:
    fastest = max(max(fastest_rate(plant, values) for values in parameter_sets), 1e-12)
    # A declared step stands unless changed parameters have made the sources too fast for it.
    if plant.resolution.step is not None:
        return min(plant.resolution.step, 0.5 / fastest)
    return min(sample_time / 4, (0.05 if plant.is_transport else 0.25) / fastest)
