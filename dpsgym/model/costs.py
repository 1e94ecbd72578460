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
    """A cost of max(rate, 0) per unit of time.

    Every cost is charged so, since a loss must not be negative. A cost that was declared as
    `Max(rate, 0)` keeps only `rate`, and `is_cut_off`. Any other is refused by a task in which its
    rate can be negative.
    """

    name: str
    rate: sympy.Expr
    range: Interval  # the values that the cost takes over the declared ranges
    is_cut_off: bool = False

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
            f"The cost {name} is negative in the middle of the ranges, or never positive. Add a "
            "constant to it, which changes no decision. So write a profit as what is forgone, such "
            "as most - yield. If nothing is earned where it is negative, write Max(rate, 0)."
        )
    low = max(float(values.min()), 0.0)
    high = float(values.max())
    if low >= high:  # a cost that is the same at every sample still needs a range to scale it by
        low = 0.0
    uncut_rate = without_cut_off(rate)
    return RunningCost(name, uncut_rate, (low, high), is_cut_off=uncut_rate != rate)


def without_cut_off(cost: sympy.Expr) -> sympy.Expr:
    """Return the rate inside `Max(rate, 0)`, and any other cost as it is."""
    if isinstance(cost, sympy.Max) and any(part.is_zero for part in cost.args):
        return sympy.Max(*(part for part in cost.args if not part.is_zero))
    return cost
