"""What keeps the Kalman filter sound where jumps travel through the plant.

A change of speed moves a jump, and no linearisation describes that: it gives a tall spike instead.
So the parameters' effects on the profiles are smoothed, and a reading near a jump is trusted less.
Both precautions reach as far as the jump could be from its estimated place, within two standard
deviations.
"""

import numpy as np

from dpsgym._support.arrays import Array, Integers
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.unknowns import Unknowns

# The reaches to choose from, as fractions of the plant's length.
WIDTHS = np.array([0.05, 0.1, 0.2, 0.4])
WINDOW_POINTS = 9  # at which the profile is looked at around a sensor
PERTURBATION = 1e-4


class Fronts:
    """The two precautions, for one filter.

    Each method takes `parameter_root`, the columns of the filter's root for its `parameters`.
    """

    def __init__(self, problem: Problem, grid: Grid, unknowns: Unknowns) -> None:
        plant = problem.plant
        sensors = problem.sensors
        widths = plant.length * np.maximum(WIDTHS, 2 / grid.intervals)[:, None, None]
        gaussians = np.exp(-(((grid.nodes[:, None] - grid.nodes) / widths) ** 2) / 2)
        self._smoothings = gaussians / gaussians.sum(axis=1, keepdims=True)

        separate = [sensors.measured_outputs[k] for k in unknowns.channels.separate_outputs]
        points = [*sensors.points, *map(plant.output_point, separate)]
        self._point_channels = [channel for channel, point in enumerate(points) if point]
        self._channel_count = unknowns.channels.count
        self._windows = _windows([point for point in points if point], widths, grid)
        self._speed_gradient = _speed_gradient(problem, grid, unknowns)

    @property
    def has_uncertain_speeds(self) -> bool:
        """Whether any estimated parameter changes the speed of a flow."""
        return bool(self._speed_gradient.any())

    def smoothed(self, states: Array, parameter_root: Array) -> Array:
        """Smooth flat states, with the shape (count, state size), along the plant."""
        smoothing = self._smoothings[self._width_index(parameter_root)]
        return (states.reshape(-1, len(smoothing)) @ smoothing).reshape(states.shape)

    def extra_noises(self, state: Array, parameter_root: Array) -> Array:
        """Return each channel's further noise: the size of any jump near it, in its own units."""
        rises = np.diff(state[self._windows[self._width_index(parameter_root)]], axis=1)
        unusual_rises = np.abs(rises - np.median(rises, axis=1, keepdims=True))
        noises = np.zeros(self._channel_count)
        noises[self._point_channels] = unusual_rises.sum(axis=1)
        return noises

    def _width_index(self, parameter_root: Array) -> int:
        """Choose among `WIDTHS`, by the relative standard deviation of the least certain speed."""
        deviation = np.linalg.norm(parameter_root @ self._speed_gradient, axis=0).max(initial=0.0)
        return int(np.searchsorted(WIDTHS[1:], 2 * deviation))


def _windows(points: list[tuple[int, float]], widths: Array, grid: Grid) -> Integers:
    """Return indices into the flat state around each (field, position).

    The shape is (widths, points, `WINDOW_POINTS`). A window is shifted to lie within the plant.
    """
    positions = np.array([position for _, position in points])
    around = positions[:, None] + widths * np.linspace(-1, 1, WINDOW_POINTS)
    within = (
        around + np.maximum(-around[..., :1], 0) - np.maximum(around[..., -1:] - grid.length, 0)
    )
    field_starts = len(grid.nodes) * np.array([field for field, _ in points], int)
    return field_starts[:, None] + np.searchsorted(grid.edges[1:-1], within)


def _speed_gradient(problem: Problem, grid: Grid, unknowns: Unknowns) -> Array:
    """Return each flow's relative change of speed for a unit of each load, level and drift.

    The shape is (loads, levels and drifts, flows).
    """
    nominal = problem.plant.values()
    pointwise = Pointwise(problem.plant, grid)
    changes = PERTURBATION * unknowns.units[:, None] * np.eye(len(nominal))[unknowns.value_indices]
    speeds = np.array(
        [
            pointwise.coefficients(pointwise.typical(), values)[0].mean(axis=1)
            for values in (nominal, *(nominal + changes))
        ]
    )
    speeds = speeds[:, speeds[0] != 0]
    return unknowns.to_parameters @ (speeds[1:] / speeds[0] - 1) / PERTURBATION
