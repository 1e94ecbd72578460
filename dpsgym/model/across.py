"""Rewriting each field that varies across a body as a few ordinary fields, one for each radius.

`radial_grid` has the nodes. The value at the surface is found in one of two ways:

- If the surface's condition is linear in that value, it is solved for it.
- Otherwise the condition is solved for the gradient g, and the surface is one more field. Its
  Laplacian gains  a (g - q_r) / (R w),  where w is its share of the volume, so that its balance
  takes in just the flux that the condition states. This is Galerkin's method.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy

from dpsgym._support.arrays import Array
from dpsgym.model.boundary import written
from dpsgym.model.cross_sections import CrossSection
from dpsgym.model.declared import Declaration
from dpsgym.model.elimination import linear_solution
from dpsgym.model.radial_grid import RadialGrid, radial_grid
from dpsgym.model.symbols import (
    Declared,
    Field,
    Parameter,
    Quantity,
    State,
    ddx,
    local_symbols,
    locally,
    mean_across,
    point,
    x,
)


@dataclass(frozen=True)
class Section:
    """The rows of a solver's state that hold one field that varies across.

    Attributes:
        declared: that field.
        rows: their names, from the centre outward.
        radii: where each is, as a fraction of the body's size.
        weights: each one's share of the volume.
    """

    declared: Quantity
    rows: tuple[str, ...]
    radii: Array = field(compare=False, repr=False)
    weights: Array = field(compare=False, repr=False)


def collocated(declaration: Declaration, points: int) -> tuple[Declaration, tuple[Section, ...]]:
    """Return the declaration with so many ordinary fields for each one that varies across."""
    fields = [symbol for symbol in declaration.equations if symbol.quantity.across]
    if not fields:
        if any(expression.has(mean_across) for expression in declaration.expressions):
            raise ValueError("mean_across needs a Field that has across=, as in Sphere(0.001).")
        return declaration, ()
    _check_outputs(declaration.outputs)
    conditions, boundary = _surface_conditions(fields, declaration.boundary)
    rings = _Rings(conditions, points)

    equations: dict[Field | State, sympy.Basic] = {}
    for symbol, rate in declaration.equations.items():
        shape = symbol.quantity.across
        if shape:
            _shape_in(rate, symbol)
            _check_diffusion(symbol, rate)
            for node, row in enumerate(rings.rows[symbol]):
                equations[row] = rings.at_node(rate, node)
        else:
            equations[symbol] = rings.without_radius(rate)
    expanded = replace(
        declaration.with_rewritten_readings(rings.reading),
        equations=equations,
        boundary=tuple(one for condition in boundary for one in rings.at_each_row(condition)),
    )
    return expanded, tuple(rings.section(symbol) for symbol in fields)


def _check_diffusion(one: Field, rate: sympy.Basic) -> None:
    """Refuse a rate that diffuses backward across its body, or that has a flux in r under `ddx`."""
    if any(flux.has(one.dr) for flux in rate.atoms(ddx)):
        raise ValueError(
            f"ddx is the derivative along x, but the equation of {one} has {one}.dr inside it. For "
            f"a diffusivity D that depends on {one}, write D * {one}.laplacian + D.diff({one}) * "
            f"{one}.dr**2."
        )
    if rate.has(one.dxx) and not rate.has(one.laplacian, one.dr):
        raise ValueError(
            f"{one}.dxx is the derivative along x, and nothing in the equation of {one} acts "
            f"across its body. Write {one}.laplacian, or declare {one} without across=."
        )
    diffusivity = rate.diff(one.laplacian)
    middles = {symbol: symbol.quantity.value for symbol in diffusivity.atoms(Declared)}
    middles[one.r] = sympy.sympify(_checked_shape(one).size).xreplace(middles) / 2
    if sympy.sympify(diffusivity.xreplace(middles)).is_negative:
        raise ValueError(
            f"{one} diffuses backward across its body. Mend the sign of {one}.laplacian."
        )


def _check_outputs(outputs: Mapping[str, sympy.Expr]) -> None:
    """Refuse a bare mean or surface as an output, while it still has the name that it was given."""
    for name, output in outputs.items():
        if isinstance(output, Field) and not output.quantity.across:
            raise ValueError(
                f"The output {name} must be one number, but {output} varies along the plant. Say "
                f"where, as in {output}.at(0)."
            )


def _varying_across(expression: sympy.Basic) -> list[Field]:
    """Return the symbols that vary across, except those inside `mean_across`."""
    outside = expression.replace(mean_across, lambda _: sympy.Dummy())
    return sorted((one for one in outside.atoms(Field) if one.quantity.across), key=str)


def _shape_in(expression: sympy.Basic, *others: Field) -> CrossSection | None:
    """Return the one body across which an expression and some other fields vary, if any does."""
    symbols = [*others, *_varying_across(expression)]
    for symbol in symbols:
        if symbol.quantity.across != symbols[0].quantity.across:
            raise ValueError(
                f"{symbols[0]} and {symbol} vary across different bodies, so they share no radius "
                f"and cannot be mixed in {written(expression)}. Use a .surface or a .mean."
            )
    return symbols[0].quantity.across if symbols else None


def _surface_conditions(
    fields: Sequence[Field], boundary: Sequence[sympy.Eq]
) -> tuple[dict[Field, sympy.Expr], list[sympy.Eq]]:
    """Return the residual of each field's condition at its surface, and the other conditions."""

    def candidates(equation: sympy.Eq) -> list[Field]:
        """Return the fields that it could be for, with those whose gradient it holds first."""
        symbols = local_symbols(equation)
        by_gradient = [one for one in fields if one.dr.surface in symbols]
        by_value = [
            one for side in equation.args for one in fields if one.surface in local_symbols(side)
        ]
        return list(dict.fromkeys(by_gradient + by_value))

    at_surfaces = [equation for equation in boundary if candidates(equation)]
    residuals: dict[Field, sympy.Expr] = {}
    for equation in sorted(at_surfaces, key=lambda one: len(candidates(one))):
        unset = [one for one in candidates(equation) if one not in residuals]
        if not unset:
            raise ValueError(
                f"The condition {written(equation)} is surplus. A field takes one at its surface."
            )
        residuals[unset[0]] = equation.lhs - equation.rhs
    for one in fields:
        if one not in residuals:
            raise ValueError(
                f"A condition is missing for the surface of {one}. Add one to boundary, such as "
                f"Eq({one}.surface, 0) or Eq({one}.dr.surface, 0)."
            )
    others = [equation for equation in boundary if equation not in at_surfaces]
    return {one: residuals[one] for one in fields}, others


def _dot(weights: Array, values: Sequence[sympy.Expr]) -> sympy.Expr:
    terms = zip(weights.tolist(), values, strict=True)
    return sympy.Add(*(weight * value for weight, value in terms if weight))


class _Rings:
    """The ordinary fields that stand for those that vary across, and what their symbols become.

    Attributes:
        rows: for each field that varies across, its ordinary fields from the centre outward.
    """

    def __init__(self, conditions: Mapping[Field, sympy.Expr], points: int) -> None:
        self._keeps_surface = {
            one: linear_solution(residual, one.surface) is None
            and one.dr.surface in local_symbols(residual)
            for one, residual in conditions.items()
        }
        # Fields in one body share their nodes, so one that keeps its surface decides for all.
        weighed = {one.quantity.across for one, keeps in self._keeps_surface.items() if keeps}
        self._grids: dict[CrossSection, RadialGrid] = {}
        self.rows: dict[Field, list[Field]] = {}
        for one in conditions:
            shape = _checked_shape(one)
            self._grids[shape] = radial_grid(shape.dimension, points, shape in weighed)
            self.rows[one] = self._rows_of(one)

        # What each symbol that has no radius stands for. At first the surfaces are still unknown.
        self._meanings: dict[Field, sympy.Expr] = {}
        for one in conditions:
            values = self._values(one)
            self._meanings[one.mean] = _dot(self._grid(one).weights, values)
            if not self._keeps_surface[one]:
                self._meanings[one.dr.surface] = self._gradient(one, -1)
        self._solve_surfaces(conditions)

    def _grid(self, one: Field) -> RadialGrid:
        return self._grids[_checked_shape(one)]

    def _rows_of(self, one: Field) -> list[Field]:
        inner = range(1, len(self._grid(one).radii) - 1)
        rows = [one.centre, *(one.part(f"ring{node}") for node in inner)]
        return [*rows, one.surface] if self._keeps_surface[one] else rows

    def _values(self, one: Field) -> list[Field]:
        """Return a field's symbol at each node, the surface included."""
        return list(dict.fromkeys([*self.rows[one], one.surface]))

    def _gradient(self, one: Field, node: int) -> sympy.Expr:
        return _dot(self._grid(one).gradient[node], self._values(one)) / _checked_shape(one).size

    def _solve_surfaces(self, conditions: Mapping[Field, sympy.Expr]) -> None:
        """Solve each condition for its surface's value or gradient, by Gauss's elimination."""
        for one in sorted(conditions, key=self._keeps_surface.__getitem__):
            unknown = one.dr.surface if self._keeps_surface[one] else one.surface
            solution = linear_solution(self.without_radius(conditions[one]), unknown)
            if solution is None:
                raise ValueError(
                    f"The condition at the surface of {one} cannot be solved for {unknown}. Write "
                    f"it as Eq({one}.surface, ...), or as Eq({one}.dr.surface, ...) with no "
                    "gradient on the right."
                )
            for symbol, meaning in self._meanings.items():
                self._meanings[symbol] = _substituted(meaning, {unknown: solution})
            self._meanings[unknown] = solution

    def _laplacian(self, one: Field, node: int) -> sympy.Expr:
        grid = self._grid(one)
        shape = _checked_shape(one)
        laplacian = _dot(grid.laplacian[node], self._values(one)) / shape.size**2
        if self._keeps_surface[one] and node == len(grid.radii) - 1:
            missed_gradient = one.dr.surface - self._gradient(one, node)
            laplacian += shape.dimension / (shape.size * float(grid.weights[-1])) * missed_gradient
        return laplacian

    def at_node(self, expression: sympy.Basic, node: int) -> sympy.Basic:
        """Return an expression that varies across, at one node of its body."""
        expression = expression.replace(mean_across, self._mean)
        shape = _shape_in(expression)
        meanings = {}
        for one in self.rows:
            if shape and one.quantity.across == shape:
                meanings[one] = self._values(one)[node]
                meanings[one.r] = float(self._grid(one).radii[node]) * sympy.sympify(shape.size)
                meanings[one.dr] = self._gradient(one, node)
                meanings[one.laplacian] = self._laplacian(one, node)
        return _substituted(_substituted(expression, meanings), self._meanings)

    def _mean(self, expression: sympy.Expr) -> sympy.Expr:
        shape = _shape_in(expression)
        if shape is None:
            return expression
        weights = self._grids[shape].weights
        return _dot(weights, [self.at_node(expression, node) for node in range(len(weights))])

    def without_radius(self, expression: sympy.Basic) -> sympy.Basic:
        """Return an expression in the ordinary fields, and refuse it if it varies across."""
        if varying := _varying_across(expression):
            name = varying[0].whole
            raise ValueError(
                f"{varying[0]} varies across its body, which {written(expression)} may not. Say "
                f"where, as in {name}.surface, {name}.centre or {name}.mean, or use mean_across."
            )
        return _substituted(expression.replace(mean_across, self._mean), self._meanings)

    def reading(self, expression: sympy.Basic) -> sympy.Basic:
        """Return an output, a cost or the like. An inequality must hold at every radius."""
        shape = _shape_in(expression)
        if not (shape and expression.is_Relational):
            return self.without_radius(expression)
        nodes = range(len(self._grids[shape].radii))
        excesses = [self.at_node(expression.lts - expression.gts, node) for node in nodes]
        return sympy.Le(sympy.Max(*excesses, evaluate=False), 0, evaluate=False)

    def at_each_row(self, condition: sympy.Eq) -> list[sympy.Eq]:
        """Return a condition at an end of the plant, once for each radius if it varies across."""
        varying = {symbol.quantity for symbol in _varying_across(condition)}
        counts = [len(rows) for one, rows in self.rows.items() if one.quantity in varying]
        if not counts:
            return [self.without_radius(condition)]
        return [self.at_node(condition, node) for node in range(min(counts))]

    def section(self, one: Field) -> Section:
        """Return where a field's rows are."""
        names = tuple(row.name for row in self.rows[one])
        grid = self._grid(one)
        weights = grid.weights[: len(names)]
        return Section(one.quantity, names, grid.radii[: len(names)], weights / weights.sum())


def _checked_shape(one: Field) -> CrossSection:
    shape = one.quantity.across
    assert shape is not None
    size = sympy.sympify(shape.size)
    if not all(isinstance(symbol, Parameter) for symbol in size.free_symbols):
        raise ValueError(f"The size of the body of {one} must be a number or a Parameter: {size}.")
    return shape


def _substituted(expression: sympy.Basic, meanings: Mapping[Field, sympy.Expr]) -> sympy.Basic:
    """Return an expression with some fields replaced, in their derivatives and points too."""
    replacements: dict[sympy.Basic, sympy.Expr] = {}
    for symbol in expression.atoms(Field):
        meaning = meanings.get(Field.of(symbol.quantity))
        if meaning is not None:
            replacements[symbol] = meaning.diff(x, symbol.order) if symbol.order else meaning
    for probe in expression.atoms(point):
        symbol, position = probe.args
        if symbol in replacements:
            meaning = replacements[symbol]
            at_position = {one: one.at(position) for one in meaning.atoms(Field)}
            replacements[probe] = locally(meaning, at_position | {x: position})
    return expression.xreplace(replacements)
