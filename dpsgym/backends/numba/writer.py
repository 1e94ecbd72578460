"""Writing lowered expressions as the source of small compiled routines.

Each routine has the signature (state, values, tables, out, stride, nodes). `state`, `tables` and
most results are rows of `stride` numbers, of which the first `nodes` count. The first row of
`tables` holds the quadrature weights.

The generated names are `v0, v1, ...` for the values, `q` for the state's rows, `p` for the tables'
rows, `t` for scalars that are worked out before a loop, and `r` for running integrals. For the
source -k exp(-E) C, the routine's body is like this:

    v0 = values[0]
    v1 = values[1]
    t0 = -v0 * exp(-v1)
    for n in range(0, nodes, WIDTH):
        q0 = load(state, 0 * stride + n)
        store(out, 0 + 0 * stride + n, t0 * q0)
"""

import itertools
import sys
from collections.abc import Sequence

import sympy

from dpsgym.discretise.lowering import Lowered, end_value, face_integral, local, probe
from dpsgym.discretise.printer import Printer, count_operations
from dpsgym.discretise.roots import MOST_TURNS, TRIAL, limits_of
from dpsgym.model.symbols import Nonlocal, integral, root, running_integral

HEADER = """\
from dpsgym.backends.numba.native.algebra import dot
from dpsgym.backends.numba.native.lanes import *
from dpsgym.backends.numba.native.pointers import at
from dpsgym.backends.numba.native.roots import advanced, goes_on, root_of

def {name}(state, values, tables, out, stride, nodes):
    pass"""


class Writer:
    """The source of one routine, to which `numbers` and `rows` add statements.

    Args:
        lowered: names the values, the state's rows and the tables that expressions may use.
        name: the routine's name.
    """

    def __init__(self, lowered: Lowered, name: str) -> None:
        self.name = name
        self._row_symbols = lowered.rows
        self._table_symbols = lowered.table_symbols
        names = {symbol: f"v{k}" for k, symbol in enumerate(lowered.values)}
        names |= {symbol: f"q{k}" for k, symbol in enumerate(lowered.rows)}
        self._code = Printer(names, "quick_power").doprint
        self._lines = [f"v{k} = values[{k}]" for k in range(len(lowered.values))]
        self._scalars = set(lowered.values)  # the symbols that are the same at every node
        self._assigned: dict[sympy.Basic, sympy.Symbol] = {}  # the scalars worked out so far
        self._fresh_names = (local(f"t{k}") for k in itertools.count())

    def source(self) -> str:
        """Return the source of a module that defines the routine."""
        return "\n    ".join([HEADER.format(name=self.name), *self._lines]) + "\n"

    def numbers(self, expressions: Sequence[sympy.Expr]) -> None:
        """Have the routine write one number for each expression, from the start of `out` on."""
        for k, expression in enumerate(expressions):
            code = self._code(self._name_nonlocal_parts(expression))
            self._lines.append(f"out[{k}] = {code}")

    def rows(self, expressions: Sequence[sympy.Expr], place: str = "out, 0") -> int:
        """Have the routine write a row for each expression, and return the operations at one node.

        `place` is the code "array, index" for where the first row starts.
        """
        return self._loop(expressions, f"store({place} + {{k}} * stride + n, {{value}})")

    def _assign(self, code: str) -> sympy.Symbol:
        """Add a statement that gives some code's value a new name, and return the name."""
        name = next(self._fresh_names)
        self._scalars.add(name)
        self._lines.append(f"{name} = {code}")
        return name

    def _loop(self, expressions: Sequence[sympy.Basic], statement: str) -> int:
        """Add a loop over the nodes, and return the operations that it takes at one node.

        The loop has a `statement` for each expression, with {k} replaced by the expression's index
        and {value} by its code.
        """
        # The name of each running integral, by its integrand. Inner integrals come first.
        running: dict[sympy.Expr, sympy.Symbol] = {}

        def name_of(call: sympy.Basic) -> sympy.Symbol:
            name = running.setdefault(call.args[0], local(f"r{len(running)}"))
            return name if isinstance(call, face_integral) else local(f"{name}_node")

        def is_running_integral(part: sympy.Basic) -> bool:
            return isinstance(part, running_integral)

        pointwise = [
            self._name_nonlocal_parts(expression).replace(is_running_integral, name_of)
            for expression in expressions
        ]
        integrands = [self._hoist(integrand) for integrand in running]
        results = [self._hoist(expression) for expression in pointwise]

        body = self._loads([*integrands, *results])
        for name, integrand in zip(running.values(), integrands, strict=True):
            # `name` is the integral up to each cell's far face, and `name_node` up to its node.
            self._lines.append(f"{name}_before = 0.0")
            body += [
                f"part = {_weighted(self._code(integrand))}",
                f"{name} = {name}_before + running_total(part)",
                f"{name}_node = {name} - 0.5 * part",
                f"{name}_before += total(part)",
            ]
        # Repeated subexpressions are left as they are, since LLVM merges them.
        for k, expression in enumerate(results):
            body.append(statement.format(k=k, value=self._code(expression)))

        if body:
            self._lines.append("for n in range(0, nodes, WIDTH):")
            self._lines += [f"    {line}" for line in body]
        return count_operations([*integrands, *results])

    def _loads(self, expressions: Sequence[sympy.Basic]) -> list[str]:
        """Return the statements that load the rows of the state and the tables that are used."""
        used = set().union(*(expression.free_symbols for expression in expressions))
        lines = []
        for k, symbol in enumerate(self._row_symbols):
            if symbol in used:
                lines.append(f"q{k} = load(state, {k} * stride + n)")
        for k, symbol in enumerate(self._table_symbols):
            if symbol in used:
                lines.append(f"p{k} = load(tables, {k} * stride + n)")
        return lines

    def _hoist(self, expression: sympy.Basic) -> sympy.Basic:
        """Return the expression with names for the parts that are the same at every node.

        Those parts are worked out once, before the loop.
        """
        symbols = expression.free_symbols
        if not symbols or expression.is_Symbol:
            return expression
        if isinstance(expression, sympy.Expr) and symbols <= self._scalars:
            if expression not in self._assigned:
                self._assigned[expression] = self._assign(self._code(expression))
            return self._assigned[expression]
        parts = expression.args
        if expression.is_Add or expression.is_Mul:
            # All the scalar terms of a sum, or factors of a product, are gathered into one part.
            varying_symbols = symbols - self._scalars
            scalar, varying = expression.as_independent(*varying_symbols, as_Add=expression.is_Add)
            parts = (scalar, *expression.func.make_args(varying))
        return expression.func(*(self._hoist(part) for part in parts))

    def _name_nonlocal_parts(self, expression: sympy.Basic) -> sympy.Basic:
        """Return the expression with names for its point values and its integrals over the domain.

        Each of those is one number, which is worked out first.
        """
        if not expression.has(Nonlocal):
            return expression
        if not isinstance(expression, end_value | probe | integral | root):
            return expression.func(*(self._name_nonlocal_parts(part) for part in expression.args))
        if expression not in self._assigned:
            self._assigned[expression] = self._assign(self._nonlocal_code(expression))
        return self._assigned[expression]

    def _nonlocal_code(self, call: sympy.Expr) -> str:
        """Return the code for an integral, an end value, a probe or a root, and add any loop."""
        if isinstance(call, root):
            return self._root_code(call)
        if isinstance(call, integral):
            sums = self._assign("broadcast(0.0)")
            self._loop(call.args, f"{sums} += {_weighted('{value}')}")
            return f"total({sums})"
        row_start = f"{self._row_symbols.index(call.args[0])} * stride"
        if isinstance(call, end_value):
            node = "nodes - 1" if call.args[1] else "0"
            return f"state[{row_start} + {node}]"
        weights = f"at(tables, {self._table_symbols.index(call.args[1])} * stride)"
        return f"dot({weights}, at(state, {row_start}), nodes)"

    def _root_code(self, call: root) -> str:
        """Add the loop that searches for a root, and return the code for its result."""
        residual, unknown, *numbers, is_strict = call.args
        low, high, floor, ceiling = map(float, numbers)
        limits = limits_of(low, high, floor, ceiling, sys.float_info.epsilon)
        for part in sorted(residual.atoms(integral, probe, root), key=str):
            if part.free_symbols <= {*self._scalars, *self._row_symbols, *self._table_symbols}:
                self._name_nonlocal_parts(part)  # It stays the same throughout the search.
        search = self._assign(f"({low}, 0.0, {low}, 0.0, {low}, 0.0)")

        # Whatever is named inside the loop holds only there.
        lines_before, self._lines = self._lines, []
        assigned_before = dict(self._assigned)
        self._scalars.add(unknown)
        code = self._code(self._name_nonlocal_parts(residual))
        body = [
            f"{unknown} = {search}[{TRIAL}]",
            *self._lines,
            f"{search} = advanced({search}, {code}, {search}_turn, {limits})",
            f"if not goes_on({search}, {limits}): break",
        ]
        self._scalars.remove(unknown)
        self._assigned = assigned_before
        self._lines = [*lines_before, f"for {search}_turn in range({MOST_TURNS}):"]
        self._lines += [f"    {line}" for line in body]
        return f"root_of({search}, {bool(is_strict)})"


def _weighted(code: str) -> str:
    """Return the code times the quadrature weights, and 0 in the padding, which may hold NaN."""
    return f"where(load(tables, n), load(tables, n) * {code}, 0)"
