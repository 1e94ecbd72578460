"""What the MPCs' Kalman filter estimates, and where each part lies in its vector."""

import itertools

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.shapes import shape_count, smooth_shapes
from dpsgym.discretise.grids import Grid
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.channels import FilterChannels
from dpsgym_baselines.nominal.scales import output_spreads

FARTHEST = 6.0  # spreads that the estimate of a parameter which is not measured may move
BIAS_WEIGHT = 10  # in the metric, so that a bias, which is small but lasts, is not truncated away


class Unknowns:
    """The layout of the filter's vector. Each of these attributes is a slice of it, in order.

    Attributes:
        state: the profiles on the model's grid, flattened.
        levels: each uncertain parameter's lasting distance from its nominal value, in its spread.
        drifts: each stated drift's present value, in the drift's size. A parameter is its nominal
            value plus its level and its drift, and the slice `parameters` spans both parts.
        output_errors: the model's error in each output that is a channel of its own, in the
            half-range of its setpoints.
        biases: the channels' uncertain biases, in their prior standard deviations.
        memory: what each late channel would have read at the last few samples, in its own units.
        lagged: the output of each channel's lag, for those that have one, in its own units.

    The matrices below multiply a part of the vector from the right.

    Attributes:
        value_indices: the estimated parameters, as indices into `Plant.values`.
        units: the spread of each of those, or the size of its drift if it has no spread.
        to_parameters: takes the levels and drifts to the estimated parameters' offsets, in `units`.
        to_measured_drifts: takes the levels and drifts to what their own channels read.
        to_outputs: takes the whole vector to the errors of all the outputs, in their own units.
        to_biases: takes the biases to the channels, in their own units.
        metric: for each entry, the factor that makes it comparable in size with the others.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem = problem
        self._grid = grid
        self.channels = FilterChannels(problem)
        level_count = self._choose_parameters()

        counts = [
            len(problem.plant.fields) * (grid.intervals + 1),
            level_count,
            len(problem.drift),
            len(self.channels.separate_outputs),
            len(self.channels.biased),
            self.channels.remembered,
            len(self.channels.timing.lagging),
        ]
        edges = itertools.accumulate(counts, initial=0)
        parts = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        self.state, self.levels, self.drifts, self.output_errors, self.biases = parts[:5]
        self.memory, self.lagged = parts[5:]
        self.parameters = slice(self.levels.start, self.drifts.stop)
        self.size = sum(counts)

        # In each sample a drift d becomes decay * d + shock * n, with n a standard normal number.
        sample_time = problem.sample_time
        self.drift_decays = np.array([drift.decay(sample_time) for drift in problem.drift])
        self.drift_shocks = np.array(
            [drift.shock(sample_time) / drift.size for drift in problem.drift]
        )
        self.to_outputs = self._output_matrix()
        self.to_biases = self._bias_matrix()
        self.metric = self._metric()

    def within_bounds(self, parameters: Array) -> Array:
        """Return the nearest levels and drifts that keep each parameter within its bounds."""
        near = np.minimum(np.maximum(parameters, -self._farthest), self._farthest)
        offsets = near @ self.to_parameters
        inside = np.minimum(np.maximum(offsets, self._offset_bounds[0]), self._offset_bounds[1])
        return near + (inside - offsets) @ self._from_parameters

    def unit_rows(self, part: slice) -> Array:
        """Return a unit change of each entry of a part, with the shape (entries, size)."""
        return np.eye(part.stop - part.start, self.size, part.start)

    def smooth_rows(self, counts: list[int]) -> Array:
        """Return `counts[k]` smooth changes of each field k, with the shape (sum(counts), size).

        Each change is of about the field's half-range.
        """
        plant = self._problem.plant
        nodes = self._grid.nodes
        most = shape_count(plant)
        rows = np.zeros((len(counts), most, len(counts), len(nodes)))
        for k, field in enumerate(plant.fields):
            rows[k, :, k] = field.spread * smooth_shapes(plant, k, nodes)[:most]
        is_wanted = np.arange(most) < np.array(counts)[:, None]
        profiles = rows[is_wanted].reshape(-1, self.state.stop)
        return np.pad(profiles, [(0, 0), (0, self.size - self.state.stop)])

    def _choose_parameters(self) -> int:
        """Set the attributes that describe the estimated parameters, and count the levels."""
        problem = self._problem
        plant = problem.plant
        taken_as_read = set(problem.sensors.parameters) - set(self.channels.measured_drifts)
        unread = [p for p in plant.parameters if plant.value_index(p.name) not in taken_as_read]
        levels = [(parameter.name, parameter.spread) for parameter in unread if parameter.spread]
        drifts = [(drift.name, drift.size) for drift in problem.drift]
        units = dict(drifts) | dict(levels)
        estimated = [parameter for parameter in unread if parameter.name in units]
        names = [parameter.name for parameter in estimated]

        self.value_indices = np.array([plant.value_index(name) for name in names], int)
        self.units = np.array([units[name] for name in names])
        self.bounds = np.reshape([parameter.bounds for parameter in estimated], (-1, 2)).T
        self.to_parameters = np.zeros((len(levels) + len(drifts), len(names)))
        for row, (name, size) in enumerate(levels + drifts):
            self.to_parameters[row, names.index(name)] = size / units[name]
        is_read_by = self.value_indices[:, None] == self.channels.measured_drifts
        self.to_measured_drifts = self.to_parameters @ (self.units[:, None] * is_read_by)

        self._from_parameters = np.linalg.pinv(self.to_parameters)
        self._farthest = np.where(self.to_measured_drifts.any(axis=1), np.inf, FARTHEST)
        nominal = [parameter.value for parameter in estimated]
        self._offset_bounds = (self.bounds - nominal) / self.units
        return len(levels)

    def _output_matrix(self) -> Array:
        sensors = self._problem.sensors
        outputs = np.array(sensors.measured_outputs, int)[self.channels.separate_outputs]
        matrix = np.zeros((self.size, sensors.outputs))
        matrix[self.output_errors, outputs] = np.diag(output_spreads(self._problem)[outputs])
        return matrix

    def _bias_matrix(self) -> Array:
        channels = self.channels
        biased = channels.biased
        matrix = np.zeros((len(biased), channels.count))
        matrix[range(len(biased)), biased] = channels.bias_deviations * channels.ranges[biased]
        return matrix

    def _metric(self) -> Array:
        channels = self.channels
        metric = np.ones(self.size)
        # The profiles count by their root mean square along the plant, in half-ranges.
        by_node = np.sqrt(self._grid.quadrature() / self._grid.length)
        metric[self.state] = (by_node / self._problem.plant.field_spreads).ravel()
        metric[self.biases] = BIAS_WEIGHT * channels.bias_deviations
        # A late channel counts by the root mean square of its past readings, in half-ranges.
        by_channel = 2 / channels.ranges[channels.timing.late] / channels.depth**0.5
        metric[self.memory] = np.tile(by_channel, channels.depth)
        metric[self.lagged] = 2 / channels.ranges[channels.timing.lagging]
        return metric
