"""Lowering a plant's expressions to what any array library can evaluate.

A lowered expression holds numbers, `Plant.values`, rows of the state and rows of tables. A table
is a row of numbers that depends only on the grid, such as a function of x at the nodes. Beside
arithmetic and the functions that `printer` knows, an expression may sum along the plant in five
ways: `end_value`, `probe`, `integral`, `running_integral` and `face_integral`. It may also hold
the `root` of an equation.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.tabulation import has_steps, integral_weights, source_weights, tabulate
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
    """`end_value(row, side)` is a row's first entry for the side 0, and its last for the side 1."""


class probe(Nonlocal):
    """`probe(row, table)` is the sum over the nodes of a row times a table."""


class face_integral(running_integral):
    """A running integral up to the face that follows a node."""


def local(name: str) -> sympy.Symbol:
    """Return a symbol of the generated code.

    Its assumptions tell it from a user's symbol of the same name.
    """
    return sympy.Symbol(name, extended_real=True)


def _table_symbol(index: int) -> sympy.Symbol:
    return local(f"p{index}")


QUADRATURE = _table_symbol(0)


class PointWeights(NamedTuple):
    """A table that reads a profile's value, or its gradient, at one position."""

    position: float
    is_gradient: bool


class IntegralKernel(NamedTuple):
    """A table for a function of x that multiplies the rest of an integrand."""

    shape: sympy.Expr


class SourceShape(NamedTuple):
    """A table for a smooth function of x, perhaps a narrow peak, that multiplies a rate's term."""

    shape: sympy.Expr


# What a table holds. A bare expression is a number, or a function of position.
TableContent: TypeAlias = PointWeights | IntegralKernel | SourceShape | sympy.Expr
Tabulator: TypeAlias = Callable[[sympy.Expr, Grid], Array]


@dataclass(frozen=True, eq=False)
class Lowered:
    """Lowered expressions, and what their symbols stand for.

    Attributes:
        groups: lists of expressions by name, such as those of `pointwise_groups`.
        values: the symbols that stand for single numbers.
        rows: the symbols that stand for the rows of the state.
        contents: what the tables p1, p2 and so on hold. The table p0 is the quadrature.
        tabulate: the function that makes a table from a bare expression.
    """

    groups: Mapping[str, Sequence[sympy.Expr]]
    values: Sequence[sympy.Symbol]
    rows: Sequence[sympy.Symbol] = ()
    contents: Sequence[TableContent] = ()
    tabulate: Tabulator = tabulate

    @property
    def table_symbols(self) -> list[sympy.Symbol]:
        """The symbols that stand for the rows of `tables_of`."""
        return [_table_symbol(k) for k in range(1 + len(self.contents))]


@functools.lru_cache(maxsize=256)
def tables_of(lowered: Lowered, grid: Grid) -> Array:
    """Return the tables on a grid, with the shape (tables, nodes). The first is the quadrature."""
    tables = [grid.quadrature()]
    for content in lowered.contents:
        if isinstance(content, PointWeights):
            weights_at = grid.gradient_weights if content.is_gradient else grid.interpolation
            tables.append(weights_at(content.position)[0])
        elif isinstance(content, IntegralKernel):
            tables.append(integral_weights(content.shape, grid))
        elif isinstance(content, SourceShape):
            tables.append(source_weights(content.shape, grid))
        else:
            tables.append(lowered.tabulate(content, grid))
    return np.array(tables)


WHOLE_TOLERANCE = 1e-14  # on sin(π p), under which an exponent p is whole but for rounding


def with_safe_roots(expression: sympy.Expr, plant: Plant) -> sympy.Expr:
    """Replace each positive fractional power  bᵖ  of the state by  max(b, 0)ᵖ.

    A field that is 0 can dip a rounding error below, where it would have no root.
    """
    state = derivatives(plant.fields, 0, 1, 2)

    def may_be_root(part: sympy.Basic) -> bool:
        if not (part.is_Pow and part.base.has(*state)):
            return False
        return not part.exp.is_number or (part.exp > 0 and not float(part.exp).is_integer())

    def made_safe(power: sympy.Pow) -> sympy.Expr:
        base = sympy.Max(power.base, 0)
        if not power.exp.is_number:
            # Whether the exponent is whole, and so takes any base, is known only when it is used.
            is_fractional = abs(sympy.sin(sympy.pi * power.exp)) > WHOLE_TOLERANCE
            base = sympy.Piecewise((base, is_fractional), (power.base, True))
        return sympy.Pow(base, power.exp, evaluate=power.exp.is_number)

    return expression.replace(may_be_root, made_safe)


# These apply in order, so `asinh` comes before the `sign` that its formula uses.
_ELEMENTARY_FORMS = {
    sympy.tanh: lambda z: 1 - 2 / (sympy.exp(2 * z) + 1),
    sympy.sinh: lambda z: (sympy.exp(z) - sympy.exp(-z)) / 2,
    sympy.cosh: lambda z: (sympy.exp(z) + sympy.exp(-z)) / 2,
    sympy.tan: lambda z: sympy.sin(z) / sympy.cos(z),
    sympy.asinh: lambda z: sympy.sign(z) * sympy.log(abs(z) + sympy.sqrt(z**2 + 1)),
    sympy.atanh: lambda z: sympy.log((1 + z) / (1 - z)) / 2,
    sympy.re: lambda z: z,
    sympy.im: lambda _: sympy.Integer(0),
    sympy.sign: lambda z: sympy.Piecewise((1, z > 0), (-1, z < 0), (0, True)),
    sympy.Heaviside: lambda z, middle: sympy.Piecewise((1, z > 0), (0, z < 0), (middle, True)),
}


def _elementary(expression: sympy.Expr) -> sympy.Expr:
    """Rewrite an expression in the few functions that every back end has."""
    for function, form in _ELEMENTARY_FORMS.items():
        if expression.has(function):
            expression = expression.replace(function, form)
    return expression


def _is_shape(expression: sympy.Expr) -> bool:
    """Return whether an expression is a plain function of x alone."""
    return expression.atoms(sympy.Symbol) == {x} and not expression.has(Nonlocal, ddx)


def _is_zoned(expression: sympy.Basic) -> bool:
    """Return whether an expression has a formula for each zone along x, as a zoned jacket has.

    A function of x alone does not count, since one table can hold the whole of it.
    """
    if not isinstance(expression, sympy.Piecewise) or expression.atoms(sympy.Symbol) == {x}:
        return False
    return all(piece.cond.free_symbols <= {x} for piece in expression.args)


def _zones(zoned: sympy.Piecewise) -> list[tuple[sympy.Expr, sympy.Expr]]:
    """Return each zone's formula with its indicator, which is 1 in the zone and 0 elsewhere.

    As a table, an indicator has a fraction at a node between two zones.
    """
    zones = []
    for zone, piece in enumerate(zoned.args):
        pieces = [(int(k == zone), other.cond) for k, other in enumerate(zoned.args)]
        indicator = sympy.Piecewise(*pieces, (0, True))
        zones.append((piece.expr, indicator))
    return zones


class Lowering:
    """A translator of one plant's expressions, which collects the tables that they need.

    The state has a row for each field, then for each first derivative, and then for each second
    derivative. On a periodic domain the higher derivatives follow.

    Args:
        more_rows: a scheme's own rows of the state, which come last.
        positions: the symbols that a grid decides, so that a function of one is a table.
    """

    def __init__(
        self,
        plant: Plant,
        more_rows: Sequence[sympy.Symbol] = (),
        positions: Sequence[sympy.Symbol] = (x,),
    ) -> None:
        self._plant = plant
        self._formulas = plant.algebraic_formulas
        self._positions = set(positions)
        highest_order = HIGHEST_ORDER if plant.periodic else 2
        self._rows = [*derivatives(plant.fields, *range(highest_order + 1)), *more_rows]
        self._contents: list[TableContent] = []

    def lower(
        self, groups: Mapping[str, Sequence[sympy.Expr]], tabulate: Tabulator = tabulate
    ) -> Lowered:
        """Lower every group. In "sources" and "rates", a narrow peak keeps its integral."""
        lowered = {}
        for name, group in groups.items():
            lower = self._lower_rate if name in ("sources", "rates") else self._lower
            lowered[name] = [_elementary(lower(sympy.sympify(entry))) for entry in group]
        return Lowered(lowered, self._plant.value_symbols, self._rows, self._contents, tabulate)

    def _lower(self, expression: sympy.Basic) -> sympy.Basic:
        if not expression.has(Nonlocal, sympy.UnevaluatedExpr, *self._positions):
            return expression
        if expression in self._formulas:  # An algebraic state is worked out wherever it is used.
            return self._lower(with_safe_roots(self._formulas[expression], self._plant))
        if isinstance(expression, point):
            return self._lower_point(expression)
        if isinstance(expression, norm):
            return sympy.sqrt(integral(self._lower(expression.args[0] ** 2)))
        if isinstance(expression, sympy.UnevaluatedExpr):  # a number to keep out of the code
            return self._table(expression.args[0])
        if self._is_function_of_position(expression):
            return self._table(expression)
        if isinstance(expression, integral):
            return integral(self._lower_integrand(expression.args[0]))
        if _is_zoned(expression):
            return sum(
                self._weighted(self._lower(indicator), formula)
                for formula, indicator in _zones(expression)
            )
        return expression.func(*map(self._lower, expression.args))

    def _is_function_of_position(self, expression: sympy.Basic) -> bool:
        if not isinstance(expression, sympy.Expr) or expression.has(Nonlocal):
            return False
        symbols = expression.free_symbols
        return len(symbols) == 1 and symbols <= self._positions

    def _table(self, content: TableContent) -> sympy.Symbol:
        """Return the symbol of the table with this content, which is added if it is new."""
        if content not in self._contents:
            self._contents.append(content)
        return _table_symbol(1 + self._contents.index(content))

    def _lower_point(self, call: point) -> sympy.Expr:
        """Lower a field's value or gradient at one position."""
        plant = self._plant
        symbol, stated_position = call.args
        order, field = divmod(self._rows.index(symbol), len(plant.fields))
        row = self._rows[field]
        side = side_of(call, plant.length)
        if side is not None and order == 0 and not plant.periodic:
            return end_value(row, side)
        position = float(stated_position) if side is None else side * plant.length
        return probe(row, self._table(PointWeights(position, is_gradient=order > 0)))

    def _weighted(self, table: sympy.Expr, formula: sympy.Expr) -> sympy.Expr:
        """Return a table times the lowered formula, which is 0 wherever the table is.

        A formula that varies may have no value outside its zone, and 0 times NaN would be NaN.
        """
        product = table * self._lower(formula)
        if formula.is_polynomial() or not local_symbols(formula) & {*self._rows, *self._positions}:
            return product
        return sympy.Piecewise((product, abs(table) > 0), (0, True))

    def _lower_rate(self, expression: sympy.Expr) -> sympy.Expr:
        """Lower a rate, with the smooth factors of each term that hold only x as one table."""
        if expression.is_Add:
            return sympy.Add(*map(self._lower_rate, expression.args))
        factors = sympy.Mul.make_args(expression)
        shape_factors = [f for f in factors if _is_shape(f) and not has_steps(f)]
        shape = sympy.Mul(*shape_factors)
        if shape.is_polynomial(x):  # it is no peak, but a sum among the factors may hold one
            lowered = [self._lower_rate(f) if f.is_Add else self._lower(f) for f in factors]
            return sympy.Mul(*lowered)
        others = [self._lower(factor) for factor in factors if factor not in shape_factors]
        return sympy.Mul(self._table(SourceShape(shape)), *others)

    def _lower_integrand(
        self, expression: sympy.Expr, shape: sympy.Expr = sympy.S.One
    ) -> sympy.Expr:
        """Lower `shape * expression`, with the factors that hold only x as an `IntegralKernel`."""
        if expression.is_Add and expression.has(x):
            return sympy.Add(*(self._lower_integrand(term, shape) for term in expression.args))
        factors = sympy.Mul.make_args(expression)
        shape_factors = [factor for factor in factors if _is_shape(factor)]
        other_factors = [factor for factor in factors if factor not in shape_factors]
        shape = sympy.Mul(shape, *shape_factors)

        zoned = next(filter(_is_zoned, other_factors), None)
        if zoned is not None:  # each zone is lowered apart, with its indicator in the kernel
            common = sympy.Mul(*(factor for factor in other_factors if factor != zoned))
            terms = [
                self._lower_integrand(common * formula, shape * indicator)
                for formula, indicator in _zones(zoned)
            ]
            return sympy.Add(*terms)

        formula = sympy.Mul(*other_factors)
        if shape.is_polynomial(x):
            return self._lower(shape * formula)
        # A kernel reaches past its zone, where only a polynomial is sure to have a value.
        if formula.is_polynomial() or not has_steps(shape):
            return self._weighted(self._table(IntegralKernel(shape)), formula)
        return self._weighted(self._table(shape), formula)


def _profile_group(plant: Plant) -> list[sympy.Expr]:
    """Return the weighted rows inside each norm, and then each constraint's scaled excess."""
    profiles = []
    for output in plant.outputs:
        if isinstance(output, norm):
            profiles += [sympy.sqrt(QUADRATURE) * component for component in output.components]
    for constraint in plant.constraints:
        # The bound becomes a table, so that a sweep of it compiles nothing.
        constant, varying = constraint.excess.as_coeff_Add()
        offset = sympy.UnevaluatedExpr(constant / constraint.scale)
        profiles.append(varying / constraint.scale + offset)
    return profiles


def pointwise_groups(plant: Plant) -> dict[str, list[sympy.Expr]]:
    """Return the groups of expressions that are evaluated on a state, whatever the scheme.

    sources       a row for each field
    coefficients  a row of speeds for each field, and then a row of diffusivities for each
    boundary      each condition's weights and right-hand side; see `conditions`
    outputs       a number for each output
    costs         a number for each running cost
    profiles      the weighted rows inside each norm, and then each constraint's excess
    measurements  a number for each measurement
    excess        a number that is positive if a limit is broken, and a sum of the whole state,
                  which is finite only if the state is
    """
    terms = plant.terms
    coefficients = [term.speed for term in terms] + [term.diffusivity for term in terms]
    boundary = []
    for condition in plant.conditions:
        boundary += [*condition.weights, condition.value]
    violations = [integral(sympy.Max(limit.lts - limit.gts, 0)) for limit in plant.limits]
    state_sum = integral(sympy.Add(*derivatives(plant.fields, 0)))
    return {
        "sources": [with_safe_roots(term.source, plant) for term in terms],
        "coefficients": [with_safe_roots(coefficient, plant) for coefficient in coefficients],
        "boundary": boundary,
        "outputs": list(plant.outputs),
        "costs": [with_safe_roots(cost.rate, plant) for cost in plant.costs],
        "profiles": _profile_group(plant),
        "measurements": list(plant.measurements),
        "excess": [sympy.Add(*violations), state_sum],
    }


@functools.lru_cache(maxsize=128)
def lower_plant(plant: Plant) -> Lowered:
    """Return the plant's `pointwise_groups`, lowered."""
    return Lowering(plant).lower(pointwise_groups(plant))


def source_orders(plant: Plant) -> int:
    """Return the order of the highest derivative of a field that the sources hold."""
    sources = sympy.Tuple(*(term.source for term in plant.terms))
    for order in range(HIGHEST_ORDER, 0, -1):
        if sources.has(*derivatives(plant.fields, order)):
            return order
    return 0


def lower_objective(objective: Objective) -> Lowered:
    """Return the objective's penalties as the group "penalties", with its signals as the values.

    The weights are left out, so that a sweep of one compiles nothing.
    """
    penalties = [_elementary(term.penalty) for term in objective.terms]
    return Lowered({"penalties": penalties}, objective.signals)
