"""Writing a plant or a benchmark back out as the Python source that declares it."""

import dataclasses
import keyword
import math
from collections.abc import Mapping

import numpy as np
import sympy
from sympy.printing.str import StrPrinter

from dpsgym.model import Plant
from dpsgym.model.parsing import as_written
from dpsgym.model.symbols import HIGHEST_ORDER, Declared, Quantity
from dpsgym.tasks.benchmark import Benchmark

# The functions in an equation that come from dpsgym. All others come from SymPy.
_DPSGYM_FUNCTIONS = {"ddx", "integral", "mean_across", "norm", "running_integral"}
# The names that the written module needs for itself, so that no symbol's variable may have one.
_RESERVED_NAMES = {"dpsgym", "sympy", "plant", "benchmark", "x"}
_DOUBLE_DIGITS = 17  # significant digits, which tell any two doubles apart


def source_of(declared: Plant | Benchmark) -> str:
    """Return the source of a module that defines `plant`, and `benchmark` if it is given one."""
    plant = declared if isinstance(declared, Plant) else declared.plant
    printer = _DeclarationPrinter(plant)
    lines = ["import sympy", "", "import dpsgym", "from dpsgym import x", ""]
    # The parameters come first, since one may be the size of a field's body.
    lines += [printer.assignment("Parameter", entry) for entry in plant.parameters]
    lines += [printer.assignment("Input", entry) for entry in plant.inputs]
    for field in plant.declaration.fields:
        lines.append(printer.assignment("State" if field.is_lumped else "Field", field))

    plant_call = printer.long_call("Plant", _plant_arguments(plant))
    lines += ["", f"plant = {plant_call}"]
    if isinstance(declared, Benchmark):
        benchmark_call = printer.long_call("Benchmark", _non_default_fields(declared))
        lines += ["", f"benchmark = {benchmark_call}"]
    return "\n".join(lines) + "\n"


def _plant_arguments(plant: Plant) -> dict[str, object]:
    """Return the keyword arguments of `Plant` that declare this plant, without the empty ones."""
    declared = as_written(plant.declaration)
    ranges = {field.name: field.range for field in plant.fields}
    arguments = {
        "equations": {field.symbol: rate for field, rate in declared.equations.items()},
        "boundary": list(declared.boundary),
        "outputs": declared.outputs,
        "inputs": [entry.symbol for entry in plant.inputs],
        "length": plant.length,
        "periodic": plant.periodic,
        "limits": list(declared.limits),
        "constraints": {
            constraint.name: (sympy.Le(constraint.shown_excess, 0), constraint.scale)
            for constraint in plant.constraints
        },
        "costs": {name: declared.costs[name] for name in plant.cost_names},
        "measurements": {
            name: (expression, ranges[name]) for name, expression in declared.measurements.items()
        },
        "worst_error": plant.worst_error,
        "resolution": plant.resolution if _non_default_fields(plant.resolution) else None,
        "time_unit": plant.time_unit,
    }
    return {name: value for name, value in arguments.items() if value}


def _non_default_fields(record: object) -> dict[str, object]:
    """Return those fields of a dataclass that differ from their defaults, by name."""
    assert dataclasses.is_dataclass(record)
    changed = {}
    for entry in dataclasses.fields(record):
        value = getattr(record, entry.name)
        if entry.default_factory is dataclasses.MISSING:
            default = entry.default
        else:
            default = entry.default_factory()
        if isinstance(value, np.ndarray) or value != default:
            changed[entry.name] = value
    return changed


def _shortest_spread(parameter: Quantity) -> float:
    """Return the spread with the fewest digits that gives exactly the parameter's range."""
    for digits in range(1, _DOUBLE_DIGITS + 1):
        spread = float(f"{parameter.spread:.{digits}g}")
        if (parameter.value - spread, parameter.value + spread) == parameter.range:
            return spread
    return parameter.spread


def _variable_names(plant: Plant) -> dict[str, str]:
    """Return the Python variable of each symbol: its name, with underscores added if it clashes."""
    quantities = [*plant.declaration.fields, *plant.inputs, *plant.parameters]
    variables: dict[str, str] = {}
    for quantity in quantities:
        other_names = {other.name for other in quantities if other != quantity}
        taken = _RESERVED_NAMES | other_names | set(variables.values())
        variable = quantity.name
        while keyword.iskeyword(variable) or variable in taken:
            variable += "_"
        variables[quantity.name] = variable
    return variables


class _DeclarationPrinter(StrPrinter):
    """A printer of one plant's expressions and settings as Python source.

    SymPy calls the method `_print_<Class>` for each node of an expression.
    """

    def __init__(self, plant: Plant) -> None:
        super().__init__()
        self._variables = _variable_names(plant)
        self._lumped = {field.name for field in plant.fields if field.is_lumped}
        # The source of each symbol by its name. The symbol T_xx, for example, is written T.dxx.
        self._symbols = {"x": "x", **self._variables}
        for field in plant.declaration.fields:
            if not field.is_lumped:
                for order in range(1, HIGHEST_ORDER + 1):
                    derivative = field.derivative(order).name
                    self._symbols[derivative] = f"{self._variables[field.name]}.d{'x' * order}"

    def _print_Symbol(self, symbol: sympy.Symbol | Declared) -> str:
        whole, dot, part = symbol.name.partition(".")  # as in q.mean, or q.mean_x
        return self._symbols[whole] + dot + part.replace("_x", ".dx")

    _print_Declared = _print_Symbol

    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_Rational(self, number: sympy.Rational) -> str:
        return str(number) if number.q == 1 else f"sympy.Rational({number.p}, {number.q})"

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        # With rational=False, SymPy would write a bare `sqrt`, which the module does not import.
        return str(super()._print_Pow(power, rational=True))

    def _print_point(self, call: sympy.Expr) -> str:
        field, position = call.args
        if field.name in self._lumped:
            return str(self._print(field))
        return f"{self._print(field)}.at({self._print(position)})"

    def _print_Function(self, call: sympy.Basic) -> str:
        name = type(call).__name__
        package = "dpsgym" if name in _DPSGYM_FUNCTIONS else "sympy"
        return f"{package}.{name}({self.stringify(call.args, ', ')})"

    _print_LatticeOp = _print_Function
    _print_Heaviside = _print_Function
    _print_Equality = _print_Function
    _print_Unequality = _print_Function

    def _print_Pi(self, _: sympy.Expr) -> str:
        return "sympy.pi"

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "sympy.E"

    def text(self, value: object) -> str:
        """Return the source of any value in a declaration. A user's text is always quoted."""
        if isinstance(value, sympy.Basic):
            return str(self.doprint(value))
        if isinstance(value, Plant):
            return "plant"
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            arguments = ", ".join(self._keywords(_non_default_fields(value)))
            return f"dpsgym.{type(value).__name__}({arguments})"
        if isinstance(value, Mapping):
            items = [f"{self.text(key)}: {self.text(entry)}" for key, entry in value.items()]
            return "{" + ", ".join(items) + "}"
        if isinstance(value, tuple):
            closing = ",)" if len(value) == 1 else ")"
            return "(" + ", ".join(map(self.text, value)) + closing
        if isinstance(value, list | np.ndarray):
            return "[" + ", ".join(map(self.text, value)) + "]"
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and math.isinf(value):
            return f"float('{value}')"
        return repr(value)

    def _keywords(self, arguments: Mapping[str, object]) -> list[str]:
        return [f"{name}={self.text(value)}" for name, value in arguments.items()]

    def long_call(self, class_name: str, arguments: Mapping[str, object]) -> str:
        """Return a call of one of dpsgym's classes, with each keyword argument on its own line."""
        lines = "".join(f"    {argument},\n" for argument in self._keywords(arguments))
        return f"dpsgym.{class_name}(\n{lines})"

    def assignment(self, class_name: str, quantity: Quantity) -> str:
        """Return the line that declares a `Field`, `State`, `Input` or `Parameter`."""
        value_or_range: object = quantity.range
        options: dict[str, object] = {"unit": quantity.unit, "about": quantity.about}
        if class_name == "Parameter":
            value_or_range = quantity.value
            options |= {"spread": _shortest_spread(quantity), "bounds": quantity.stated_bounds}
        options |= {"length": quantity.length, "across": quantity.across}
        stated = {name: value for name, value in options.items() if value}
        arguments = [repr(quantity.name), self.text(value_or_range), *self._keywords(stated)]
        return f"{self._variables[quantity.name]} = dpsgym.{class_name}({', '.join(arguments)})"
