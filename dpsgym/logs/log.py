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
SECONDS = {
    **dict.fromkeys(["ms", "msec"], 1e-3),
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
}

Key: TypeAlias = str | sympy.Expr


def key_name(key: Key) -> str:
    """A point such as `W.at(39)` is named "W(39)"."""
    if isinstance(key, point):
        return f"{key.args[0]}({float(key.args[1]):.12g})"
    if not isinstance(key, str | sympy.Symbol):
        raise ValueError(f"A log's key must be a name or a point such as T.at(1), not {key!r}.")
    return str(key)


def too_long() -> ValueError:
    return ValueError(f"A log may have at most {MOST_ROWS:,} rows. Cut it up, or thin it out.")


def _numbers(what: str, given: ArrayLike) -> Array:
    try:
        numbers = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{what} must be numbers, with NaN where one is missing: {error}"
        ) from None
    if numbers.ndim != 1:
        raise ValueError(f"{what} must be one list of numbers, not of shape {numbers.shape}.")
    return numbers


def _elapsed(times: ArrayLike) -> tuple[Array, bool]:
    """As numbers, and whether they were dates or durations, which become seconds."""
    given = np.asarray(times)
    if given.size > MOST_ROWS:
        raise too_long()
    if given.ndim != 1 or not len(given) or not (given.dtype.kind in "mM" or given.dtype == object):
        return _numbers("The times", times), False
    if given.dtype == object and hasattr(given[0], "timestamp"):
        if given[0].tzinfo:  # whose differences would ignore a change of the clocks
            stamps = np.array([moment.timestamp() for moment in given])
            return stamps - stamps[0], True
        given = given.astype("datetime64[us]")
    if given.dtype == object:
        return _numbers("The times", times), False
    return (given - given[0]) / np.timedelta64(1, "s"), True


class Log:
    """Measured values at increasing times, which need not be evenly spaced.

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
        self.times, is_dated = _elapsed(times)
        self.time_unit = (
            "s" if is_dated else time_unit and checks.choice("unit", time_unit, SECONDS)
        )
        if not hasattr(columns, "items"):
            raise ValueError('columns must be a dict by name, such as {"T_in": [20, 21]}.')
        self.name = name
        self.columns = {
            key_name(key): _numbers(f"The values of {key_name(key)}", values)
            for key, values in columns.items()
        }
        keys = [held] if isinstance(held, str | sympy.Expr) else held
        self.held = {checks.choice("held column", key_name(key), self.columns) for key in keys}
        self._check()

    def _check(self) -> None:
        if len(self.times) < 2:
            raise ValueError(f"There are fewer than two rows in {self.name}.")
        is_later = np.isfinite(self.times) & (np.diff(self.times, prepend=-np.inf) > 0)
        if not is_later.all():
            raise ValueError(
                f"The times of {self.name} must increase, and entry {is_later.argmin()} does not. "
                "Sort the rows, and leave out any that repeat a time or have none."
            )
        for key, values in self.columns.items():
            if len(values) != len(self.times):
                raise ValueError(f"{key} has {len(values)} values for {len(self.times)} times.")
            values[np.isinf(values)] = np.nan
            if np.isnan(values).all():
                raise ValueError(f"{key} has no number in {self.name}. Leave it out.")

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> "Log":
        """Some of its rows, as in `log[100:400]`."""
        if not isinstance(rows, slice):
            raise TypeError("A log takes a slice of rows. Its values are in log.columns.")
        columns = {key: values[rows] for key, values in self.columns.items()}
        about = {"time_unit": self.time_unit, "name": self.name}
        return Log(self.times[rows], columns, held=self.held, **about)

    def __repr__(self) -> str:
        return f"<Log of {', '.join(self.columns)}: {len(self):,} rows>"
