"""The loss, declared once. The environments, the MPCs and the PID rule all read it from here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.model.plant import Plant

# The parts that results split the loss into: tracking errors, moves of the inputs, violations of
# constraints, and running costs.
PARTS = ("error_loss", "move_loss", "cost_loss", "running_loss")


@dataclass(frozen=True)
class Term:
    """One term of the loss, which is the integral over time of `weight * penalty`.

    An episode that runs away also pays for all the steps that were left. Its tracking errors are
    then charged at the plant's worst error, and other terms as `persists` and `worst` say.

    Attributes:
        part: the entry of `PARTS` that the term is reported under.
        penalty: an expression of one of `Objective.signals`.
        persists: whether the last step's amount is charged again for each step that was left.
        worst: the penalty that is charged for the time that was left.
    """

    part: str
    weight: float
    penalty: sympy.Expr
    persists: bool = False
    worst: float = 0.0


@dataclass(frozen=True, eq=False)
class Objective:
    """The loss per unit of time, as a weighted sum of penalties.

    Attributes:
        error_weights: for each output, the weight of `max(|error| - zone, 0)**2`.
        zones: for each output, the size of error that is not charged.
        move_weights: for each input, the weight of its squared change at the start of the sample,
            in half-ranges.
        excess_prices: for each constraint, the price of its largest excess along the plant, in
            units of its scale.
        prices: for each running cost, its price.
    """

    plant: Plant
    error_weights: Array
    zones: Array
    move_weights: Array
    excess_prices: Array
    prices: Array

    @cached_property
    def _signal_groups(self) -> list[tuple[sympy.Symbol, ...]]:
        """The symbols of the errors, the moves, the excesses and the running costs."""
        return [
            _numbered_symbols("error", len(self.error_weights)),
            _numbered_symbols("move", len(self.move_weights)),
            _numbered_symbols("excess", len(self.excess_prices)),
            _numbered_symbols("cost", len(self.prices)),
        ]

    @property
    def signals(self) -> tuple[sympy.Symbol, ...]:
        """The symbols that the penalties hold: the errors, moves, excesses and running costs."""
        return tuple(symbol for group in self._signal_groups for symbol in group)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the loss, one for each of `signals` and in that order."""
        errors, moves, excesses, costs = self._signal_groups
        terms = []
        for error, weight, zone in zip(errors, self.error_weights, self.zones, strict=True):
            charged_error = sympy.Max(abs(error) - zone, 0) if zone else error
            terms.append(Term("error_loss", weight, charged_error**2))
        for move, weight in zip(moves, self.move_weights, strict=True):
            terms.append(Term("move_loss", weight, move**2))
        for excess, price in zip(excesses, self.excess_prices, strict=True):
            terms.append(Term("cost_loss", price, sympy.Max(excess, 0), persists=True))
        for rate, price, cost in zip(costs, self.prices, self.plant.costs, strict=True):
            terms.append(Term("running_loss", price, sympy.Max(rate, 0), worst=cost.worst))
        return tuple(terms)

    def at_rest(self, errors: Array, costs: Array) -> float:
        """Return the loss per unit of time when no input moves and every constraint holds."""
        moves = np.zeros(len(self.move_weights))
        excesses = np.zeros(len(self.excess_prices))
        return float(self._loss_rate(*errors, *moves, *excesses, *costs))

    @cached_property
    def _loss_rate(self) -> Callable[..., float]:
        """The loss per unit of time, as a function of the values of `signals`."""
        loss_rate = sum(term.weight * term.penalty for term in self.terms)
        return sympy.lambdify(self.signals, loss_rate, "math")


def _numbered_symbols(prefix: str, count: int) -> tuple[sympy.Symbol, ...]:
    return tuple(sympy.Symbol(f"{prefix}{k}", real=True) for k in range(count))


def declare_objective(
    plant: Plant,
    weights: Sequence[float],
    zones: Sequence[float] = (),
    prices: Sequence[float] = (),
    move_weight: float = 0.0,
    excess_price: float = 0.0,
) -> Objective:
    """Return the objective with one weight for all moves and one price for all constraints.

    Empty `zones` or `prices` stand for zeros.
    """
    return Objective(
        plant,
        error_weights=np.array(weights, float),
        zones=np.array(zones, float) if zones else np.zeros(len(weights)),
        move_weights=np.full(len(plant.inputs), move_weight),
        excess_prices=np.full(len(plant.constraints), excess_price),
        prices=np.array(prices, float) if prices else np.zeros(len(plant.costs)),
    )
