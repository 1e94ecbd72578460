"""Lowered expressions as code, and what that code costs."""

import functools
from collections.abc import Mapping, Sequence

import sympy
from sympy.printing.str import StrPrinter

from dpsgym.model.symbols import Nonlocal

CALLS = sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.asin, sympy.acos, sympy.atan, sympy.erf
FUNCTION_COST = 20  # operations counted for one of those, or for a general power


class Printer(StrPrinter):
    """Its code calls those of `CALLS`, sqrt, fabs, power, larger, smaller, where and the sums of
    `lowering`. A comparison gives 1.0 or 0.0.

    `names` stand in for symbols, since a user's could be Python keywords. `root` is the function
    for fractional powers.
    """

    def __init__(self, names: Mapping[sympy.Symbol, str], root: str = "power") -> None:
        super().__init__()
        self._names = names
        self._root = root

    def _print_Symbol(self, expr: sympy.Symbol) -> str:
        return self._names.get(expr, expr.name)

    def _call(self, name: str, *args: sympy.Basic) -> str:
        return f"{name}({', '.join(self._print(arg) for arg in args)})"

    def _fold(self, name: str, args: Sequence[sympy.Basic]) -> str:
        return functools.reduce(lambda a, b: f"{name}({a}, {b})", map(self._print, args))

    def _print(self, expr: sympy.Basic, **settings: object) -> str:
        if isinstance(expr, sympy.Expr) and expr.is_number and not expr.has(Nonlocal):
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
        is_root = exponent.is_number and not float(exponent).is_integer()
        return self._call(self._root if is_root else "power", base, exponent)

    def _print_Abs(self, expr: sympy.Basic) -> str:
        return self._call("fabs", *expr.args)

    def _print_Max(self, expr: sympy.Basic) -> str:
        return self._fold("larger", expr.args)

    def _print_Min(self, expr: sympy.Basic) -> str:
        return self._fold("smaller", expr.args)

    _print_Or = _print_Max
    _print_And = _print_Min

    def _print_Relational(self, expr: sympy.Basic) -> str:
        left, right = map(self._print, expr.args)
        if expr.rel_op not in ("==", "!="):
            return f"(({left} {expr.rel_op} {right}) * 1.0)"
        return f"((fabs({left} - {right}) {'<=' if expr.rel_op == '==' else '>'} 0.0) * 1.0)"

    def _print_Not(self, expr: sympy.Basic) -> str:
        return f"(1.0 - {self._print(expr.args[0])})"

    def _print_ITE(self, expr: sympy.Basic) -> str:
        return self._call("where", *expr.args)

    def _print_BooleanAtom(self, expr: sympy.Basic) -> str:
        return f"{float(bool(expr))}"

    _print_BooleanTrue = _print_BooleanFalse = _print_BooleanAtom

    def _print_Function(self, expr: sympy.Basic) -> str:
        if not isinstance(expr, (*CALLS, Nonlocal)):
            raise ValueError(
                f"The equations lead to the function {expr.func}, which is not supported. "
                "Write that term in another way."
            )
        return self._call(expr.func.__name__, *expr.args)

    def _print_Piecewise(self, expr: sympy.Basic) -> str:
        text = "0.0"
        for value, condition in reversed(expr.args):
            value = self._print(value)
            text = value if condition == sympy.true else self._call("where", condition, value, text)
        return text


def count_operations(expressions: Sequence[sympy.Basic]) -> int:
    """Floating-point operations to evaluate the expressions, each distinct part once."""
    count = 0
    for node in {part for whole in expressions for part in sympy.preorder_traversal(whole)}:
        if isinstance(node, sympy.Pow):
            simple = node.exp.is_Integer or abs(node.exp) == sympy.S.Half
            count += max(1, int(abs(node.exp)) - 1) if simple else FUNCTION_COST
        elif isinstance(node, CALLS):
            count += FUNCTION_COST
        elif node.args:
            count += max(1, len(node.args) - 1)
    return count
