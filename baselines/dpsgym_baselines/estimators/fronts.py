"""What keeps the Kalman filter sound where jumps travel through the plant.

A change of speed moves a jump, which no linearisation describes: it gives a tall spike instead.
So the parameters' effects are smoothed, and a reading near a jump is trusted less.
"""

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.unknowns import Unknowns

WIDTH = 0.05  # of the plant's length: about how well a jump's place is known


class Fronts:
    def __init__(self, problem: Problem, grid: Grid, parts: Unknowns) -> None:
        plant, sensors, nodes = problem.plant, problem.sensors, grid.nodes
        width = max(WIDTH * plant.length, 2 * plant.length / grid.intervals)
        kernel = np.exp(-(((nodes[:, None] - nodes) / width) ** 2) / 2)
        self._smoothing = kernel / kernel.sum(axis=0)
        outputs = [plant.output_point(sensors.measured_outputs[k]) for k in parts.separate]
        places = [(k, at) for k, at in enumerate([*sensors.points, *outputs]) if at]
        self._channels, self._count = [k for k, _ in places], len(parts.ranges)
        # Nine points about each place, as indices into the flat state.
        around = np.add.outer([at for _, (_, at) in places], width * np.linspace(-1, 1, 9))
        within = (
            around + np.maximum(-around[:, :1], 0) - np.maximum(around[:, -1:] - plant.length, 0)
        )
        firsts = len(nodes) * np.array([field for _, (field, _) in places], int)
        self._windows = firsts[:, None] + np.searchsorted(grid.edges[1:-1], within)

    def smoothed(self, states: Array) -> Array:
        return (states.reshape(-1, len(self._smoothing)) @ self._smoothing).reshape(states.shape)

    def extra_deviations(self, state: Array) -> Array:
        """By channel: how much steeper the profile is near it than is usual there."""
        extra_deviations, rises = np.zeros(self._count), np.diff(state[self._windows], axis=1)
        extra_deviations[self._channels] = np.abs(
            rises - np.median(rises, axis=1, keepdims=True)
        ).sum(axis=1)
        return extra_deviations
