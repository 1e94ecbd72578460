"""The loss, declared once. The environments, the MPCs and the PID rule all read it from here."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.model.plant import Plant

PARTS = "ism", "move_loss", "cost_loss"  # the columns that results show the loss in


@dataclass(frozen=True)
class Term:
    """Its part of the loss is the integral over time of `weight` times `penalty`.

    If it `persists`, an episode that runs away pays it for all the steps that were left. The ISM
    is then charged at the plant's worst error instead.
    """

    part: str
    weight: float
    penalty: sympy.Expr
    persists: bool = False


@dataclass(frozen=True)
class Objective:
    """Terms, and the signals that their penalties are written in.

    Attributes:
        errors: each output less its setpoint.
        moves: each input's change at the start of the sample, in half-ranges.
        excesses: each constraint's largest along the plant, in its scale.
    """

    terms: tuple[Term, ...]
    errors: tuple[sympy.Symbol, ...]
    moves: tuple[sympy.Symbol, ...]
    excesses: tuple[sympy.Symbol, ...]

    @property
    def signals(self) -> tuple[sympy.Symbol, ...]:
        return *self.errors, *self.moves, *self.excesses

    def _derivatives(self, signals: tuple[sympy.Symbol, ...], order: int) -> Array:
        rate, ones = sum(t.weight * t.penalty for t in self.terms), dict.fromkeys(self.signals, 1)
        return np.array([sympy.diff(rate, signal, order).subs(ones) for signal in signals], float)

    @cached_property
    def error_weights(self) -> Array:
        """The loss in unit time for each squared error."""
        return self._derivatives(self.errors, 2) / 2

    @cached_property
    def move_weights(self) -> Array:
        """The same for each squared move."""
        return self._derivatives(self.moves, 2) / 2

    @cached_property
    def excess_prices(self) -> Array:
        """The same for each excess, where that is positive."""
        return self._derivatives(self.excesses, 1)


def declare_objective(
    plant: Plant, weights: Sequence[float], move_weight: float, excess_price: float
) -> Objective:
    errors = sympy.symbols(f"error:{len(plant.outputs)}", real=True)
    moves = sympy.symbols(f"move:{len(plant.inputs)}", real=True)
    excesses = sympy.symbols(f"excess:{len(plant.constraints)}", real=True)
    terms = (
        *(Term("ism", weight, error**2) for weight, error in zip(weights, errors, strict=True)),
        *(Term("move_loss", move_weight, move**2) for move in moves),
        *(
            Term("cost_loss", excess_price, sympy.Max(excess, 0), persists=True)
            for excess in excesses
        ),
    )
    return Objective(terms, errors, moves, excesses)
