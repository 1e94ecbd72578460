"""What keeps the Kalman filter sound where jumps travel through the plant.

A change of speed moves a jump, which no linearisation describes: it gives a tall spike instead.
So the parameters' effects are smoothed, and a reading near a jump is trusted less. Both
reach as far as the jump could be from where it is thought to be, within two standard deviations.
"""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.unknowns import Unknowns

# Of the plant's length: about how well a jump's place is known, from a sure speed to an unsure one.
WIDTHS = np.array([0.05, 0.1, 0.2, 0.4])


def _speed_slopes(problem: Problem, grid: Grid, parts: Unknowns) -> Array:
    """The relative change of each speed (column), for a unit of each level and drift."""
    plant = problem.plant
    pointwise = Pointwise(problem.plant, grid)
    moves = 1e-4 * parts.units[:, None] * np.eye(len(plant.values()))[parts.indices]
    speeds = np.array(
        [
            pointwise.coefficients(pointwise.typical(), values)[0].mean(axis=1)
            for values in (plant.values(), *(plant.values() + moves))
        ]
    )
    speeds = speeds[:, speeds[0] != 0]
    return parts.to_parameters @ (speeds[1:] / speeds[0] - 1) / 1e-4


class Fronts:
    def __init__(self, problem: Problem, grid: Grid, parts: Unknowns) -> None:
        plant = problem.plant
        sensors = problem.sensors
        nodes = grid.nodes
        widths = plant.length * np.maximum(WIDTHS, 2 / grid.intervals)[:, None, None]
        kernels = np.exp(-(((nodes[:, None] - nodes) / widths) ** 2) / 2)
        self._smoothings = kernels / kernels.sum(axis=1, keepdims=True)
        outputs = [plant.output_point(sensors.measured_outputs[k]) for k in parts.separate]
        places = [(k, at) for k, at in enumerate([*sensors.points, *outputs]) if at]
        self._channels = [k for k, _ in places]
        self._count = len(parts.ranges)
        # Nine points about each place, as indices into the flat state.
        around = np.array([at for _, (_, at) in places])[:, None] + widths * np.linspace(-1, 1, 9)
        within = (
            around
            + np.maximum(-around[..., :1], 0)
            - np.maximum(around[..., -1:] - plant.length, 0)
        )
        firsts = len(nodes) * np.array([field for _, (field, _) in places], int)
        self._windows = firsts[:, None] + np.searchsorted(grid.edges[1:-1], within)
        self._speed_slopes = _speed_slopes(problem, grid, parts)

    @property
    def has_unsure_speeds(self) -> bool:
        return bool(self._speed_slopes.any())

    def _choice(self, directions: Array) -> int:
        """Of a width, from the directions in which the levels and drifts are uncertain."""
        deviation = np.linalg.norm(directions @ self._speed_slopes, axis=0).max(initial=0.0)
        return int(np.searchsorted(WIDTHS[1:], 2 * deviation))

    def smoothed(self, states: Array, directions: Array) -> Array:
        smoothing = self._smoothings[self._choice(directions)]
        return (states.reshape(-1, len(smoothing)) @ smoothing).reshape(states.shape)

    def extra_deviations(self, state: Array, directions: Array) -> Array:
        """By channel: how much steeper the profile is near it than is usual there."""
        rises = np.diff(state[self._windows[self._choice(directions)]], axis=1)
        unusual = np.abs(rises - np.median(rises, axis=1, keepdims=True))
        extra_deviations = np.zeros(self._count)
        extra_deviations[self._channels] = unusual.sum(axis=1)
        return extra_deviations
