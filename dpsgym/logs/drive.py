"""A log's inputs and parameters as functions of time, and the gaps at which they are not known."""

import itertools

import numpy as np

from dpsgym._support.arrays import Array, Integers, Mask
from dpsgym.discretise.ill_posed import why_ill_posed
from dpsgym.logs.log import SECONDS, Log
from dpsgym.model import Plant

# These are multiples of a log's usual longer gap between two rows. A gap past the first splits the
# log if its inputs are not known across it. One past the second does so in any case, to save time.
LONG_GAP = 30
ENDLESS_GAP = 2000
STEADY_SHARE = 0.01  # of a column's range. If it changes less across a gap, it has stayed put.
MOVED_SHARE = 0.1  # of a reading's range. If it changes more across a gap, the plant has moved.
METER_NOISE = 0.02  # of a column's largest size, by which a meter at rest may read past 0


class LoggedSignal:
    """One input or parameter as a function of time, from the rows where the log has its value.

    Attributes:
        index: its place in `Plant.values`.
        is_held: whether it keeps each value until the next row. Otherwise it is interpolated.
    """

    def __init__(self, name: str, index: int, times: Array, values: Array, is_held: bool) -> None:
        is_known = np.isfinite(values)
        self.name = name
        self.index = index
        self.is_held = is_held
        self.times = times[is_known]
        self.values = values[is_known]
        gaps = np.diff(self.times)
        # The slope from each row to the next, and the integral up to each row.
        self._slopes = np.zeros(len(self.times))
        if not is_held:
            np.divide(np.diff(self.values), gaps, out=self._slopes[:-1], where=gaps > 0)
        means = self.values[:-1] + self._slopes[:-1] * gaps / 2
        self._integrals = np.append(0, np.cumsum(means * gaps))

    def _latest_rows(self, times: Array) -> tuple[Integers, Array]:
        """Return the last row at or before each time, and the time since. At first it is row 0."""
        rows = np.maximum(self.times.searchsorted(times, "right") - 1, 0)
        return rows, times - self.times[rows]

    def at(self, times: Array) -> Array:
        """Return the signal's value at each time. At a jump, that is the value after it."""
        rows, since = self._latest_rows(times)
        return self.values[rows] + self._slopes[rows] * np.maximum(since, 0)

    def first_from(self, time: float) -> float:
        """Return the first value that is logged at or after a time, or else the last."""
        return float(self.values[min(int(self.times.searchsorted(time)), len(self.times) - 1)])

    def means_between(self, edges: Array, start: float) -> Array:
        """Return the mean from each of the `edges` to the next. Before `start` the signal rests."""
        resting = self.first_from(start)
        later = np.maximum(edges, start)
        rows, since = self._latest_rows(later)
        in_row = self.values[rows] * since + self._slopes[rows] * np.maximum(since, 0) ** 2 / 2
        integrals = self._integrals[rows] + in_row + resting * (edges - later)
        # Between two rows the midpoint is exact, and has none of the integrals' rounding.
        is_plain = (np.diff(rows) == 0) & (edges[:-1] >= start)
        at_midpoints = self.at((edges[1:] + edges[:-1]) / 2)
        return np.where(is_plain, at_midpoints, np.diff(integrals) / np.diff(edges))


class Drive:
    """A log's inputs and parameters.

    Attributes:
        times: the log's times, from its start and in the plant's unit.
        names: the inputs, and then the parameters that the log has a column for.
        signals: one for each of those.
        pieces: the rows between the log's long gaps. The model starts afresh in each.
        usual_gaps: the times from row to row within the pieces, without any jumps.
    """

    def __init__(self, plant: Plant, log: Log) -> None:
        if not isinstance(log, Log):
            raise ValueError(f"Give a log from read_log or Log, not {type(log).__name__}.")
        for name in plant.input_names:
            if name not in log.columns:
                raise ValueError(f"There is no column for the input {name} in {log.name}.")
        self.log = log
        self.times = (log.times - log.times[0]) * _time_factor(plant, log)
        drivable = plant.input_names + plant.parameter_names
        self.names = [name for name in drivable if name in log.columns]
        self.signals = [
            LoggedSignal(
                name,
                plant.value_index(name),
                self.times,
                _without_reversal(plant, name, log.columns[name]),
                name in log.held,
            )
            for name in self.names
        ]

        gaps = np.diff(self.times)
        longer_gap = np.quantile(gaps[gaps > 0], 0.9, method="lower")
        is_split = gaps > np.where(self._is_known_across_gaps(), ENDLESS_GAP, LONG_GAP) * longer_gap
        edges = [0, *(np.flatnonzero(is_split) + 1).tolist(), len(log)]
        self.pieces = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self.usual_gaps = gaps[(gaps > 0) & (gaps <= LONG_GAP * longer_gap)]

    def _is_known_across_gaps(self) -> Mask:
        """Return, for each gap, whether every signal is held or stays put across it.

        If a reading has moved as well as a held signal, the logger may have missed earlier moves.
        """
        has_reading_moved = np.zeros(len(self.times) - 1, bool)
        for name, column in self.log.columns.items():
            if name not in self.names:
                spread = np.nanmax(column) - np.nanmin(column)
                has_reading_moved |= np.abs(np.diff(column)) > MOVED_SHARE * spread
        is_known = np.ones(len(self.times) - 1, bool)
        for signal in self.signals:
            changes = np.abs(np.diff(signal.at(self.times)))
            stays_put = changes <= STEADY_SHARE * np.ptp(signal.values)
            is_known &= stays_put | (signal.is_held & ~has_reading_moved)
        return is_known

    def extremes(self, nominal: Array) -> Array:
        """Return `Plant.values` at the rows where some column is least or greatest."""
        cases = []
        for extreme in self.signals:
            for row in (extreme.values.argmin(), extreme.values.argmax()):
                values = nominal.copy()
                for signal in self.signals:
                    values[signal.index] = signal.at(extreme.times[[row]])[0]
                values[extreme.index] = extreme.values[row]
                cases.append(values)
        return np.unique(np.reshape(cases, (-1, len(nominal))), axis=0)


def _without_reversal(plant: Plant, name: str, column: Array) -> Array:
    """Return a column with 0 where a meter reads a little past it, if the plant needs that."""
    index = plant.value_index(name)
    values = plant.values()
    sign = np.sign(values[index])
    furthest = np.nanmin(sign * column)
    if not -METER_NOISE * max(np.nanmax(np.abs(column)), abs(values[index])) <= furthest < 0:
        return column
    values[index] = sign * furthest
    return np.where(sign * column < 0, 0.0, column) if why_ill_posed(plant, values) else column


def _time_factor(plant: Plant, log: Log) -> float:
    """Return the log's unit of time in the plant's unit, or 1 if either names no unit."""
    if not log.time_unit or not plant.time_unit:
        return 1.0
    if plant.time_unit not in SECONDS:
        raise ValueError(
            f"The times of {log.name} are in {log.time_unit}, and the plant's in "
            f"{plant.time_unit!r}. Give Log the times as plain numbers in that unit."
        )
    return SECONDS[log.time_unit] / SECONDS[plant.time_unit]
