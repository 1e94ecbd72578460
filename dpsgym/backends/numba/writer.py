"""Writing expressions as the source of small compiled routines.

Each has the signature (state, values, tables, out, stride, nodes). `state`, `tables` and most
results are rows of `stride` numbers, of which the first `nodes` count. `values` holds the inputs,
then the parameters.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy

from dpsgym.backends.numba.printer import LanesPrinter, count_operations, elementary
from dpsgym.model import Plant
from dpsgym.model.boundary import side_of
from dpsgym.model.symbols import Nonlocal, integral, norm, point, running_integral, x
from dpsgym.model.transport import derivatives

HEADER = """\
from dpsgym.backends.numba.native.algebra import dot
from dpsgym.backends.numba.native.lanes import *
from dpsgym.backends.numba.native.pointers import at
"""
TO_ROWS = "store(out, {k} * stride + n, {value})"


class face_integral(running_integral):
    """A running integral up to the face that follows a node."""


@dataclass(frozen=True)
class Source:
    """Generated routines, and what must be in the rows of `tables` when they run.

    Row 0 is the quadrature. Then come the weights for each probe, and then the profiles.
    """

    routines: Mapping[str, str]  # apart, so that plants can share the compiled ones
    probes: tuple[tuple[float, bool], ...]  # a position, and whether its slope is wanted
    profiles: tuple[sympy.Expr, ...]  # functions of one position alone


def local(name: str) -> sympy.Symbol:
    """A symbol of the generated code. Its assumptions tell it from a user's of the same name."""
    return sympy.Symbol(name, extended_real=True)


def rooted(source: sympy.Expr, plant: Plant) -> sympy.Expr:
    """A field that is 0 can dip a rounding error below, where it would have no root."""
    rows = derivatives(plant.fields, 0, 1, 2)

    def is_root(part: sympy.Basic) -> bool:
        is_fractional = part.is_Pow and part.exp.is_number and not float(part.exp).is_integer()
        return is_fractional and part.exp > 0 and part.base.has(*rows)

    return source.replace(is_root, lambda root: sympy.Max(root.base, 0) ** root.exp)


class Writer:
    """`expressions` are all that it will write. `state` has a row for each field, slope and
    curvature, and then `more_rows`. `positions` are the symbols that are known from the grid."""

    def __init__(
        self,
        plant: Plant,
        expressions: Iterable[sympy.Basic],
        more_rows: Sequence[sympy.Symbol] = (),
        positions: Sequence[sympy.Symbol] = (x,),
    ) -> None:
        self.plant, self.positions = plant, positions
        self.rows = [*derivatives(plant.fields, 0, 1, 2), *more_rows]
        self.values = plant.value_symbols
        self.probes = sorted({self._probe(p) for e in expressions for p in e.atoms(point)})
        self.profiles: list[sympy.Expr] = []
        self.routines: dict[str, list[str]] = {}
        # Generated names stand in for the user's, which could be Python keywords.
        self.local = {s: local(f"v{k}") for k, s in enumerate(self.values)}
        self.local |= {s: local(f"q{k}") for k, s in enumerate(self.rows)}

    def _probe(self, probe: point) -> tuple[float, bool]:
        side = side_of(probe, self.plant.length)
        position = float(probe.args[1]) if side is None else side * self.plant.length
        return position, self.rows.index(probe.args[0]) >= len(self.plant.fields)

    def source(self) -> Source:
        routines = {name: "\n".join([HEADER, *lines, ""]) for name, lines in self.routines.items()}
        return Source(routines, tuple(self.probes), tuple(self.profiles))

    def begin(self, name: str) -> None:
        self.scalars = set(self.values)  # the symbols that are the same at every node
        self.known: dict[sympy.Basic, sympy.Expr] = {}  # point values and integrals so far
        self.names = (local(f"t{k}") for k in itertools.count())
        self.lines = self.routines[name] = [
            f"def {name}(state, values, tables, out, stride, nodes):"
        ]
        self.lines += [f"    v{k} = values[{k}]" for k in range(len(self.values))]
        self.lines.append("    pass")

    def text(self, expression: sympy.Basic) -> str:
        printer = LanesPrinter(quick=self.plant.is_general)
        return printer.doprint(elementary(sympy.sympify(expression)).xreplace(self.local))

    def assign(self, code: str) -> sympy.Symbol:
        name = next(self.names)
        self.scalars.add(name)
        self.lines.append(f"    {name} = {code}")
        return name

    def tabulated(self, expression: sympy.Basic) -> sympy.Symbol:
        if expression not in self.profiles:
            self.profiles.append(expression)
        return local(f"p{self.profiles.index(expression)}")

    def _is_zoned(self, expression: sympy.Basic) -> bool:
        """Whether it is a number for each stretch of the plant, as a jacket of several zones is."""
        if not isinstance(expression, sympy.Piecewise) or expression.args[-1].cond != sympy.true:
            return False
        return all(
            piece.cond.free_symbols <= {x} and piece.expr.free_symbols <= self.scalars
            for piece in expression.args
        )

    def hoist(self, expression: sympy.Basic, found: dict[sympy.Basic, sympy.Symbol]) -> sympy.Basic:
        """Name the parts that are the same at every node, and those that depend on x alone."""
        symbols = expression.free_symbols
        is_value = isinstance(expression, sympy.Expr)
        if is_value and len(symbols) == 1 and symbols <= {*self.positions}:
            return self.tabulated(expression)
        if not symbols or expression.is_Symbol:
            return expression
        if is_value and symbols <= self.scalars:
            if expression not in found:
                found[expression] = self.assign(self.text(expression))
            return found[expression]
        if self._is_zoned(expression):  # as a sum of steps, which a node between two zones averages
            zones = range(len(expression.args))
            conditions = [piece.cond for piece in expression.args]
            steps = [sympy.Piecewise(*((int(j == k), conditions[j]) for j in zones)) for k in zones]
            levels = [self.hoist(piece.expr, found) for piece in expression.args]
            return sum(a * self.hoist(b, found) for a, b in zip(levels, steps, strict=True))
        parts = expression.args
        if expression.is_Add or expression.is_Mul:
            parts = expression.as_independent(*symbols - self.scalars, as_Add=expression.is_Add)
            parts = (parts[0], *expression.func.make_args(parts[1]))
        return expression.func(*(self.hoist(part, found) for part in parts))

    def loop(
        self, expressions: Sequence[sympy.Basic], statement: str, *needed: sympy.Symbol
    ) -> int:
        """A loop over the nodes that runs `statement` on each expression. Returns its cost."""
        found: dict[sympy.Basic, sympy.Symbol] = {}
        running: dict[sympy.Expr, sympy.Symbol] = {}  # by integrand, the inner ones first

        def sum_of(call: sympy.Basic) -> sympy.Symbol:
            name = running.setdefault(call.args[0], local(f"r{len(running)}"))
            return name if isinstance(call, face_integral) else local(f"{name}_node")

        plain = [
            self.without_probes(e).replace(lambda p: isinstance(p, running_integral), sum_of)
            for e in expressions
        ]
        hoisted = [elementary(self.hoist(e, found)) for e in (*running, *plain)]
        used = set(needed).union(*(expression.free_symbols for expression in hoisted))
        body = [
            f"q{k} = load(state, {k} * stride + n)" for k, s in enumerate(self.rows) if s in used
        ]
        first = 1 + len(self.probes)
        body += [
            f"p{k} = load(tables, {first + k} * stride + n)"
            for k in range(len(self.profiles))
            if local(f"p{k}") in used
        ]
        for name, integrand in zip(running.values(), hoisted, strict=False):
            self.lines.append(f"    {name}_before = 0.0")
            body += [
                f"part = {_weighted(self.text(integrand))}",
                f"{name} = {name}_before + running_total(part)",
                f"{name}_node = {name} - 0.5 * part",
                f"{name}_before += total(part)",
            ]
        # LLVM merges the repeated subexpressions.
        body += [
            statement.format(k=k, value=self.text(e)) for k, e in enumerate(hoisted[len(running) :])
        ]
        self.lines.append("    for n in range(0, nodes, WIDTH):")
        self.lines += [f"        {line}" for line in body or ["pass"]]
        return count_operations(hoisted)

    def integrate(self, integrand: sympy.Expr) -> sympy.Symbol:
        lanes = self.assign("broadcast(0.0)")
        self.loop([integrand], f"{lanes} += {_weighted('{value}')}")
        return self.assign(f"total({lanes})")

    def without_probes(self, expression: sympy.Basic) -> sympy.Basic:
        """Work out its point values and integrals first, and name them."""
        expression = sympy.sympify(expression)
        if not expression.has(Nonlocal):
            return expression
        if not isinstance(expression, point | integral | norm):
            return expression.func(*map(self.without_probes, expression.args))
        if expression not in self.known:
            self.known[expression] = self._worked_out(expression)
        return self.known[expression]

    def _worked_out(self, probe: sympy.Expr) -> sympy.Expr:
        if isinstance(probe, integral):
            return self.integrate(probe.args[0])
        if isinstance(probe, norm):
            return sympy.sqrt(self.integrate(probe.args[0] ** 2))
        first = f"{self.rows.index(probe.args[0]) % len(self.plant.fields)} * stride"
        position, is_slope = self._probe(probe)
        if position in (0.0, self.plant.length) and not is_slope:
            return self.assign(f"state[{first} + {'nodes - 1' if position else 0}]")
        weights = f"at(tables, {1 + self.probes.index((position, is_slope))} * stride)"
        return self.assign(f"dot({weights}, at(state, {first}), nodes)")

    def results(self, expressions: Sequence[sympy.Expr]) -> None:
        for k, expression in enumerate(expressions):
            code = self.text(self.without_probes(expression))
            self.lines.append(f"    out[{k}] = {code}")


def _weighted(code: str) -> str:
    """Times the quadrature's weights. A row's padding may hold anything."""
    return f"where(load(tables, n), load(tables, n) * {code}, 0)"
