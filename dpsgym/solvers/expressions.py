"""SymPy expressions as code for `lanes`, and what that code costs."""

import functools
from collections.abc import Sequence

import sympy
from sympy.printing.str import StrPrinter

FUNCTION_COST = 20  # operations counted for exp, log, sin, cos or a general power


class LanesPrinter(StrPrinter):
    """Prints expressions with the functions of `lanes`, on lanes and plain numbers alike."""

    def _call(self, name: str, *args: sympy.Basic) -> str:
        return f"{name}({', '.join(self._print(arg) for arg in args)})"

    def _fold(self, name: str, args: Sequence[sympy.Basic]) -> str:
        return functools.reduce(lambda a, b: f"{name}({a}, {b})", map(self._print, args))

    def _print(self, expr: sympy.Basic, **settings: object) -> str:
        if isinstance(expr, sympy.Expr) and expr.is_number:
            return f"({float(expr)!r})"
        return super()._print(expr, **settings)

    def _print_Add(self, expr: sympy.Basic, order: object = None) -> str:
        return f"({' + '.join(self._print(term) for term in expr.as_ordered_terms())})"

    def _print_Mul(self, expr: sympy.Basic) -> str:
        return f"({' * '.join(self._print(factor) for factor in expr.as_ordered_factors())})"

    def _print_Pow(self, expr: sympy.Basic, rational: bool = False) -> str:
        base, exponent = expr.args
        if exponent.is_number and exponent < 0:
            return f"(1.0 / {self._print(base**-exponent)})"
        if exponent.is_number and float(exponent) in (1, 2, 3, 4):
            return f"({' * '.join([self._print(base)] * int(exponent))})"
        if exponent == sympy.S.Half:
            return self._call("sqrt", base)
        return self._call("power", base, exponent)

    def _print_Abs(self, expr: sympy.Basic) -> str:
        return self._call("fabs", *expr.args)

    def _print_Max(self, expr: sympy.Basic) -> str:
        return self._fold("larger", expr.args)

    def _print_Min(self, expr: sympy.Basic) -> str:
        return self._fold("smaller", expr.args)

    _print_Or, _print_And = _print_Max, _print_Min

    def _print_Relational(self, expr: sympy.Basic) -> str:
        return f"(({self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)}) * 1.0)"

    def _print_Piecewise(self, expr: sympy.Basic) -> str:
        text = "0.0"
        for value, condition in reversed(expr.args):
            value = self._print(value)
            text = value if condition == sympy.true else self._call("where", condition, value, text)
        return text


def elementary(expression: sympy.Expr) -> sympy.Expr:
    """The same expression in the functions that `lanes` has."""
    exp, piecewise = sympy.exp, sympy.Piecewise
    rules = {
        sympy.tanh: lambda z: 1 - 2 / (exp(2 * z) + 1),
        sympy.sinh: lambda z: (exp(z) - exp(-z)) / 2,
        sympy.cosh: lambda z: (exp(z) + exp(-z)) / 2,
        sympy.tan: lambda z: sympy.sin(z) / sympy.cos(z),
        sympy.sign: lambda z: piecewise((1, z > 0), (-1, z < 0), (0, True)),
        sympy.Heaviside: lambda z, middle: piecewise((1, z > 0), (0, z < 0), (middle, True)),
    }
    for function, rule in rules.items():
        if expression.has(function):
            expression = expression.replace(function, rule)
    return expression


def count_operations(expressions: Sequence[sympy.Basic]) -> int:
    """Floating-point operations to evaluate the expressions, each distinct part once."""
    count = 0
    for node in {part for whole in expressions for part in sympy.preorder_traversal(whole)}:
        if isinstance(node, sympy.Pow):
            simple = node.exp.is_Integer or abs(node.exp) == sympy.S.Half
            count += max(1, int(abs(node.exp)) - 1) if simple else FUNCTION_COST
        elif isinstance(node, sympy.exp | sympy.log | sympy.sin | sympy.cos):
            count += FUNCTION_COST
        elif node.args:
            count += max(1, len(node.args) - 1)
    return count
