"""The readings that the MPCs' Kalman filter takes in, and what it is told of their errors."""

import numpy as np

from dpsgym.tasks import Problem
from dpsgym_baselines.estimators.lateness import MAX_DELAY_FACTOR, Timing

MOST_BIASES = 24  # With more point sensors than this, none has a bias that is estimated.
MOST_REMEMBERED = 20_000


class FilterChannels:
    """The filter's readings, in three groups.

    First come the point sensors, then the measured outputs that no point sensor reads, and last the
    measured parameters that drift. Any other measured parameter is simply taken as it is read.

    Attributes:
        separate_outputs: the second group, as indices into the measured outputs.
        output_channels: for each measured output, the channel that reads it.
        measured_drifts: the third group, as indices into `Plant.values`.
        instruments: each channel's index into `problem.instruments`.
        ranges: each channel's range, in its own units.
        noises: each channel's noise, as a fraction of its range. The rounding is part of it, and so
            is a bias that is uncertain but is not estimated.
        mean_biases: the middle of each channel's range of biases, in its own units.
        are_dense: whether there are too many point sensors to estimate a bias for each.
        show_exact_state: whether the sensors show the whole state, with no error and no delay.
        biased: the channels whose bias is estimated.
        bias_deviations: the prior standard deviations of those biases, as fractions of the ranges.
        may_wander: for each of those, whether it may also change, to take up an error of the model.
            That is so for the point sensors that read no output.
        timing: the channels' lags, delays and periods.
        depth: for how many samples the filter remembers what a late channel would have read.
    """

    def __init__(self, problem: Problem) -> None:
        plant = problem.plant
        sensors = problem.sensors
        points = len(sensors.points)

        twins = [sensors.output_sensor_index(plant, output) for output in sensors.measured_outputs]
        self.separate_outputs = np.flatnonzero([twin is None for twin in twins])
        self.output_channels = np.array([twin or 0 for twin in twins], int)
        self.output_channels[self.separate_outputs] = points + np.arange(len(self.separate_outputs))
        drifting = [plant.value_index(drift.name) for drift in problem.drift]
        self.measured_drifts = np.array([k for k in sensors.parameters if k in drifting], int)

        # The problem lists its instruments as the points, the parameters, and then the outputs.
        indices = [
            *range(points),
            *(sensors.parts.parameters.stop + self.separate_outputs),
            *(points + sensors.parameters.index(k) for k in self.measured_drifts),
        ]
        instruments = [problem.instruments[index] for index in indices]
        self.instruments = np.array(indices, int)
        self.count = len(indices)
        self.ranges = sensors.ranges[indices]
        self.timing = Timing.of(problem, indices)

        bias_ranges = np.reshape([instrument.bias for instrument in instruments], (-1, 2))
        self.mean_biases = bias_ranges.mean(axis=1) * self.ranges
        deviations = np.ptp(bias_ranges, axis=1) / 12**0.5  # of a uniform distribution
        are_exact = all(instrument.is_exact for instrument in problem.instruments)
        self.show_exact_state = sensors.is_full and are_exact
        self.are_dense = points > MOST_BIASES or self.show_exact_state
        is_point = np.arange(self.count) < points
        may_wander = is_point & ~np.isin(range(self.count), self.output_channels)
        is_biased = (deviations > 0) | may_wander
        self.biased = np.flatnonzero(is_biased & ~is_point if self.are_dense else is_biased)
        self.bias_deviations = deviations[self.biased]
        self.may_wander = may_wander[self.biased]
        roundings = np.array([instrument.resolution for instrument in instruments]) / 12**0.5
        stated_noises = np.hypot([one.noise for one in instruments], roundings / self.ranges)
        self.noises = np.hypot(stated_noises, deviations)
        self.noises[self.biased] = stated_noises[self.biased]

        self.depth = 1 + MAX_DELAY_FACTOR * int(self.timing.delays.max(initial=0))
        if self.remembered > MOST_REMEMBERED:
            raise ValueError(
                f"The Kalman filter would remember {self.remembered:,} late readings, over "
                f"the limit of {MOST_REMEMBERED:,}. Use fewer late sensors, or shorter delays."
            )

    @property
    def remembered(self) -> int:
        """The number of past readings that the filter keeps among its unknowns."""
        return self.depth * len(self.timing.late)
