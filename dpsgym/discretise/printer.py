"""Printing lowered expressions as code, and counting what that code costs."""

import functools
import itertools
from collections.abc import Mapping, Sequence

import sympy
from sympy.printing.str import StrPrinter

from dpsgym.model.symbols import Nonlocal, RootUnknown, integral, root

# Every back end has these functions, under SymPy's names.
CALLS = (sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.asin, sympy.acos, sympy.atan, sympy.erf)
FUNCTION_COST = 20  # operations counted for one of `CALLS`, or for a general power
SEARCH_TURNS = 10  # that a search for a root is counted to take
MULTIPLIED_EXPONENTS = range(1, 17)  # these powers are written out as products


class Printer(StrPrinter):
    """A printer of lowered expressions as Python code that has no branches.

    The code calls the functions of `CALLS`, sqrt, fabs, power, larger, smaller, where, and the
    sums of `lowering`. A condition is the number 1.0 or 0.0, so "or" is the larger of two
    conditions and "and" is the smaller.

    Args:
        names: the code that stands for each symbol, since a user's name could be a Python keyword.
        power: the name of the function for fractional powers.
    """

    def __init__(self, names: Mapping[sympy.Symbol, str], power: str = "power") -> None:
        super().__init__()
        self._names = names
        self._power = power
        self._counter = itertools.count()

    def as_list(
        self, expressions: Sequence[sympy.Basic], bound: frozenset[sympy.Basic] = frozenset()
    ) -> str:
        """Return code for the list of the expressions, which searches for each `root` only once.

        The code calls `root` with the residual as a function. An integral that the search does not
        change is worked out before it. `bound` has the unknowns of the searches that it is inside.
        """
        searches = sympy.Tuple(*expressions).atoms(root)
        ready = [
            part
            for part in sympy.Tuple(*searches).atoms(root, integral)
            if all(one in bound for one in part.free_symbols if isinstance(one, RootUnknown))
        ]
        if not ready:
            return f"[{', '.join(map(self.doprint, expressions))}]"
        part = min(ready, key=lambda one: (sympy.count_ops(one), str(one)))  # the innermost first
        if isinstance(part, root):
            residual, unknown, *numbers = part.args
            function = f"lambda {unknown}: {self.as_list([residual], bound | {unknown})}[0]"
            value = f"root({function}, {self.stringify(numbers, ', ')})"
        else:
            value = self.doprint(part)
        name = sympy.Symbol(f"known{next(self._counter)}", extended_real=True)
        rest = self.as_list([one.xreplace({part: name}) for one in expressions], bound)
        return f"(lambda {name}: {rest})({value})"

    def _call(self, name: str, *args: sympy.Basic) -> str:
        return f"{name}({', '.join(self._print(arg) for arg in args)})"

    def _fold(self, name: str, args: Sequence[sympy.Basic]) -> str:
        """Print a function of many arguments as nested calls, such as f(f(a, b), c)."""
        return functools.reduce(lambda a, b: f"{name}({a}, {b})", map(self._print, args))

    def _print(self, expr: sympy.Basic, **settings: object) -> str:
        """Print a constant as one float, and let SymPy pick the method for anything else."""
        if isinstance(expr, sympy.Expr) and expr.is_number and not expr.has(Nonlocal):
            return f"({float(expr)!r})"
        return super()._print(expr, **settings)

    def _print_Symbol(self, expr: sympy.Symbol) -> str:
        return self._names.get(expr, expr.name)

    def _print_Add(self, expr: sympy.Basic, order: object = None) -> str:
        return f"({' + '.join(self._print(term) for term in expr.as_ordered_terms())})"

    def _print_Mul(self, expr: sympy.Basic) -> str:
        return f"({' * '.join(self._print(factor) for factor in expr.as_ordered_factors())})"

    def _print_Pow(self, expr: sympy.Basic, rational: bool = False) -> str:
        base, exponent = expr.args
        if not exponent.is_number:
            return self._call("power", base, exponent)
        if exponent < 0:
            return f"(1.0 / {self._print(base**-exponent)})"
        if float(exponent) in MULTIPLIED_EXPONENTS:
            factors = [self._print(base)] * int(exponent)
            return f"({' * '.join(factors)})"
        if exponent == sympy.S.Half:
            return self._call("sqrt", base)
        if float(exponent).is_integer():
            return self._call("power", base, exponent)
        return self._call(self._power, base, exponent)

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
        if expr.rel_op == "==":
            comparison = f"fabs({left} - {right}) <= 0.0"
        elif expr.rel_op == "!=":
            comparison = f"fabs({left} - {right}) > 0.0"
        else:
            comparison = f"{left} {expr.rel_op} {right}"
        return f"(({comparison}) * 1.0)"

    def _print_Not(self, expr: sympy.Basic) -> str:
        return f"(1.0 - {self._print(expr.args[0])})"

    def _print_ITE(self, expr: sympy.Basic) -> str:
        return self._call("where", *expr.args)

    def _print_BooleanAtom(self, expr: sympy.Basic) -> str:
        return "1.0" if expr else "0.0"

    _print_BooleanTrue = _print_BooleanAtom
    _print_BooleanFalse = _print_BooleanAtom

    def _print_Function(self, expr: sympy.Basic) -> str:
        if not isinstance(expr, (*CALLS, Nonlocal)):
            raise ValueError(
                f"The equations lead to the function {expr.func}, which is not supported. "
                "Write that term in another way."
            )
        return self._call(expr.func.__name__, *expr.args)

    def _print_Piecewise(self, expr: sympy.Basic) -> str:
        """Print nested calls of `where`, which give 0 if no condition holds."""
        text = "0.0"
        for value, condition in reversed(expr.args):
            value_text = self._print(value)
            if condition == sympy.true:
                text = value_text
            else:
                text = self._call("where", condition, value_text, text)
        return text


def _own_operations(node: sympy.Basic) -> int:
    """Count the operations of one node of an expression, without those of its arguments."""
    if isinstance(node, sympy.Pow):
        if node.exp.is_Integer or abs(node.exp) == sympy.S.Half:
            return max(1, int(abs(node.exp)) - 1)
        return FUNCTION_COST
    if isinstance(node, root):
        return SEARCH_TURNS * (FUNCTION_COST + count_operations(node.args[:1]))
    if isinstance(node, CALLS):
        return FUNCTION_COST
    if node.args:
        return max(1, len(node.args) - 1)
    return 0


def count_operations(expressions: Sequence[sympy.Basic]) -> int:
    """Count the floating-point operations of the expressions, with each distinct part once."""
    nodes: set[sympy.Basic] = set()
    for expression in expressions:
        nodes.update(sympy.preorder_traversal(expression))
    return sum(_own_operations(node) for node in nodes)
