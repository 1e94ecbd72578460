"""What the MPCs' Kalman filter estimates, and where each part lies in its vector."""

import itertools

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.shapes import shape_count, smooth_shapes
from dpsgym.discretise.grids import Grid
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.actuator_errors import KINDS
from dpsgym_baselines.estimators.channels import FilterChannels

FARTHEST = 6.0  # units that the estimate of a load, or of a parameter that is not read, may move
LOAD_UNIT = 0.25  # of an input's half-range
# The weight in the metric of an error of a whole range, so that a bias or an output's error, which
# is small but lasts, is not truncated away.
OFFSET_WEIGHT = 10


class Unknowns:
    """The layout of the filter's vector. Each of these attributes is a slice of it, in order.

    Attributes:
        state: the profiles on the model's grid, flattened.
        loads: what is added to each input, in `LOAD_UNIT` of its half-range.
        levels: each uncertain parameter's lasting distance from its nominal value, in its spread.
        drifts: each stated drift's present value, in the drift's size. A parameter is its nominal
            value plus its level and its drift. The slice `parameters` spans these three parts.
        output_errors: the model's error in each output of `erring_outputs`, as a fraction of its
            instrument's range.
        biases: the channels' biases, as fractions of their ranges.
        memory: what each late channel would have read at the last few samples, in its own units.
        lagged: the output of each channel's lag, for those that have one, in its own units.
        actuator_errors: each actuator's lateness, and then each one's excess gain, as
            `actuator_errors.py` defines them. It is empty if the filter trusts the actuators.

    The matrices below multiply a part of the vector from the right.

    Attributes:
        erring_outputs: indices into the measured outputs. An output that is one of dense sensors
            is left out, since the state itself follows those.
        value_indices: the inputs and the estimated parameters, as indices into `Plant.values`.
        units: the unit of each of those: a load's, a spread, or the size of a drift.
        to_parameters: takes `parameters` to the offsets of those values, in `units`.
        to_measured_drifts: takes `parameters` to what the measured drifts' channels read.
        to_outputs: takes the whole vector to the errors of all the outputs, in their own units.
        to_channels: takes the whole vector to what it adds to the channels, in their own units.
            That is their biases, and the errors of the outputs that point sensors read.
        metric: for each entry, the factor that makes it comparable in size with the others.
    """

    def __init__(self, problem: Problem, grid: Grid, *, doubts_actuators: bool) -> None:
        self._problem = problem
        self._grid = grid
        self.channels = FilterChannels(problem)
        level_count = self._choose_parameters()
        self.erring_outputs = np.arange(len(problem.sensors.measured_outputs))
        if self.channels.are_dense:
            self.erring_outputs = self.channels.separate_outputs

        counts = [
            len(problem.plant.fields) * (grid.intervals + 1),
            len(problem.plant.inputs),
            level_count,
            len(problem.drift),
            len(self.erring_outputs),
            len(self.channels.biased),
            self.channels.remembered,
            len(self.channels.timing.lagging),
            KINDS * len(problem.plant.inputs) if doubts_actuators else 0,
        ]
        edges = itertools.accumulate(counts, initial=0)
        parts = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
        self.state, self.loads, self.levels, self.drifts = parts[:4]
        self.output_errors, self.biases, self.memory, self.lagged = parts[4:8]
        self.actuator_errors = parts[8]
        self.parameters = slice(self.loads.start, self.drifts.stop)
        self.size = sum(counts)

        # In each sample a drift d becomes decay * d + shock * n, with n a standard normal number.
        sample_time = problem.sample_time
        self.drift_decays = np.array([drift.decay(sample_time) for drift in problem.drift])
        self.drift_shocks = np.array(
            [drift.shock(sample_time) / drift.size for drift in problem.drift]
        )
        self.to_outputs = self._output_matrix()
        self.to_channels = self._channel_matrix()
        self.metric = self._metric()

    def within_bounds(self, parameters: Array) -> Array:
        """Return the nearest `parameters` that keep each estimated value within its bounds."""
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
        """Set the attributes that describe the estimated values, and count the levels."""
        problem = self._problem
        plant = problem.plant
        measured_drifts = self.channels.measured_drifts
        taken_as_read = set(problem.sensors.parameters) - set(measured_drifts)
        unread = [p for p in plant.parameters if plant.value_index(p.name) not in taken_as_read]
        loads = [(entry.name, LOAD_UNIT * entry.spread) for entry in plant.inputs]
        drifts = [(drift.name, drift.size) for drift in problem.drift]
        # A parameter that drifts may also stay off, even if it has no spread.
        spreads = {p.name: p.spread or dict(drifts).get(p.name) for p in unread}
        levels = [(name, spread) for name, spread in spreads.items() if spread]
        units = dict(loads + drifts + levels)
        estimated = [entry for entry in (*plant.inputs, *unread) if entry.name in units]
        names = [entry.name for entry in estimated]

        self.value_indices = np.array([plant.value_index(name) for name in names], int)
        self.units = np.array([units[name] for name in names])
        self.to_parameters = np.zeros((len(loads + levels + drifts), len(names)))
        for row, (name, size) in enumerate(loads + levels + drifts):
            self.to_parameters[row, names.index(name)] = size / units[name]
        is_read_by = self.value_indices[:, None] == measured_drifts
        self.to_measured_drifts = self.to_parameters @ (self.units[:, None] * is_read_by)

        self._from_parameters = np.linalg.pinv(self.to_parameters)
        self._farthest = np.where(self.to_measured_drifts.any(axis=1), np.inf, FARTHEST)
        self.bounds = np.transpose([entry.bounds for entry in estimated])
        self.bounds[:, : len(loads)] = plant.bounds
        self._offset_bounds = (self.bounds - [entry.value for entry in estimated]) / self.units
        self._offset_bounds[:, : len(loads)] = [[-FARTHEST], [FARTHEST]]
        return len(levels)

    def _output_matrix(self) -> Array:
        sensors = self._problem.sensors
        outputs = np.array(sensors.measured_outputs, int)[self.erring_outputs]
        ranges = self.channels.ranges[self.channels.output_channels[self.erring_outputs]]
        matrix = np.zeros((self.size, sensors.outputs))
        matrix[self.output_errors, outputs] = np.diag(ranges)
        return matrix

    def _channel_matrix(self) -> Array:
        channels = self.channels
        matrix = np.zeros((self.size, channels.count))
        matrix[self.biases, channels.biased] = np.diag(channels.ranges[channels.biased])
        for row, entry in enumerate(self.erring_outputs, self.output_errors.start):
            if entry not in channels.separate_outputs:
                channel = channels.output_channels[entry]
                matrix[row, channel] = channels.ranges[channel]
        return matrix

    def _metric(self) -> Array:
        channels = self.channels
        metric = np.ones(self.size)
        # The profiles count by their root mean square along the plant, in half-ranges.
        by_node = np.sqrt(self._grid.quadrature() / self._grid.length)
        metric[self.state] = (by_node / self._problem.plant.field_spreads).ravel()
        metric[self.output_errors] = OFFSET_WEIGHT
        metric[self.biases] = OFFSET_WEIGHT
        # A late channel counts by the root mean square of its past readings, in half-ranges.
        by_channel = 2 / channels.ranges[channels.timing.late] / channels.depth**0.5
        metric[self.memory] = np.tile(by_channel, channels.depth)
        metric[self.lagged] = 2 / channels.ranges[channels.timing.lagging]
        return metric
