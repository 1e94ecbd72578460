"""What the Kalman filter estimates, and where each part lies in its vector."""

import itertools

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.analysis.shapes import shape_count, smooth_shapes
from dpsgym.discretise.grids import Grid
from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.lateness import LATEST, Timing
from dpsgym_baselines.nominal.scales import output_spreads

FARTHEST = 6.0  # spreads that the estimate of a parameter that is not measured may move
MOST_BIASES = 24  # past that many, the sensors' biases count as noise
MOST_REMEMBERED = 20_000


class Unknowns:
    """The filter's channels are the point sensors, the outputs that none of them reads, and the
    measured parameters that drift. Any other measured parameter is taken as it is read.

    Attributes:
        state: the flat profiles.
        levels, drifts: of the parameters, each in its spread or its drift's size. A parameter is
            its nominal value plus both.
        output_errors: the model's, in the outputs that are channels, in half-ranges.
        biases: of the channels whose bias is drawn from a range, in standard deviations.
        memory: what each late channel read at the last few samples, in its own units.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        plant = problem.plant
        sensors = problem.sensors
        self.problem = problem
        self.grid = grid
        indices = [sensors.output_sensor_index(plant, k) for k in sensors.measured_outputs]
        self.separate = np.flatnonzero([index is None for index in indices])
        separate = iter(range(len(sensors.points), len(sensors.points) + len(self.separate)))
        self.output_channels = np.array([next(separate) if k is None else k for k in indices], int)
        drifting = [plant.value_index(drift.name) for drift in problem.drift]
        self.gauged = np.array([index for index in sensors.parameters if index in drifting], int)
        gauges = [len(sensors.points) + sensors.parameters.index(index) for index in self.gauged]
        channels = [
            *range(len(sensors.points)),
            *(sensors.parts.parameters.stop + self.separate),
            *gauges,
        ]
        self.timing = Timing.of(problem, channels)
        self.ranges = sensors.ranges[channels]
        instruments = [problem.instruments[k] for k in channels]
        late = self.timing.late
        spans = np.reshape([instrument.bias for instrument in instruments], (-1, 2))
        self.mean_biases = spans.mean(axis=1) * self.ranges
        deviations = np.ptp(spans, axis=1) / 12**0.5
        biased = np.flatnonzero(deviations * (np.count_nonzero(deviations) <= MOST_BIASES))
        self.noises = np.hypot([instrument.noise for instrument in instruments], deviations)
        self.noises[biased] = [instruments[k].noise for k in biased]

        taken_as_read = {*sensors.parameters} - {*drifting}
        hidden = [p for p in plant.parameters if plant.value_index(p.name) not in taken_as_read]
        drifts = problem.drift
        sizes = [(p.name, p.spread) for p in hidden if p.spread] + [
            (d.name, d.size) for d in drifts
        ]
        units = dict(sizes[::-1])
        names = [p.name for p in hidden if p.name in units]
        self.indices = np.array([plant.value_index(name) for name in names], int)
        self.units = np.array([units[name] for name in names])
        self.to_parameters = np.zeros((len(sizes), len(names)))
        for row, (name, size) in enumerate(sizes):
            self.to_parameters[row, names.index(name)] = size / units[name]
        self.to_gauges = self.to_parameters @ (
            self.units[:, None] * (self.indices[:, None] == self.gauged)
        )
        self._farthest = np.where(self.to_gauges.any(axis=1), np.inf, FARTHEST)
        estimated = [entry for entry in hidden if entry.name in units]
        self.bounds = np.reshape([entry.bounds for entry in estimated], (-1, 2)).T
        self._room = (self.bounds - [entry.value for entry in estimated]) / self.units
        self._from_parameters = np.linalg.pinv(self.to_parameters)
        self.value_biases = np.zeros(len(plant.value_symbols))
        for k, index in enumerate(sensors.parameters, len(sensors.points)):
            self.value_biases[index] = np.mean(problem.instruments[k].bias) * sensors.ranges[k]
        self.decays = np.array([drift.decay(problem.sample_time) for drift in drifts])
        self.shocks = np.array([drift.shock(problem.sample_time) / drift.size for drift in drifts])

        self.depth = 1 + LATEST * int(self.timing.delays.max(initial=0))
        if self.depth * len(late) > MOST_REMEMBERED:
            raise ValueError(
                f"The Kalman filter would remember {self.depth * len(late):,} late readings, over "
                f"the limit of {MOST_REMEMBERED:,}. Use fewer late sensors, or shorter delays."
            )
        counts = [len(plant.fields) * (grid.intervals + 1), len(sizes) - len(drifts), len(drifts)]
        counts += [len(self.separate), len(biased), self.depth * len(late)]
        parts = itertools.starmap(
            slice, itertools.pairwise(itertools.accumulate(counts, initial=0))
        )
        self.state, self.levels, self.drifts, self.output_errors, self.biases, self.memory = parts
        self.parameters = slice(self.levels.start, self.drifts.stop)
        self.size = sum(counts)

        self.to_outputs = np.zeros((self.size, sensors.outputs))
        erring = np.array(sensors.measured_outputs, int)[self.separate]
        self.to_outputs[self.output_errors, erring] = np.diag(output_spreads(problem)[erring])
        self.to_biases = np.zeros((len(biased), len(channels)))
        self.to_biases[range(len(biased)), biased] = (deviations * self.ranges)[biased]
        # What makes the entries comparable, when the largest directions are chosen.
        self.metric = np.ones(self.size)
        self.metric[self.state] = (
            np.sqrt(grid.quadrature() / grid.length) / plant.field_spreads
        ).ravel()
        self.metric[self.biases] = 10 * deviations[biased]
        self.metric[self.memory] = np.tile(2 / self.ranges[late] / self.depth**0.5, self.depth)

    def bounded(self, parameters: Array) -> Array:
        """The nearest levels and drifts that keep each parameter within its bounds."""
        near = np.minimum(np.maximum(parameters, -self._farthest), self._farthest)
        offsets = near @ self.to_parameters
        inside = np.minimum(np.maximum(offsets, self._room[0]), self._room[1])
        return near + (inside - offsets) @ self._from_parameters

    def unit_rows(self, part: slice) -> Array:
        return np.eye(part.stop - part.start, self.size, part.start)

    def smooth_rows(self, counts: list[int]) -> Array:
        """So many smooth changes of each field, of about its half-range."""
        plant = self.problem.plant
        nodes = self.grid.nodes
        most = shape_count(self.problem.plant)
        rows = np.zeros((len(counts), most, len(counts), len(nodes)))
        for k, field in enumerate(plant.fields):
            rows[k, :, k] = field.spread * smooth_shapes(plant, k, nodes)[:most]
        kept = rows[np.arange(most) < np.array(counts)[:, None]].reshape(-1, self.state.stop)
        return np.pad(kept, [(0, 0), (0, self.size - self.state.stop)])
