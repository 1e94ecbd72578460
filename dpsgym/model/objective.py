"""The loss, declared once. The environments, the MPCs and the PID rule all read it from here."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.model.plant import Plant

PARTS = "error_loss", "move_loss", "cost_loss", "running_loss"  # that results show the loss in


@dataclass(frozen=True)
class Term:
    """Its part of the loss is the integral over time of `weight` times `penalty`.

    An episode that runs away pays for all the steps that were left: the last step's amount if
    the term `persists`, and the penalty `worst`. Its errors are charged at the plant's worst.
    """

    part: str
    weight: float
    penalty: sympy.Expr
    persists: bool = False
    worst: float = 0.0


@dataclass(frozen=True, eq=False)
class Objective:
    """What is charged in unit time.

    Attributes:
        error_weights, zones: for each output's squared error, beyond its zone.
        move_weights: for each input's squared change at the start of the sample, in half-ranges.
        excess_prices: for each constraint's largest excess along the plant, in its scale.
        prices: for each running cost.
    """

    plant: Plant
    error_weights: Array
    zones: Array
    move_weights: Array
    excess_prices: Array
    prices: Array

    @cached_property
    def _symbols(self) -> list[tuple[sympy.Symbol, ...]]:
        sizes = self.error_weights, self.move_weights, self.excess_prices, self.prices
        names = "error", "move", "excess", "cost"
        return [
            sympy.symbols(f"{n}:{len(s)}", real=True) for n, s in zip(names, sizes, strict=True)
        ]

    @property
    def signals(self) -> tuple[sympy.Symbol, ...]:
        """What the penalties are written in: the errors, moves, excesses and running costs."""
        return tuple(symbol for group in self._symbols for symbol in group)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """One for each signal."""
        errors, moves, excesses, costs = self._symbols
        terms = []
        for error, weight, zone in zip(errors, self.error_weights, self.zones, strict=True):
            beyond = sympy.Max(abs(error) - zone, 0) if zone else error
            terms.append(Term("error_loss", weight, beyond**2))
        for move, weight in zip(moves, self.move_weights, strict=True):
            terms.append(Term("move_loss", weight, move**2))
        for excess, price in zip(excesses, self.excess_prices, strict=True):
            terms.append(Term("cost_loss", price, sympy.Max(excess, 0), persists=True))
        for rate, price, cost in zip(costs, self.prices, self.plant.costs, strict=True):
            terms.append(Term("running_loss", price, sympy.Max(rate, 0), worst=cost.worst))
        return tuple(terms)

    def at_rest(self, errors: Array, costs: Array) -> float:
        """The loss in unit time with no move, and within the constraints."""
        others = np.zeros(len(self.move_weights) + len(self.excess_prices))
        return float(self._rate(*errors, *others, *costs))

    @cached_property
    def _rate(self) -> sympy.FunctionClass:
        return sympy.lambdify(self.signals, sum(t.weight * t.penalty for t in self.terms), "math")


def declare_objective(
    plant: Plant,
    weights: Sequence[float],
    zones: Sequence[float] = (),
    prices: Sequence[float] = (),
    move_weight: float = 0.0,
    excess_price: float = 0.0,
) -> Objective:
    return Objective(
        plant,
        np.array(weights, float),
        np.array(zones or [0] * len(weights), float),
        np.full(len(plant.inputs), move_weight),
        np.full(len(plant.constraints), excess_price),
        np.array(prices or [0] * len(plant.costs), float),
    )
