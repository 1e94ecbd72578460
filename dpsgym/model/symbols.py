"""The SymPy symbols that a declaration is written in."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NoReturn, Self, TypeAlias

import sympy

from dpsgym._support import checks
from dpsgym._support.arrays import Interval

x = sympy.Symbol("x", real=True)
"""Position along the plant."""

Expression: TypeAlias = sympy.Expr | float

HIGHEST_ORDER = 4  # of a derivative along the plant
UNBOUNDED = -math.inf, math.inf
LEAST_FRACTION = 0.01  # of its value, that a parameter which keeps its sign comes down to


@dataclass(frozen=True)
class Quantity:
    """What is known of a symbol besides its place in the equations."""

    name: str
    range: Interval
    value: float
    unit: str = ""
    about: str = ""
    is_lumped: bool = False  # a `State` or a measurement, which solvers keep as a flat profile
    stated_bounds: Interval | None = None  # of a parameter

    @property
    def bounds(self) -> Interval:
        """Of a parameter. Unless they are stated it keeps its sign, if its spread does."""
        low, high = self.range
        if self.stated_bounds or low <= 0 <= high:
            return self.stated_bounds or UNBOUNDED
        nearest = LEAST_FRACTION * self.value  # since many cannot be 0, as a diffusivity cannot
        return (min(nearest, low), math.inf) if low > 0 else (-math.inf, max(nearest, high))

    @property
    def span(self) -> Interval:
        """Its range, as far as its bounds allow."""
        return max(self.range[0], self.bounds[0]), min(self.range[1], self.bounds[1])

    def checked(self, value: object) -> float:
        """A user's value for this parameter."""
        low, high = self.stated_bounds or UNBOUNDED
        number = checks.number(f"The parameter {self.name}", value)
        if not low <= number <= high:
            raise ValueError(
                f"The parameter {self.name} cannot be {number:g}, outside its bounds of {low:g} "
                f"and {high:g}. Choose a value within them, or widen them."
            )
        return number

    @property
    def symbol(self) -> sympy.Symbol:
        return sympy.Symbol(self.name, real=True)

    @property
    def spread(self) -> float:
        return (self.range[1] - self.range[0]) / 2

    def derivative(self, order: int) -> sympy.Symbol:
        """The plain symbol for a field's value (order 0), slope (1), curvature (2) and so on."""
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
        symbol.quantity = quantity
        symbol.order = order
        return symbol

    def __reduce_ex__(self, protocol: object) -> tuple[Callable[..., Self], tuple[Quantity, int]]:
        return type(self).of, (self.quantity, self.order)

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
        if self.order == HIGHEST_ORDER:
            raise ValueError(
                f"{self.name}x is a fifth derivative, and the solvers take at most a fourth."
            )
        return Field.of(self.quantity, self.order + 1)

    @property
    def dxx(self) -> "Field":
        """The second derivative along the plant."""
        return self.dx.dx

    @property
    def dxxx(self) -> "Field":
        """The third derivative, which a periodic plant may hold."""
        return self.dxx.dx

    @property
    def dxxxx(self) -> "Field":
        """The fourth derivative, which a periodic plant may hold."""
        return self.dxx.dxx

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

    @property
    def dx(self) -> NoReturn:
        raise ValueError(
            f"{self.name} is a State, which is one number and has no slope or position. Write it "
            "bare, or declare it as a Field if it varies along the plant."
        )

    dxx = dxxx = dxxxx = at = dx


class Input(Declared):
    """A manipulated variable, held for one sample."""

    def __new__(cls, name: str, bounds: Interval, unit: str = "", about: str = "") -> Self:
        return cls.of(Quantity(name, *_span(f"The bounds of {name}", bounds), unit, about))


class Parameter(Declared):
    """A constant of the model.

    Args:
        spread: how uncertain it is either way, in its own unit.
        bounds: what it can physically be, with None for an open end. Draws, drifts and estimates
            stay within them. By default it keeps its sign, unless its spread reaches 0.
    """

    def __new__(
        cls,
        name: str,
        value: float,
        unit: str = "",
        about: str = "",
        *,
        spread: float = 0.0,
        bounds: tuple[float | None, float | None] | None = None,
    ) -> Self:
        value = checks.number(f"The value of {name}", value)
        spread = checks.number(f"The spread of {name}", spread, low=0)
        stated = None if bounds is None else _open_interval(f"The bounds of {name}", bounds)
        span = value - spread, value + spread
        quantity = Quantity(name, span, value, unit, about, stated_bounds=stated)
        quantity.checked(value)
        return cls.of(quantity)


def _open_interval(what: str, ends: object) -> Interval:
    if not checks.is_list(ends) or len(ends) != 2:
        raise ValueError(f"{what} must be (low, high), with None for an open end, not {ends!r}.")
    low, high = (
        open_end if end in (None, open_end) else checks.number(what, end)
        for end, open_end in zip(ends, UNBOUNDED, strict=True)
    )
    if low >= high:
        raise ValueError(f"{what} must be (low, high) with low under high, not {ends!r}.")
    return low, high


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

    @property
    def components(self) -> list[sympy.Expr]:
        """a and b of norm(sqrt(a**2 + b**2)), which unlike that root are smooth at 0."""
        inside, exponent = self.args[0].as_base_exp()
        terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(inside)]
        if exponent != sympy.S.Half or not all(c > 0 and t.is_Pow and t.exp == 2 for c, t in terms):
            return [self.args[0]]
        return [sympy.sqrt(factor) * square.base for factor, square in terms]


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
