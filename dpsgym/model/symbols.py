"""The SymPy symbols that a declaration is written in."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NoReturn, Self, TypeAlias

import sympy

from dpsgym._support import checks
from dpsgym._support.arrays import Interval
from dpsgym.model.cross_sections import CrossSection

x = sympy.Symbol("x", real=True)
"""Position along the plant."""

Expression: TypeAlias = sympy.Expr | float
Inequality: TypeAlias = sympy.Le | sympy.Lt | sympy.Ge | sympy.Gt

HIGHEST_ORDER = 4  # the order of the highest derivative along x that a solver takes
UNBOUNDED = (-math.inf, math.inf)
# A parameter that keeps its sign may come down to this fraction of its value. It stops short of 0
# because many parameters cannot be 0, as a diffusivity cannot.
LEAST_FRACTION = 0.01


@dataclass(frozen=True)
class Quantity:
    """The declared facts about a field, a state, an input or a parameter.

    Attributes:
        range: a field's normal range, an input's bounds, or a parameter's value ± its spread.
        value: a parameter's nominal value. For anything else it is the middle of the range.
        is_lumped: whether it is a `State` or a measurement, which solvers keep as a flat profile.
        stated_bounds: a parameter's physical bounds, if its declaration states them.
        length: a field's own length, if it has one.
        across: the body across which a field varies, if it does.
    """

    name: str
    range: Interval
    value: float
    # The labels are left out of the repr, which is what the cache on disk knows a plant by.
    unit: str = field(default="", repr=False)
    about: str = field(default="", repr=False)
    is_lumped: bool = False
    stated_bounds: Interval | None = None
    length: float | None = None
    across: CrossSection | None = None

    @property
    def bounds(self) -> Interval:
        """A parameter's bounds. By default it keeps its sign, unless its range reaches 0."""
        if self.stated_bounds:
            return self.stated_bounds
        low, high = self.range
        if low <= 0 <= high:
            return UNBOUNDED
        nearest_to_zero = LEAST_FRACTION * self.value
        if low > 0:
            return min(nearest_to_zero, low), math.inf
        return -math.inf, max(nearest_to_zero, high)

    @property
    def span(self) -> Interval:
        """The part of the range that lies within the bounds."""
        low, high = self.range
        lowest, highest = self.bounds
        return max(low, lowest), min(high, highest)

    def checked(self, value: object) -> float:
        """Return a user's value for this parameter, if it is a number within the stated bounds."""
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
        """The plain symbol that stands for the quantity in a plant's expressions."""
        return sympy.Symbol(self.name, real=True)

    @property
    def spread(self) -> float:
        """Half of the range."""
        low, high = self.range
        return (high - low) / 2

    def derivative(self, order: int) -> sympy.Symbol:
        """Return the plain symbol of a derivative along x: T for order 0, then T_x, T_xx, ..."""
        if order == 0:
            return self.symbol
        return sympy.Symbol(f"{self.name}_{'x' * order}", real=True)


class Declared(sympy.Symbol):
    """A symbol that carries its `Quantity`. Two are equal only if their quantities are."""

    quantity: Quantity
    order: int = 0  # of the derivative along x that the symbol stands for

    @classmethod
    def of(cls, quantity: Quantity, order: int = 0) -> Self:
        """Return the symbol for a quantity, or for its derivative of that order."""
        # `__xnew__` skips SymPy's cache, which would share one object among all of that name.
        symbol = sympy.Symbol.__xnew__(cls, quantity.derivative(order).name, real=True)
        symbol.quantity = quantity
        symbol.order = order
        return symbol

    def __reduce_ex__(self, protocol: object) -> tuple[Callable[..., Self], tuple[Quantity, int]]:
        return type(self).of, (self.quantity, self.order)

    def _hashable_content(self) -> tuple[object, ...]:
        quantity = self.quantity
        return (*super()._hashable_content(), repr(quantity), quantity.unit, quantity.about)


def checked_name(name: object) -> str:
    """Return a user's name for a quantity, if it is a Python identifier."""
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"The name {name!r} must be a Python identifier.")
    return name


def checked_length(length: object) -> float:
    """Return a length as a positive float. It may be a SymPy number, such as pi."""
    if checks.is_list(length):
        raise ValueError(
            "length is one number. For a second direction, give a Field across=, as in Sheet(0.1)."
        )
    if isinstance(length, sympy.Expr) and length.is_number:
        length = float(length)
    return checks.positive("length", length)


def _centred_quantity(
    name: str, interval: Interval, unit: str, about: str, *, is_lumped: bool = False
) -> Quantity:
    """Return a quantity whose value is the middle of its range."""
    low, high = interval
    return Quantity(checked_name(name), (low, high), (low + high) / 2, unit, about, is_lumped)


class Field(Declared):
    """A state that varies along the plant. `range` is where it normally operates.

    Args:
        name: a Python identifier. `State`, `Input` and `Parameter` take the same arguments.
        unit, about: text for labels. No unit is converted.
        length: the field's own length, in a flowsheet. Its x then runs from 0 to that.
        across: a `Sphere`, `Cylinder` or `Sheet` at each x, across which the field varies too.
    """

    def __new__(
        cls,
        name: str,
        range: Interval,
        unit: str = "",
        about: str = "",
        *,
        length: float | None = None,
        across: CrossSection | None = None,
    ) -> Self:
        interval = checks.interval(f"The range of {name}", range)
        if not (across is None or isinstance(across, CrossSection)):
            raise ValueError(f"across must be a Sphere, a Cylinder or a Sheet, not {across!r}.")
        own_length = None if length is None else checked_length(length)
        quantity = _centred_quantity(name, interval, unit, about)
        return cls.of(replace(quantity, length=own_length, across=across))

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
    def surface(self) -> "Field":
        """The value at the surface of the body that the field varies across."""
        return self.part("surface")

    @property
    def centre(self) -> "Field":
        """The value at the centre of that body."""
        return self.part("centre")

    @property
    def mean(self) -> "Field":
        """The mean over that body's volume."""
        return self.part("mean")

    @property
    def r(self) -> "Field":
        """The distance from that body's centre."""
        return self.part("r", varies_across=True)

    @property
    def dr(self) -> "Field":
        """The derivative across that body, from its centre outward."""
        return self.part("dr", varies_across=True)

    @property
    def laplacian(self) -> "Field":
        """The Laplacian across that body, which leaves out the derivatives along x."""
        return self.part("laplacian", varies_across=True)

    def part(self, suffix: str, *, varies_across: bool = False) -> "Field":
        """Return the symbol for a part of a field that varies across, named as in "q.mean"."""
        quantity = self.quantity
        name = f"{quantity.name}.{suffix}"
        if name.endswith(".dr.centre"):
            raise ValueError(f"{name} is 0 by symmetry, so the centre takes no condition.")
        if "." in quantity.name and not name.endswith(".dr.surface"):
            raise ValueError(f"There is no {name}. The only part of a part is .dr.surface.")
        if not quantity.across:
            raise ValueError(
                f"There is no {name}, since {quantity.name} does not vary across. Declare it with "
                "across=, as in Sphere(0.001)."
            )
        across = quantity.across if varies_across else None
        return Field.of(replace(quantity, name=name, across=across), self.order)

    @property
    def whole(self) -> str:
        """The name of the declared field that this is, or that it is a part of."""
        return self.quantity.name.partition(".")[0]

    # These exist only to explain the mistake to a user who writes them.
    @property
    def dy(self) -> NoReturn:
        raise ValueError(
            "Plants have no y. Two dimensions are out of scope, except across a symmetric body: "
            "give the Field across=, and write .laplacian."
        )

    dyy = dy

    @property
    def drr(self) -> NoReturn:
        raise ValueError(f"Write {self.name}.laplacian, which has the body's curvature too.")

    @property
    def center(self) -> NoReturn:
        raise ValueError(f"It is spelled {self.name}.centre.")

    def at(self, position: Expression) -> sympy.Expr:
        """Return the value at one position."""
        if isinstance(position, sympy.Expr) and not position.is_number:
            raise ValueError(f"The position in {self.name}.at({position}) must be a plain number.")
        return point(self, sympy.Float(float(position)))

    # These let sympy.diff(expression, x) apply the chain rule to fields.
    @property
    def free_symbols(self) -> set[sympy.Basic]:
        return {self, x}

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        if symbol == x:
            return self.dx
        return sympy.Integer(1 if symbol == self else 0)

    _eval_derivative_n_times = sympy.Basic._eval_derivative_n_times


class State(Declared):
    """A lumped state: one number with an ordinary differential equation, such as a tank's."""

    def __new__(cls, name: str, range: Interval, unit: str = "", about: str = "") -> Self:
        interval = checks.interval(f"The range of {name}", range)
        return cls.of(_centred_quantity(name, interval, unit, about, is_lumped=True))

    # These exist only to explain the mistake to a user who writes them.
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
        interval = checks.interval(f"The bounds of {name}", bounds)
        return cls.of(_centred_quantity(name, interval, unit, about))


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
        stated_bounds = None
        if bounds is not None:
            stated_bounds = _open_interval(f"The bounds of {name}", bounds)
        interval = (value - spread, value + spread)
        quantity = Quantity(
            checked_name(name), interval, value, unit, about, stated_bounds=stated_bounds
        )
        quantity.checked(value)
        return cls.of(quantity)


def _open_interval(what: str, ends: object) -> Interval:
    """Check a pair (low, high), and return it with an infinity for each end that is None."""
    if not checks.is_list(ends) or len(ends) != 2:
        raise ValueError(f"{what} must be (low, high), with None for an open end, not {ends!r}.")
    low, high = UNBOUNDED
    if ends[0] not in (None, -math.inf):
        low = checks.number(what, ends[0])
    if ends[1] not in (None, math.inf):
        high = checks.number(what, ends[1])
    if low >= high:
        raise ValueError(f"{what} must be (low, high) with low under high, not {ends!r}.")
    return low, high


class Nonlocal(sympy.Function):
    """A function of the fields at other positions. Its derivative by a local value is 0."""

    is_real = True

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.Integer(0)


class point(Nonlocal):
    """A field's value or gradient at a position, which users write as `T.at(position)`."""

    nargs = 2


class integral(Nonlocal):
    """The integral of an expression over the plant's length."""

    nargs = 1


class norm(Nonlocal):
    """The L2 norm of an expression over the plant's length."""

    nargs = 1

    @property
    def components(self) -> list[sympy.Expr]:
        """The profiles whose squares the norm sums.

        For `norm(sqrt(a**2 + b**2))` they are a and b, which are smooth at 0 where that root is
        not. Any other norm has its argument as its only component.
        """
        profile = self.args[0]
        radicand, exponent = profile.as_base_exp()
        if exponent != sympy.S.Half:
            return [profile]
        components = []
        for term in sympy.Add.make_args(radicand):
            factor, square = term.as_coeff_Mul()
            if not (factor > 0 and square.is_Pow and square.exp == 2):
                return [profile]
            components.append(sympy.sqrt(factor) * square.base)
        return components


class running_integral(Nonlocal):
    """The integral of an expression from 0 to x."""

    nargs = 1

    @property
    def free_symbols(self) -> set[sympy.Basic]:
        return self.args[0].free_symbols | {x}

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return self.args[0] if symbol == x else sympy.Integer(0)


class RootUnknown(sympy.Symbol):
    """The variable of a `root`."""


class root(Nonlocal):
    """An algebraic state's value, which is searched for at every evaluation.

    Its arguments are the residual, the `RootUnknown`, the two ends of the state's range, the two
    limits outside that range, and whether it is strict. Where there is no root, a strict search
    gives NaN, and any other gives the nearest limit.
    """

    nargs = 7

    @property
    def free_symbols(self) -> set[sympy.Basic]:
        return self.args[0].free_symbols - {self.args[1]}


class mean_across(sympy.Function):
    """The mean of an expression over the body that its fields vary across."""

    nargs = 1
    is_real = True

    def at(self, position: float) -> sympy.Expr:
        """Return the mean at one position along the plant."""
        fields = [one for one in self.atoms(Field) if not one.name.endswith(".r")]
        return mean_across(
            locally(self.args[0], {one: one.at(position) for one in fields} | {x: position})
        )


class ddx(sympy.Function):
    """The derivative of a flux along the plant, kept in conservation form.

    Write it wherever a shock can form or a conductivity jumps: `-ddx(q**2 / 2)`, `ddx(k * T.dx)`.
    """

    nargs = 1
    is_real = True

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        flux = self.args[0]
        return flux.diff(x).diff(symbol)


def locally(expression: sympy.Expr, replacements: Mapping[sympy.Basic, Expression]) -> sympy.Expr:
    """Make the replacements everywhere but inside point values and integrals."""
    # `xreplace` does not look inside a part that it has replaced, even with itself.
    spared = {part: part for part in expression.atoms(Nonlocal)}
    return sympy.sympify(expression.xreplace(spared | dict(replacements)))


def local_symbols(expression: sympy.Basic) -> set[sympy.Basic]:
    """Return the symbols outside point values and integrals. A running integral counts as x.

    The set also holds a dummy symbol for each point value and integral.
    """
    stand_ins = {}
    for part in expression.atoms(Nonlocal):
        stand_in = sympy.Dummy()
        stand_ins[part] = stand_in * x if isinstance(part, running_integral) else stand_in
    sides = expression.args if expression.is_Relational else [expression]
    symbols = set()
    for side in sides:
        symbols |= side.xreplace(stand_ins).free_symbols
    return symbols


def without_impulses(expression: sympy.Expr) -> sympy.Expr:
    """Return the expression with 0 for each DiracDelta that differentiating a step has left."""
    return expression.replace(sympy.DiracDelta, lambda *_: sympy.Integer(0))
