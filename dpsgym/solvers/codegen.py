"""Writing a plant's equations as the source of five small compiled routines.

Each has the signature (state, values, tables, out, stride, nodes). `state`, `tables` and most
results are rows of `stride` numbers, of which the first `nodes` count. `values` holds the inputs,
then the parameters.

    sources       one row for each field
    coefficients  a row of speeds for each field, then a row of diffusivities for each
    boundary      each condition's weights and right-hand side; see `conditions`
    measure       the outputs, the weighted profile inside each norm, and each constraint's excess
    excess        a number that is positive if a limit is broken, and a sum of the whole state
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy

from dpsgym.model import Plant
from dpsgym.model.symbols import integral, norm, point, x
from dpsgym.model.transport import derivatives
from dpsgym.solvers.expressions import LanesPrinter, count_operations, elementary

HEADER = """\
from dpsgym.solvers.native.algebra import dot
from dpsgym.solvers.native.lanes import *
from dpsgym.solvers.native.pointers import at
"""


@dataclass(frozen=True)
class Program:
    """Generated source, and what must be in the rows of `tables` when it runs."""

    sources: Mapping[str, str]  # by routine, so that plants can share the compiled ones
    probes: tuple[float, ...]  # row 0 is the quadrature; then one interpolating row for each
    profiles: tuple[sympy.Expr, ...]  # then these functions of x alone
    orders: int  # `state` holds derivatives of the fields up to this order, for `sources`
    source_cost: int  # operations at one node
    profile_readings: int  # the rows that `measure` writes after the outputs


def _local(name: str) -> sympy.Symbol:
    """A symbol of the generated code. Its assumptions tell it from a user's of the same name."""
    return sympy.Symbol(name, extended_real=True)


class _Writer:
    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.rows = derivatives(plant.fields, 0, 1, 2)
        self.values = plant.value_symbols
        read = [*plant.outputs, *plant.limits, *(c.excess for c in plant.constraints)]
        self.probes = sorted({float(p.args[1]) for entry in read for p in entry.atoms(point)})
        self.profiles: list[sympy.Expr] = []
        self.routines: dict[str, list[str]] = {}
        # Generated names stand in for the user's, which could be Python keywords.
        self.local = {s: _local(f"v{k}") for k, s in enumerate(self.values)}
        self.local |= {s: _local(f"q{k}") for k, s in enumerate(self.rows)}

    def begin(self, name: str) -> None:
        self.scalars = set(self.values)  # the symbols that are the same at every node
        self.names = (_local(f"t{k}") for k in itertools.count())
        self.lines = self.routines[name] = [
            f"def {name}(state, values, tables, out, stride, nodes):"
        ]
        self.lines += [f"    v{k} = values[{k}]" for k in range(len(self.values))]
        self.lines.append("    pass")

    def text(self, expression: sympy.Basic) -> str:
        return LanesPrinter().doprint(elementary(sympy.sympify(expression)).xreplace(self.local))

    def assign(self, code: str) -> sympy.Symbol:
        name = next(self.names)
        self.scalars.add(name)
        self.lines.append(f"    {name} = {code}")
        return name

    def tabulated(self, expression: sympy.Basic) -> sympy.Symbol:
        if expression not in self.profiles:
            self.profiles.append(expression)
        return _local(f"p{self.profiles.index(expression)}")

    def hoist(self, expression: sympy.Basic, found: dict[sympy.Basic, sympy.Symbol]) -> sympy.Basic:
        """Name the parts that are the same at every node, and those that depend on x alone."""
        symbols = expression.free_symbols
        is_value = isinstance(expression, sympy.Expr)
        if not symbols or (expression.is_Symbol and expression != x):
            return expression
        if is_value and symbols == {x}:
            return self.tabulated(expression)
        if is_value and symbols <= self.scalars:
            if expression not in found:
                found[expression] = self.assign(self.text(expression))
            return found[expression]
        parts = expression.args
        if expression.is_Add or expression.is_Mul:
            parts = expression.as_independent(x, *self.rows, as_Add=expression.is_Add)
            parts = (parts[0], *expression.func.make_args(parts[1]))
        return expression.func(*(self.hoist(part, found) for part in parts))

    def loop(
        self, expressions: Sequence[sympy.Basic], statement: str, *needed: sympy.Symbol
    ) -> int:
        """A loop over the nodes that runs `statement` on each expression. Returns its cost."""
        found: dict[sympy.Basic, sympy.Symbol] = {}
        hoisted = [elementary(self.hoist(self.without_probes(e), found)) for e in expressions]
        used = set(needed).union(*(expression.free_symbols for expression in hoisted))
        body = [
            f"q{k} = load(state, {k} * stride + n)" for k, s in enumerate(self.rows) if s in used
        ]
        first = 1 + len(self.probes)
        body += [
            f"p{k} = load(tables, {first + k} * stride + n)"
            for k in range(len(self.profiles))
            if _local(f"p{k}") in used
        ]
        # LLVM merges the repeated subexpressions.
        body += [statement.format(k=k, value=self.text(e)) for k, e in enumerate(hoisted)]
        self.lines.append("    for n in range(0, nodes, WIDTH):")
        self.lines += [f"        {line}" for line in body]
        return count_operations(hoisted)

    def integrate(self, integrand: sympy.Expr) -> sympy.Symbol:
        lanes = self.assign("broadcast(0.0)")
        self.loop([integrand], f"{lanes} += where(load(tables, n), load(tables, n) * {{value}}, 0)")
        return self.assign(f"total({lanes})")

    def without_probes(self, expression: sympy.Basic) -> sympy.Basic:
        """Work out its point values and integrals first, and name them."""
        expression = sympy.sympify(expression)
        if isinstance(expression, point):
            return self.assign(self.point_value(expression))
        if isinstance(expression, integral):
            return self.integrate(expression.args[0])
        if isinstance(expression, norm):
            return sympy.sqrt(self.integrate(expression.args[0] ** 2))
        if not expression.has(point, integral, norm):
            return expression
        return expression.func(*map(self.without_probes, expression.args))

    def point_value(self, probe: point) -> str:
        first, position = f"{self.rows.index(probe.args[0])} * stride", float(probe.args[1])
        if position in (0.0, self.plant.length):
            return f"state[{first} + {'nodes - 1' if position else 0}]"
        weights = f"at(tables, {1 + self.probes.index(position)} * stride)"
        return f"dot({weights}, at(state, {first}), nodes)"

    def results(self, expressions: Sequence[sympy.Expr]) -> None:
        for k, expression in enumerate(expressions):
            code = self.text(self.without_probes(expression))
            self.lines.append(f"    out[{k}] = {code}")


def _rooted(source: sympy.Expr, rows: Sequence[sympy.Symbol]) -> sympy.Expr:
    """A field that is 0 can dip a rounding error below, where it would have no root."""

    def is_root(part: sympy.Basic) -> bool:
        is_fractional = part.is_Pow and not (part.exp.is_number and float(part.exp).is_integer())
        return is_fractional and part.exp.is_number and part.exp > 0 and part.base.has(*rows)

    return source.replace(is_root, lambda root: sympy.Max(root.base, 0) ** root.exp)


def _excess(limit: sympy.Rel) -> sympy.Expr:
    over = limit.lts - limit.gts
    return integral(sympy.Max(over, 0))


@functools.lru_cache(maxsize=128)
def generate(plant: Plant) -> Program:
    writer, terms = _Writer(plant), plant.terms
    to_rows = "store(out, {k} * stride + n, {value})"
    writer.begin("sources")
    source_cost = writer.loop([_rooted(term.source, writer.rows) for term in terms], to_rows)
    writer.begin("coefficients")
    writer.loop([term.speed for term in terms] + [term.diffusivity for term in terms], to_rows)
    writer.begin("boundary")
    writer.results([part for c in plant.conditions for part in (*c.weights, c.value)])
    writer.begin("measure")
    writer.results(plant.outputs)
    profiles = [output.args[0] for output in plant.outputs if isinstance(output, norm)]
    if profiles:
        weighted = "where(load(tables, n), sqrt(load(tables, n)) * {value}, 0)"
        writer.loop(profiles, f"store(out, {len(plant.outputs)} + {{k}} * stride + n, {weighted})")
    for row, constraint in enumerate(plant.constraints, len(profiles)):
        # The bound is data, so that a sweep of it compiles nothing.
        level, rest = constraint.excess.as_coeff_Add()
        bound, place = writer.tabulated(level / constraint.scale), f"{row} * stride + n"
        writer.loop(
            [rest / constraint.scale],
            f"store(out, {len(plant.outputs)} + {place}, {{value}} + {bound})",
            bound,
        )
    writer.begin("excess")
    everything = integral(sympy.Add(*derivatives(plant.fields, 0)))
    writer.results([sympy.Add(*map(_excess, plant.limits)), everything])
    needed = [k for k in (1, 2) for t in terms if t.source.has(*derivatives(plant.fields, k))]
    return Program(
        sources={name: "\n".join([HEADER, *lines, ""]) for name, lines in writer.routines.items()},
        probes=tuple(writer.probes),
        profiles=tuple(writer.profiles),
        orders=max(needed, default=0),
        source_cost=source_cost,
        profile_readings=len(profiles) + len(plant.constraints),
    )
