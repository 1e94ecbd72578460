"""Writing lowered expressions as the source of small compiled routines.

Each has the signature (state, values, tables, out, stride, nodes). `state`, `tables` and most
results are rows of `stride` numbers, of which the first `nodes` count.
"""

import itertools
from collections.abc import Sequence

import sympy

from dpsgym.discretise.lowering import Lowered, end_value, face_integral, local, probe
from dpsgym.discretise.printer import Printer, count_operations
from dpsgym.model.symbols import Nonlocal, integral, running_integral

HEADER = """\
from dpsgym.backends.numba.native.algebra import dot
from dpsgym.backends.numba.native.lanes import *
from dpsgym.backends.numba.native.pointers import at

def {name}(state, values, tables, out, stride, nodes):
    pass"""


class Writer:
    """Of one routine. `quick` takes roots in vectors, which changes their last digits."""

    def __init__(self, lowered: Lowered, name: str, quick: bool = False) -> None:
        self.name = name
        self._rows = lowered.rows
        self._tables = lowered.table_symbols
        names = {symbol: f"v{k}" for k, symbol in enumerate(lowered.values)}
        names |= {symbol: f"q{k}" for k, symbol in enumerate(lowered.rows)}
        self._text = Printer(names, "quick_power" if quick else "power").doprint
        self._lines = [f"v{k} = values[{k}]" for k in range(len(lowered.values))]
        self._scalars = set(lowered.values)  # the symbols that are the same at every node
        self._known: dict[sympy.Basic, sympy.Symbol] = {}  # the scalars worked out so far
        self._names = (local(f"t{k}") for k in itertools.count())

    def source(self) -> str:
        return "\n    ".join([HEADER.format(name=self.name), *self._lines]) + "\n"

    def numbers(self, expressions: Sequence[sympy.Expr]) -> None:
        """Write a number for each into `out`."""
        for k, expression in enumerate(expressions):
            code = self._text(self._without_sums(expression))
            self._lines.append(f"out[{k}] = {code}")

    def rows(self, expressions: Sequence[sympy.Expr], place: str = "out, 0") -> int:
        """Write a row for each, from an array's entry on. Gives the operations at one node."""
        return self._loop(expressions, f"store({place} + {{k}} * stride + n, {{value}})")

    def _assign(self, code: str) -> sympy.Symbol:
        name = next(self._names)
        self._scalars.add(name)
        self._lines.append(f"{name} = {code}")
        return name

    def _hoist(self, expression: sympy.Basic) -> sympy.Basic:
        """Name the parts that are the same at every node."""
        symbols = expression.free_symbols
        if not symbols or expression.is_Symbol:
            return expression
        if isinstance(expression, sympy.Expr) and symbols <= self._scalars:
            if expression not in self._known:
                self._known[expression] = self._assign(self._text(expression))
            return self._known[expression]
        parts = expression.args
        if expression.is_Add or expression.is_Mul:
            parts = expression.as_independent(*symbols - self._scalars, as_Add=expression.is_Add)
            parts = (parts[0], *expression.func.make_args(parts[1]))
        return expression.func(*map(self._hoist, parts))

    def _loop(self, expressions: Sequence[sympy.Basic], statement: str) -> int:
        running: dict[sympy.Expr, sympy.Symbol] = {}  # by integrand, the inner ones first

        def sum_of(call: sympy.Basic) -> sympy.Symbol:
            name = running.setdefault(call.args[0], local(f"r{len(running)}"))
            return name if isinstance(call, face_integral) else local(f"{name}_node")

        plain = [
            self._without_sums(e).replace(lambda p: isinstance(p, running_integral), sum_of)
            for e in expressions
        ]
        hoisted = [self._hoist(expression) for expression in (*running, *plain)]
        used = set().union(*(expression.free_symbols for expression in hoisted))
        body = [
            f"{letter}{k} = load({array}, {k} * stride + n)"
            for letter, array, symbols in (
                ("q", "state", self._rows),
                ("p", "tables", self._tables),
            )
            for k, symbol in enumerate(symbols)
            if symbol in used
        ]
        for name, integrand in zip(running.values(), hoisted, strict=False):
            self._lines.append(f"{name}_before = 0.0")
            body += [
                f"part = {_weighted(self._text(integrand))}",
                f"{name} = {name}_before + running_total(part)",
                f"{name}_node = {name} - 0.5 * part",
                f"{name}_before += total(part)",
            ]
        # LLVM merges the repeated subexpressions.
        for k, expression in enumerate(hoisted[len(running) :]):
            body.append(statement.format(k=k, value=self._text(expression)))
        if body:
            self._lines += ["for n in range(0, nodes, WIDTH):", *(f"    {line}" for line in body)]
        return count_operations(hoisted)

    def _without_sums(self, expression: sympy.Basic) -> sympy.Basic:
        """Work out its point values and integrals first, and name them."""
        if not expression.has(Nonlocal):
            return expression
        if not isinstance(expression, end_value | probe | integral):
            return expression.func(*map(self._without_sums, expression.args))
        if expression not in self._known:
            self._known[expression] = self._assign(self._sum(expression))
        return self._known[expression]

    def _sum(self, call: sympy.Expr) -> str:
        if isinstance(call, integral):
            lanes = self._assign("broadcast(0.0)")
            self._loop(call.args, f"{lanes} += {_weighted('{value}')}")
            return f"total({lanes})"
        first = f"{self._rows.index(call.args[0])} * stride"
        if isinstance(call, end_value):
            return f"state[{first} + {'nodes - 1' if call.args[1] else 0}]"
        weights = f"at(tables, {self._tables.index(call.args[1])} * stride)"
        return f"dot({weights}, at(state, {first}), nodes)"


def _weighted(code: str) -> str:
    """Times the quadrature's weights. A row's padding may hold anything."""
    return f"where(load(tables, n), load(tables, n) * {code}, 0)"
