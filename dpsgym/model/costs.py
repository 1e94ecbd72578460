"""Running costs: what it takes to run a plant, per unit of time."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from dpsgym._support.arrays import Interval
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import norm

EXAMPLE = '{"steam": flow * (T_in - 15)}'


@dataclass(frozen=True)
class RunningCost:
    """A cost of max(rate, 0) per unit of time."""

    name: str
    rate: sympy.Expr
    range: Interval  # the values that the cost takes over the declared ranges

    @property
    def spread(self) -> float:
        """Half of the range."""
        low, high = self.range
        return (high - low) / 2

    @property
    def worst(self) -> float:
        """The rate that is charged after a runaway, which is a whole range above the highest."""
        return self.range[1] + 2 * self.spread


def declared_costs(costs: object) -> dict[str, sympy.Expr]:
    """Check the argument `costs`, and return its rates by name."""
    if not isinstance(costs, Mapping) or not all(isinstance(name, str) for name in costs):
        raise ValueError(f"costs must be a dict by name, such as {EXAMPLE}.")
    for name, rate in costs.items():
        if not isinstance(rate, sympy.Expr) or rate.is_number:
            raise ValueError(
                f"The cost {name} must be an expression that varies, as in {EXAMPLE}, not {rate!r}."
            )
    return dict(costs)


def make_running_cost(name: str, rate: sympy.Expr, ranges: Ranges) -> RunningCost:
    """Return the rate as a `RunningCost`, whose range is found by sampling the declared ranges."""
    if rate.has(norm):
        raise ValueError(f"The cost {name} holds a norm. Write it as integral(...**2).")
    values = ranges.at_corners(rate)
    if ranges.typical(rate, 0.0) < 0 or values.max(initial=0.0) == 0:
        raise ValueError(
            f"The cost {name} is negative in the middle of the ranges, or never positive. Write a "
            "profit as what is forgone, such as most - yield, so that it stays positive."
        )
    low = max(float(values.min()), 0.0)
    high = float(values.max())
    if low >= high:  # a cost that is the same at every sample still needs a range to scale it by
        low = 0.0
    return RunningCost(name, rate, (low, high))
