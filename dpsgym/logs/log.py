"""A plant's measured history."""

from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import sympy
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.model.symbols import point

MOST_ROWS = 2_000_000

# The length in seconds of each unit of time that a log or a plant may name.
SECONDS = {
    **dict.fromkeys(["ns", "nanoseconds"], 1e-9),
    **dict.fromkeys(["us", "μs", "microseconds"], 1e-6),
    **dict.fromkeys(["ms", "msec", "millis", "millisecond", "milliseconds"], 1e-3),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
}

# A column is named by text, by a plant's symbol, or by a point such as `W.at(39)`.
Key: TypeAlias = str | sympy.Expr


def key_name(key: Key) -> str:
    """Return a column's key as text. A point such as `W.at(39)` is named "W(39)"."""
    if isinstance(key, point):
        field, position = key.args
        return f"{field}({float(position):.12g})"
    if not isinstance(key, str | sympy.Symbol):
        raise ValueError(f"A log's key must be a name or a point such as T.at(1), not {key!r}.")
    return str(key)


def too_many_rows() -> ValueError:
    """Return the error to raise for a log of over `MOST_ROWS` rows."""
    return ValueError(f"A log may have at most {MOST_ROWS:,} rows. Cut it up, or thin it out.")


def _as_vector(what: str, values: ArrayLike) -> Array:
    """Return a copy of the values as a vector of floats. `what` names them in an error."""
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be numbers, with NaN where one is missing: {error}"
        ) from None
    if numbers.ndim != 1:
        raise ValueError(f"{what} must be one list of numbers, not of shape {numbers.shape}.")
    return numbers


def _numeric_times(times: ArrayLike) -> tuple[Array, bool]:
    """Return the times as numbers, and whether they were dates or durations.

    Dates and durations become seconds from the first.
    """
    array = np.asarray(times)
    if array.size > MOST_ROWS:
        raise too_many_rows()
    is_vector = array.ndim == 1 and len(array) > 0

    if is_vector and array.dtype == object and hasattr(array[0], "timestamp"):
        if array[0].tzinfo:
            # Subtracting two datetimes of one zone would ignore a change of the clocks.
            timestamps = np.array([moment.timestamp() for moment in array])
            return timestamps - timestamps[0], True
        array = array.astype("datetime64[us]")

    if is_vector and array.dtype.kind in "mM":  # NumPy's codes for durations and dates
        return (array - array[0]) / np.timedelta64(1, "s"), True
    return _as_vector("The times", times), False


class Log:
    """A record of measured values at increasing times, which need not be evenly spaced.

    A time may come twice. Its two rows are the values just before and just after a jump.

    Args:
        times: numbers, or dates, which become seconds from the first.
        columns: a value for each time, with NaN where it is missing. A key is the name of an
            input, a parameter, an output, a lumped state or a measurement, or a point such as
            `W.at(39)`. Inputs and parameters drive the plant, and the rest are compared with it.
        held: the inputs and parameters that keep their value until the next row. The others go
            in a straight line to it.
        time_unit: such as "s" or "min", if it may differ from the plant's.
        name: for messages and plots.
    """

    def __init__(
        self,
        times: ArrayLike,
        columns: Mapping[Key, ArrayLike] | Mapping[str, ArrayLike],
        *,
        held: Collection[Key] = (),
        time_unit: str = "",
        name: str = "the log",
    ) -> None:
        self.times, is_dated = _numeric_times(times)
        if is_dated:
            time_unit = "s"
        elif time_unit:
            time_unit = checks.choice("unit", time_unit, SECONDS)
        self.time_unit = time_unit

        if not hasattr(columns, "items"):
            raise ValueError('columns must be a dict by name, such as {"T_in": [20, 21]}.')
        self.name = name
        self.columns = {
            key_name(key): _as_vector(f"The values of {key_name(key)}", values)
            for key, values in columns.items()
        }
        held_keys = [held] if isinstance(held, str | sympy.Expr) else held
        self.held = {checks.choice("held column", key_name(key), self.columns) for key in held_keys}
        self._check_times()
        self._check_columns()

    def _check_times(self) -> None:
        if len(self.times) < 2:
            raise ValueError(f"There are fewer than two rows in {self.name}.")
        gaps = np.diff(self.times, prepend=-np.inf)
        is_jump = (gaps == 0) & (np.roll(gaps, 1) > 0) & (self.times[-1] > self.times[0])
        is_later = np.isfinite(self.times) & ((gaps > 0) | is_jump)
        if not is_later.all():
            raise ValueError(
                f"The times of {self.name} must increase, and entry {is_later.argmin()} does not. "
                "Sort the rows, and leave out any that have no time, or have one for a third time."
            )

    def _check_columns(self) -> None:
        """Mark infinite values as missing, and refuse a column that is misshapen or empty."""
        for key, values in self.columns.items():
            if len(values) != len(self.times):
                raise ValueError(f"{key} has {len(values)} values for {len(self.times)} times.")
            values[np.isinf(values)] = np.nan
            if np.isnan(values).all():
                raise ValueError(f"{key} has no number in {self.name}. Leave it out.")

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> "Log":
        """Return a log of some of the rows, as in `log[100:400]`."""
        if not isinstance(rows, slice):
            raise TypeError("A log takes a slice of rows. Its values are in log.columns.")
        columns = {key: values[rows] for key, values in self.columns.items()}
        return self.with_columns(self.times[rows], columns)

    def without(self, key: Key, rows: slice | ArrayLike) -> "Log":
        """Return a log in which one column has no reading in some rows.

        The rows are a slice, indices or a mask, as in `log.without("T", log.columns["m"] == 0)`.
        """
        name = checks.choice("column", key_name(key), self.columns)
        values = self.columns[name].copy()
        try:
            values[rows if isinstance(rows, slice) else np.asarray(rows)] = np.nan
        except IndexError as error:
            raise ValueError(
                f"The rows must be a slice, indices or a mask for {len(self):,} rows: {error}"
            ) from None
        return self.with_columns(self.times, self.columns | {name: values})

    def with_columns(self, times: Array, columns: Mapping[str, Array]) -> "Log":
        """Return a log with other times and columns, and with this one's name, unit and `held`."""
        return Log(times, columns, held=self.held, time_unit=self.time_unit, name=self.name)

    def __repr__(self) -> str:
        return f"<Log of {', '.join(self.columns)}: {len(self):,} rows>"
