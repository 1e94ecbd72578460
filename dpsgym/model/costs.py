"""Running costs: what it takes to run a plant, in unit time."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from dpsgym._support.arrays import Interval
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import norm

EXAMPLE = '{"steam": flow * (T_in - 15)}'


@dataclass(frozen=True)
class RunningCost:
    """Where `rate` would be negative, it counts as 0. `range` is over the declared ranges."""

    name: str
    rate: sympy.Expr
    range: Interval

    @property
    def spread(self) -> float:
        return (self.range[1] - self.range[0]) / 2

    @property
    def worst(self) -> float:
        """What a runaway is charged at: a whole range past the highest."""
        return self.range[1] + 2 * self.spread


def declared_costs(given: object) -> dict[str, sympy.Expr]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ValueError(f"costs must be a dict by name, such as {EXAMPLE}.")
    for name, rate in given.items():
        if not isinstance(rate, sympy.Expr) or rate.is_number:
            raise ValueError(
                f"The cost {name} must be an expression that varies, as in {EXAMPLE}, not {rate!r}."
            )
    return dict(given)


def running_cost(name: str, rate: sympy.Expr, ranges: Ranges) -> RunningCost:
    if rate.has(norm):
        raise ValueError(f"The cost {name} holds a norm. Write it as integral(...**2).")
    values = ranges.at_corners(rate)
    if ranges.typical(rate, 0.0) < 0 or not values.max(initial=0.0):
        raise ValueError(
            f"The cost {name} is negative in the middle of the ranges, or never positive. Write a "
            "profit as what is forgone, such as most - yield, so that it stays positive."
        )
    low, high = max(float(values.min()), 0.0), float(values.max())
    return RunningCost(name, rate, (low if low < high else 0.0, high))
