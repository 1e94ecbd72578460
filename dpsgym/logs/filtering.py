"""The extended Kalman filter that runs along a log. Its equations are in `analysis/kalman.py`."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dpsgym._support.arrays import Array, Mask
from dpsgym.analysis import kalman
from dpsgym.logs.equipment import lagged
from dpsgym.logs.outliers import ABRUPT_SHARE
from dpsgym.logs.simulation import LogModel, LogSimulation, Piece
from dpsgym.logs.starting import smooth_changes
from dpsgym.model.symbols import Quantity

PERTURBATION = 1e-4  # standard deviations, by which the model is linearised
STATE_PRIOR = 0.02  # half-ranges by which the start may be off
MOST_STATE_DIRECTIONS = 48
GATE = 8.0  # the standard deviations of its prediction, past which a reading may be a spike
MOST_SPIKES_IN_A_ROW = 5
TUNING_ROWS = 300
# The values that `likeliest_noises` chooses from.
STATE_NOISES = 1e-4, 5e-4, 2.5e-3, 1.25e-2
PARAMETER_NOISES = 2e-3, 1e-2, 5e-2
# The narrow prior is tried first, since a filter that is too unsure can lose its way.
NARROW_PRIOR = 0.1
WIDE_PRIOR = 0.5


class ProcessNoises(NamedTuple):
    """The standard deviations that tune the filter.

    Attributes:
        state: of the profiles' random change from one row to the next, in half-ranges.
        parameter: of the parameters' random change from one row to the next, in their spreads.
        parameter_prior: of the error in the parameters' first guess, in their spreads.
    """

    state: float
    parameter: float = 0.0
    parameter_prior: float = NARROW_PRIOR


class FilteredRow(NamedTuple):
    """The estimate after one row of a piece of the log.

    Attributes:
        row: counted from the piece's first.
        root: that of the covariance.
        deviance: that of the row's readings.
        is_outlier: whether each channel's reading was set aside.
    """

    piece: Piece
    row: int
    mean: Array
    root: Array
    deviance: float
    is_outlier: Mask


class SpikeGate:
    """The test of whether a new reading is a spike, from the readings before it alone.

    A spike is far from its prediction, and has got there in one jump. If the readings stay there,
    the plant has really changed, and they are let in.
    """

    def __init__(self, channels: int) -> None:
        self._last_readings = np.full(channels, np.nan)
        self._spikes_in_a_row = np.zeros(channels, int)

    def spikes(self, readings: Array, innovations: Array, deviations: Array) -> Mask:
        """Take in a row, with NaN where it has no reading, and return which readings are spikes."""
        is_far = np.abs(innovations) > GATE * deviations
        is_gradual = np.abs(readings - self._last_readings) < ABRUPT_SHARE * np.abs(innovations)
        is_spike = is_far & ~is_gradual & (self._spikes_in_a_row < MOST_SPIKES_IN_A_ROW)
        is_taken = np.isfinite(readings) & ~is_spike
        self._spikes_in_a_row = np.where(is_taken & ~is_far, 0, self._spikes_in_a_row + is_spike)
        self._last_readings[is_taken] = readings[is_taken]
        return is_spike


class LogFilter:
    """The filter for one log.

    A row of the log lies between two steps of the solver. So the filter's vector holds the flat
    state at the earlier step, the flat state at the later one, and then the unknown parameters.
    Last comes a memory of what each late instrument has sensed at the latest steps, oldest first.

    Args:
        model: with the first guess of each unknown parameter.
        noises: the standard deviation of each compared column.
    """

    def __init__(
        self, run: LogSimulation, unknown: Sequence[Quantity], model: LogModel, noises: Array
    ) -> None:
        plant = run.solver.plant
        self._run = run
        self._model = model
        self._noises = noises
        self._value_indices = [plant.value_index(parameter.name) for parameter in unknown]
        self._bounds = np.reshape([parameter.bounds for parameter in unknown], (-1, 2)).T
        self._late = run.late_instruments(model.equipment)
        longest_delay = max((own["delay"] for own in self._late.values()), default=0.0)
        self._memory_shape = len(self._late), math.ceil(longest_delay / run.solver.sample_time) + 2
        memory_size = math.prod(self._memory_shape)

        smooth = smooth_changes(run.solver)
        size = smooth.shape[1]
        self._earlier = slice(0, size)
        self._later = slice(size, 2 * size)
        self._parameters = slice(2 * size, 2 * size + len(unknown))
        self._memory = slice(self._parameters.stop, self._parameters.stop + memory_size)
        spreads = np.array([p.spread or abs(p.value) / 2 or 1.0 for p in unknown])
        self._state_root = np.pad(
            np.hstack([smooth, smooth]), [(0, 0), (0, len(unknown) + memory_size)]
        )
        self._parameter_root = np.pad(np.diag(spreads), [(0, 0), (2 * size, memory_size)])
        by_node = np.sqrt(run.solver.grid.quadrature() / plant.length) / plant.field_spreads
        self._metric = np.concatenate(
            [np.zeros(size), by_node.ravel(), 1 / spreads, np.zeros(memory_size)]
        )
        self._rank = min(2 * len(smooth), MOST_STATE_DIRECTIONS) + len(unknown)

    def rows(self, noises: ProcessNoises) -> Iterator[FilteredRow]:
        """Filter the log, and yield the estimate after each row. It starts afresh after a long gap.

        Raises:
            FloatingPointError: if the model runs away.
        """
        parameters = self._model.values[self._value_indices]
        for index in range(len(self._run.pieces)):
            for filtered in self._rows_of_piece(index, parameters, noises):
                parameters = filtered.mean[self._parameters]
                yield filtered

    def _rows_of_piece(
        self, index: int, parameters: Array, noises: ProcessNoises
    ) -> Iterator[FilteredRow]:
        run = self._run
        piece = run.pieces[index]
        values = self._model.values.copy()
        values[self._value_indices] = parameters
        start = run.start(index, self._model._replace(values=values)).state
        mean = np.pad(
            np.concatenate([start, start, parameters]), (0, math.prod(self._memory_shape))
        )
        root = self._root(STATE_PRIOR, noises.parameter_prior)
        if self._late:
            mean, root = kalman.predict(
                partial(self._with_full_memory, piece), mean, root, PERTURBATION
            )
        noise_root = self._root(noises.state, noises.parameter)
        relative_gaps = np.diff(piece.times, prepend=piece.times[0]) / np.median(
            run.drive.usual_gaps
        )
        gate = SpikeGate(len(self._noises))
        step = 0
        for row, (row_step, gap) in enumerate(zip(piece.steps, relative_gaps, strict=True)):
            root = kalman.truncate(root, np.sqrt(gap) * noise_root, self._metric, self._rank)
            if row_step > step:
                advance = partial(self._advanced, piece, step, row_step)
                mean, root = kalman.predict(advance, mean, root, PERTURBATION)
                step = row_step
            correction, is_outlier = self._correction(piece, row, mean, root, gate)
            mean = mean + correction.change
            mean[self._parameters] = np.clip(mean[self._parameters], *self._bounds)
            root = correction.root
            # A filter must not seem likelier for having set readings aside.
            deviance = correction.deviance() + GATE**2 * is_outlier.sum()
            yield FilteredRow(piece, row, mean, root, deviance, is_outlier)

    def summary(self, filtered: FilteredRow) -> tuple[Array, Array]:
        """Return the means and the standard deviations of [flat state, parameters, outputs]."""
        pointwise = self._run.solver.pointwise

        def quantities(vectors: Array) -> Array:
            states, values = self._at_row(filtered.piece, filtered.row, vectors)
            outputs = pointwise.outputs(states.reshape(-1, *pointwise.shape), values)
            return np.hstack([states, values[:, self._value_indices], outputs])

        means, root = kalman.predict(quantities, filtered.mean, filtered.root, PERTURBATION)
        return means, np.linalg.norm(root, axis=0)

    def likeliest_noises(self) -> ProcessNoises:
        """Return the noises under which the first rows are likeliest, searching each in turn."""
        deviances: dict[ProcessNoises, float] = {}

        def best_after(candidates: list[ProcessNoises]) -> ProcessNoises:
            deviances.update({noises: self._deviance(noises) for noises in candidates})
            return min(deviances, key=deviances.__getitem__)

        best = best_after([ProcessNoises(state) for state in STATE_NOISES])
        if not self._value_indices:
            return best
        # A parameter that moves may have passed for noise in the profiles, so try less of that too.
        state_noises = {best.state, max(best.state / 5, STATE_NOISES[0])}
        pairs = itertools.product(state_noises, PARAMETER_NOISES)
        best = best_after([ProcessNoises(state, parameter) for state, parameter in pairs])
        return best_after([best._replace(parameter_prior=WIDE_PRIOR)])

    def _deviance(self, noises: ProcessNoises) -> float:
        try:
            return sum(row.deviance for row in itertools.islice(self.rows(noises), TUNING_ROWS))
        except FloatingPointError:
            return math.inf

    def _root(self, state_deviation: float, parameter_deviation: float) -> Array:
        return np.vstack(
            [state_deviation * self._state_root, parameter_deviation * self._parameter_root]
        )

    def _correction(
        self, piece: Piece, row: int, mean: Array, root: Array, gate: SpikeGate
    ) -> tuple[kalman.Correction, Mask]:
        """Compare the columns that a row has with their predictions, and set any spikes aside."""

        def scaled_readings(vectors: Array) -> Array:
            return self._shown(piece, row, vectors) / self._noises

        expected, sensitivities = kalman.predict(scaled_readings, mean, root, PERTURBATION)
        if not (np.isfinite(expected).all() and np.isfinite(sensitivities).all()):
            raise FloatingPointError(f"the model runs away at the time {piece.times[row]:g}")
        readings = self._run.logged[piece.rows.start + row] / self._noises
        innovations = readings - expected
        deviations = np.sqrt(1 + (sensitivities**2).sum(axis=0))
        is_outlier = gate.spikes(readings, innovations, deviations)
        counts = np.isfinite(readings) & ~is_outlier
        return kalman.correct(root, sensitivities[:, counts], innovations[counts]), is_outlier

    def _shown(self, piece: Piece, row: int, vectors: Array) -> Array:
        """Return what the instruments show at a row, with the shape (vectors, channels)."""
        shown = self._run.channels.read(*self._at_row(piece, row, vectors))
        memories = vectors[:, self._memory].reshape(len(vectors), *self._memory_shape)
        for place, (channel, instrument) in enumerate(self._late.items()):
            age = piece.fractions[row] + instrument["delay"] / self._run.solver.sample_time
            whole, share = divmod(min(age, self._memory_shape[1] - 1 - 1e-9), 1)  # in steps
            newer = memories[:, place, -1 - int(whole)]
            older = memories[:, place, -2 - int(whole)]
            shown[:, channel] = newer + share * (older - newer)
        return shown

    def _with_full_memory(self, piece: Piece, vectors: Array) -> Array:
        """Fill each vector's memory, in place, as though its state had always been the same."""
        values = self._with_unknowns(piece.first_values(self._model)[None], vectors)[:, 0]
        readings = self._run.channels.read(vectors[:, self._later], values)[:, list(self._late)]
        vectors[:, self._memory] = readings.repeat(self._memory_shape[1], axis=1)
        return vectors

    def _advanced(self, piece: Piece, first: int, last: int, vectors: Array) -> Array:
        """Run each vector from the solver's step `first` to its step `last`, in place."""
        driven = piece.values_between(first, last, self._model)
        for vector, values in zip(vectors, self._with_unknowns(driven, vectors), strict=True):
            states = self._run.simulator.follow(vector[self._later], values)
            vector[self._earlier] = states[-2]
            vector[self._later] = states[-1]
            if self._late:
                self._remember(
                    vector, self._run.channels.read(states, values[[0, *range(len(values))]])
                )
        return vectors

    def _remember(self, vector: Array, readings: Array) -> None:
        """Add true `readings` to a vector's memory, through each lag. It has the first."""
        step_time = self._run.solver.sample_time
        memories = vector[self._memory].reshape(self._memory_shape)
        for memory, (channel, instrument) in zip(memories, self._late.items(), strict=True):
            sensed = lagged(readings[:, channel], instrument["lag"], step_time, memory[-1])[1:]
            memory[:] = np.append(memory, sensed)[-len(memory) :]

    def _at_row(self, piece: Piece, row: int, vectors: Array) -> tuple[Array, Array]:
        """Return each vector's flat state and `Plant.values` at the time of a row."""
        share = piece.fractions[row]  # of a step, by which the row comes before the later state
        states = share * vectors[:, self._earlier] + (1 - share) * vectors[:, self._later]
        driven = piece.values_at(slice(row, row + 1), self._model)
        return states, self._with_unknowns(driven, vectors)[:, 0]

    def _with_unknowns(self, driven: Array, vectors: Array) -> Array:
        """Put each vector's parameters into rows of `Plant.values`: (vectors, rows, values)."""
        values = np.tile(driven, (len(vectors), 1, 1))
        values[..., self._value_indices] = vectors[:, None, self._parameters]
        return values
