"""Lowering a plant's expressions to what any array library can evaluate.

A lowered expression holds numbers, `Plant.values`, rows of the state and rows of tables. Beside
arithmetic and the functions that `printer` knows, it may sum along the plant in five ways:
`end_value`, `probe`, `integral`, `running_integral` and `face_integral`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.tabulation import (
    has_steps,
    integral_weights,
    source_weights,
    tabulate,
)
from dpsgym.model import Plant
from dpsgym.model.boundary import side_of
from dpsgym.model.objective import Objective
from dpsgym.model.symbols import (
    HIGHEST_ORDER,
    Nonlocal,
    ddx,
    integral,
    local_symbols,
    norm,
    point,
    running_integral,
    x,
)
from dpsgym.model.transport import derivatives


class end_value(Nonlocal):
    """A row's first entry for the side 0, and its last for the side 1."""


class probe(Nonlocal):
    """The sum of a row times a table."""


class face_integral(running_integral):
    """A running integral up to the face that follows a node."""


def local(name: str) -> sympy.Symbol:
    """A symbol of the generated code. Its assumptions tell it from a user's of the same name."""
    return sympy.Symbol(name, extended_real=True)


QUADRATURE = local("p0")


class Probe(NamedTuple):
    position: float
    is_slope: bool


class Kernel(NamedTuple):
    """A function of x that multiplies the rest of an integrand."""

    shape: sympy.Expr


class Peak(NamedTuple):
    """A smooth function of x that multiplies the rest of a term of a rate."""

    shape: sympy.Expr


Content: TypeAlias = Probe | Kernel | Peak | sympy.Expr


@dataclass(frozen=True, eq=False)
class Lowered:
    """Lists of lowered expressions by name, and what their symbols stand for."""

    groups: Mapping[str, Sequence[sympy.Expr]]
    values: Sequence[sympy.Symbol]
    rows: Sequence[sympy.Symbol] = ()
    contents: Sequence[Content] = ()  # of the tables p1, p2 and so on
    tabulate: Callable[[sympy.Expr, Grid], Array] = tabulate

    @property
    def table_symbols(self) -> list[sympy.Symbol]:
        return [local(f"p{k}") for k in range(1 + len(self.contents))]


@functools.lru_cache(maxsize=256)
def tables_of(lowered: Lowered, grid: Grid) -> Array:
    """Of shape (tables, nodes). The first is the quadrature."""
    rows = [grid.quadrature()]
    for content in lowered.contents:
        if isinstance(content, Probe):
            weights = grid.slopes if content.is_slope else grid.interpolation
            rows.append(weights(content.position)[0])
        elif isinstance(content, Kernel):
            rows.append(integral_weights(content.shape, grid))
        elif isinstance(content, Peak):
            rows.append(source_weights(content.shape, grid))
        else:
            rows.append(lowered.tabulate(content, grid))
    return np.array(rows)


def rooted(source: sympy.Expr, plant: Plant) -> sympy.Expr:
    """A field that is 0 can dip a rounding error below, where it would have no root."""
    rows = derivatives(plant.fields, 0, 1, 2)

    def is_root(part: sympy.Basic) -> bool:
        is_fractional = part.is_Pow and part.exp.is_number and not float(part.exp).is_integer()
        return is_fractional and part.exp > 0 and part.base.has(*rows)

    return source.replace(is_root, lambda root: sympy.Max(root.base, 0) ** root.exp)


def elementary(expression: sympy.Expr) -> sympy.Expr:
    """The same expression in the few functions that every back end has."""
    exp = sympy.exp
    piecewise = sympy.Piecewise
    rules = {
        sympy.tanh: lambda z: 1 - 2 / (exp(2 * z) + 1),
        sympy.sinh: lambda z: (exp(z) - exp(-z)) / 2,
        sympy.cosh: lambda z: (exp(z) + exp(-z)) / 2,
        sympy.tan: lambda z: sympy.sin(z) / sympy.cos(z),
        sympy.asinh: lambda z: sympy.sign(z) * sympy.log(abs(z) + sympy.sqrt(z**2 + 1)),
        sympy.atanh: lambda z: sympy.log((1 + z) / (1 - z)) / 2,
        sympy.re: lambda z: z,
        sympy.im: lambda _: sympy.Integer(0),
        sympy.sign: lambda z: piecewise((1, z > 0), (-1, z < 0), (0, True)),
        sympy.Heaviside: lambda z, middle: piecewise((1, z > 0), (0, z < 0), (middle, True)),
    }
    for function, rule in rules.items():
        if expression.has(function):
            expression = expression.replace(function, rule)
    return expression


def _is_shape(expression: sympy.Expr) -> bool:
    return expression.atoms(sympy.Symbol) == {x} and not expression.has(Nonlocal, ddx)


class Lowering:
    """The state has a row for each field, slope and curvature, on a ring for each higher derivative
    too, and then `more_rows`.

    `positions` are the symbols that a grid decides, so that a function of one is a table.
    """

    def __init__(
        self,
        plant: Plant,
        more_rows: Sequence[sympy.Symbol] = (),
        positions: Sequence[sympy.Symbol] = (x,),
    ) -> None:
        self._plant = plant
        self._positions = {*positions}
        highest = HIGHEST_ORDER if plant.periodic else 2
        self._rows = [*derivatives(plant.fields, *range(highest + 1)), *more_rows]
        self._contents: list[Content] = []

    def lower(
        self,
        groups: Mapping[str, Sequence[sympy.Expr]],
        tabulate: Callable[[sympy.Expr, Grid], Array] = tabulate,
    ) -> Lowered:
        lowered = {}
        for name, group in groups.items():
            lower = self._rate if name in ("sources", "rates") else self._lower
            lowered[name] = [elementary(lower(sympy.sympify(entry))) for entry in group]
        return Lowered(lowered, self._plant.value_symbols, self._rows, self._contents, tabulate)

    def _table(self, content: Content) -> sympy.Symbol:
        if content not in self._contents:
            self._contents.append(content)
        return local(f"p{1 + self._contents.index(content)}")

    def _point(self, call: point) -> sympy.Expr:
        order, field = divmod(self._rows.index(call.args[0]), len(self._plant.fields))
        side = side_of(call, self._plant.length)
        if side is not None and not order and not self._plant.periodic:
            return end_value(self._rows[field], side)
        position = float(call.args[1]) if side is None else side * self._plant.length
        return probe(self._rows[field], self._table(Probe(position, order > 0)))

    def _is_zoned(self, expression: sympy.Basic) -> bool:
        """Whether it has a formula for each stretch of the plant, as a jacket of zones has."""
        if not isinstance(expression, sympy.Piecewise) or expression.atoms(sympy.Symbol) == {x}:
            return False
        return all(piece.cond.free_symbols <= {x} for piece in expression.args)

    def _zones(self, zoned: sympy.Piecewise) -> list[tuple[sympy.Expr, sympy.Expr]]:
        """Each formula, with a step that is 1 in its zone. A node between two zones averages it."""
        levels, conditions = zip(*zoned.args, strict=True)
        units = np.eye(len(levels), dtype=int).tolist()
        steps = [sympy.Piecewise(*zip(u, conditions, strict=True), (0, True)) for u in units]
        return list(zip(levels, steps, strict=True))

    def _times(self, table: sympy.Expr, level: sympy.Expr) -> sympy.Expr:
        """A formula that varies may have no value outside its zone."""
        product = table * self._lower(level)
        if level.is_polynomial() or not local_symbols(level) & {*self._rows, *self._positions}:
            return product
        return sympy.Piecewise((product, abs(table) > 0), (0, True))

    def _rate(self, expression: sympy.Expr) -> sympy.Expr:
        if expression.is_Add:
            return sympy.Add(*map(self._rate, expression.args))
        factors = sympy.Mul.make_args(expression)
        shapes = [f for f in factors if _is_shape(f) and not has_steps(f)]
        if (shape := sympy.Mul(*shapes)).is_polynomial(x):
            return sympy.Mul(*((self._rate if f.is_Add else self._lower)(f) for f in factors))
        rest = [self._lower(factor) for factor in factors if factor not in shapes]
        return sympy.Mul(self._table(Peak(shape)), *rest)

    def _integrand(self, expression: sympy.Expr, shape: sympy.Expr = sympy.S.One) -> sympy.Expr:
        """Times `shape`, with each factor that holds only x as a `Kernel`."""
        if expression.is_Add and expression.has(x):
            return sympy.Add(*(self._integrand(term, shape) for term in expression.args))
        factors = sympy.Mul.make_args(expression)
        shapes = list(filter(_is_shape, factors))
        shape = sympy.Mul(shape, *shapes)
        rest = [f for f in factors if f not in shapes]
        for zoned in filter(self._is_zoned, rest):
            others = sympy.Mul(*(factor for factor in rest if factor != zoned))
            zones = self._zones(zoned)
            return sympy.Add(*(self._integrand(others * a, shape * step) for a, step in zones))
        level = sympy.Mul(*rest)
        if shape.is_polynomial(x):
            return self._lower(shape * level)
        # A kernel reaches past its zone, where only a polynomial is sure to have a value.
        is_safe = level.is_polynomial() or not has_steps(shape)
        return self._times(self._table(Kernel(shape) if is_safe else shape), level)

    def _lower(self, expression: sympy.Basic) -> sympy.Basic:
        if not expression.has(Nonlocal, sympy.UnevaluatedExpr, *self._positions):
            return expression
        if isinstance(expression, point):
            return self._point(expression)
        if isinstance(expression, norm):
            return sympy.sqrt(integral(self._lower(expression.args[0] ** 2)))
        if isinstance(expression, sympy.UnevaluatedExpr):
            return self._table(expression.args[0])
        is_local = isinstance(expression, sympy.Expr) and not expression.has(Nonlocal)
        if is_local and len(symbols := expression.free_symbols) == 1 and symbols <= self._positions:
            return self._table(expression)
        if isinstance(expression, integral):
            return integral(self._integrand(expression.args[0]))
        if self._is_zoned(expression):
            return sum(self._times(self._lower(s), level) for level, s in self._zones(expression))
        return expression.func(*map(self._lower, expression.args))


def pointwise_groups(plant: Plant) -> dict[str, list[sympy.Expr]]:
    """What is evaluated on a state, whatever the scheme.

    sources       a row for each field
    coefficients  a row of speeds for each field, and then a row of diffusivities for each
    boundary      each condition's weights and right-hand side; see `conditions`
    outputs       a number for each
    costs         the same
    profiles      the weighted rows inside each norm, and then each constraint's excess
    measurements  a number for each
    excess        a number that is positive if a limit is broken, and a sum of the whole state
    """
    terms = plant.terms
    coefficients = [term.speed for term in terms] + [term.diffusivity for term in terms]
    inside = [part for y in plant.outputs if isinstance(y, norm) for part in y.components]
    profiles = [sympy.sqrt(QUADRATURE) * part for part in inside]
    for constraint in plant.constraints:
        # The bound becomes a table, so that a sweep of it compiles nothing.
        level, rest = constraint.excess.as_coeff_Add()
        profiles.append(rest / constraint.scale + sympy.UnevaluatedExpr(level / constraint.scale))
    over = [integral(sympy.Max(limit.lts - limit.gts, 0)) for limit in plant.limits]
    return {
        "sources": [rooted(term.source, plant) for term in terms],
        "coefficients": [rooted(part, plant) for part in coefficients],
        "boundary": [part for c in plant.conditions for part in (*c.weights, c.value)],
        "outputs": [*plant.outputs],
        "costs": [rooted(cost.rate, plant) for cost in plant.costs],
        "profiles": profiles,
        "measurements": [*plant.measurements],
        "excess": [sympy.Add(*over), integral(sympy.Add(*derivatives(plant.fields, 0)))],
    }


@functools.lru_cache(maxsize=128)
def lower_plant(plant: Plant) -> Lowered:
    return Lowering(plant).lower(pointwise_groups(plant))


def source_orders(plant: Plant) -> int:
    """The highest derivative of a field that the sources hold."""
    sources = sympy.Tuple(*(term.source for term in plant.terms))
    return max(
        (k for k in range(1, HIGHEST_ORDER + 1) if sources.has(*derivatives(plant.fields, k))),
        default=0,
    )


def lower_objective(objective: Objective) -> Lowered:
    """Its values are the signals. Weights are left out, so that a sweep of one compiles nothing."""
    penalties = [elementary(term.penalty) for term in objective.terms]
    return Lowered({"penalties": penalties}, objective.signals)
