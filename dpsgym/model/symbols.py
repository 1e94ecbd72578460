"""The SymPy symbols that a declaration is written in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn, Self, TypeAlias

import sympy

from dpsgym._support import checks
from dpsgym._support.arrays import Interval

x = sympy.Symbol("x", real=True)
"""Position along the plant."""

Expression: TypeAlias = sympy.Expr | float


@dataclass(frozen=True)
class Quantity:
    """What is known of a symbol besides its place in the equations."""

    name: str
    range: Interval
    value: float
    unit: str = ""
    about: str = ""
    is_lumped: bool = False  # a `State` or a measurement, which solvers keep as a flat profile

    @property
    def symbol(self) -> sympy.Symbol:
        return sympy.Symbol(self.name, real=True)

    @property
    def spread(self) -> float:
        return (self.range[1] - self.range[0]) / 2

    def derivative(self, order: int) -> sympy.Symbol:
        """The plain symbol for a field's value (order 0), slope (1) or curvature (2)."""
        return sympy.Symbol(f"{self.name}_{'x' * order}", real=True) if order else self.symbol


class Declared(sympy.Symbol):
    """A symbol that carries its quantity. Two with the same name but other values differ."""

    quantity: Quantity
    order: int = 0

    @classmethod
    def of(cls, quantity: Quantity, order: int = 0) -> Self:
        if not isinstance(quantity.name, str) or not quantity.name.isidentifier():
            raise ValueError(f"The name {quantity.name!r} must be a Python identifier.")
        symbol = sympy.Symbol.__xnew__(cls, quantity.derivative(order).name, real=True)
        symbol.quantity, symbol.order = quantity, order
        return symbol

    def _hashable_content(self) -> tuple[object, ...]:
        return (*super()._hashable_content(), repr(self.quantity))


def _span(what: str, span: Interval) -> tuple[Interval, float]:
    low, high = checks.interval(what, span)
    return (low, high), (low + high) / 2


class Field(Declared):
    """A state that varies along the plant. `range` is where it normally operates.

    Args:
        name: a Python identifier. `State`, `Input` and `Parameter` take the same arguments.
        unit, about: text for labels. No unit is converted.
    """

    def __new__(cls, name: str, range: Interval, unit: str = "", about: str = "") -> Self:
        return cls.of(Quantity(name, *_span(f"The range of {name}", range), unit, about))

    @property
    def dx(self) -> "Field":
        """The derivative along the plant."""
        if self.order == 2:
            raise ValueError(
                f"{self.name}x is a third derivative, and the solvers take at most a second. "
                "Higher derivatives are out of scope."
            )
        return Field.of(self.quantity, self.order + 1)

    @property
    def dxx(self) -> "Field":
        """The second derivative along the plant."""
        return self.dx.dx

    @property
    def dy(self) -> NoReturn:
        raise ValueError("Plants have one space dimension, x. Two dimensions are out of scope.")

    dyy = dy

    def at(self, position: Expression) -> sympy.Expr:
        """The value at one position."""
        if isinstance(position, sympy.Expr) and not position.is_number:
            raise ValueError(f"The position in {self.name}.at({position}) must be a plain number.")
        return point(self, sympy.Float(float(position)))

    # These let sympy.diff(expression, x) apply the chain rule to fields.
    @property
    def free_symbols(self) -> set[sympy.Basic]:
        return {self, x}

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return self.dx if symbol == x else sympy.Integer(symbol == self)

    _eval_derivative_n_times = sympy.Basic._eval_derivative_n_times


class State(Declared):
    """A lumped state: one number with an ordinary differential equation, such as a tank's."""

    def __new__(cls, name: str, range: Interval, unit: str = "", about: str = "") -> Self:
        return cls.of(Quantity(name, *_span(f"The range of {name}", range), unit, about, True))


class Input(Declared):
    """A manipulated variable, held for one sample."""

    def __new__(cls, name: str, bounds: Interval, unit: str = "", about: str = "") -> Self:
        return cls.of(Quantity(name, *_span(f"The bounds of {name}", bounds), unit, about))


class Parameter(Declared):
    """A constant of the model. It is uncertain by `spread` either way, in its own unit."""

    def __new__(
        cls, name: str, value: float, unit: str = "", about: str = "", *, spread: float = 0.0
    ) -> Self:
        value = checks.number(f"The value of {name}", value)
        spread = checks.number(f"The spread of {name}", spread, low=0)
        return cls.of(Quantity(name, (value - spread, value + spread), value, unit, about))


class Nonlocal(sympy.Function):
    """It depends on the fields elsewhere, so a change of their values here leaves it as it is."""

    is_real = True

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.Integer(0)


class point(Nonlocal):
    """A field's value or slope at a position; written `T.at(position)`."""

    nargs = 2


class integral(Nonlocal):
    """The integral of an expression over the plant's length."""

    nargs = 1


class norm(Nonlocal):
    """The L2 norm of an expression over the plant's length."""

    nargs = 1


class running_integral(Nonlocal):
    """The integral of an expression from 0 to x."""

    nargs = 1

    @property
    def free_symbols(self) -> set[sympy.Basic]:
        return self.args[0].free_symbols | {x}

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return self.args[0] if symbol == x else sympy.Integer(0)


class ddx(sympy.Function):
    """The derivative of a flux along the plant, kept in conservation form.

    Write it wherever a shock can form or a conductivity jumps: `-ddx(q**2 / 2)`, `ddx(k * T.dx)`.
    """

    nargs = 1
    is_real = True

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return self.args[0].diff(x).diff(symbol)


def locally(expression: sympy.Expr, replacements: Mapping[sympy.Basic, Expression]) -> sympy.Expr:
    """With replacements made everywhere but inside point values and integrals."""
    spared = {part: part for part in expression.atoms(Nonlocal)}
    return sympy.sympify(expression.xreplace(spared | dict(replacements)))


def local_symbols(expression: sympy.Basic) -> set[sympy.Basic]:
    """Those outside point values and integrals. A running integral counts as x."""
    stand_ins = {
        part: sympy.Dummy() * (x if isinstance(part, running_integral) else 1)
        for part in expression.atoms(Nonlocal)
    }
    sides = expression.args if expression.is_Relational else [expression]
    return set().union(*(side.xreplace(stand_ins).free_symbols for side in sides))
