"""A plant or a benchmark as the Python source that declares it."""

import dataclasses
import keyword
import math
from collections.abc import Mapping

import numpy as np
import sympy
from sympy.printing.str import StrPrinter

from dpsgym.model import Plant
from dpsgym.model.symbols import HIGHEST_ORDER, Declared, Quantity
from dpsgym.tasks.benchmark import Benchmark

_OURS = {"ddx", "integral", "norm", "running_integral"}
_TAKEN = {"dpsgym", "sympy", "plant", "benchmark", "x"}


class _Printer(StrPrinter):
    def __init__(self, plant: Plant) -> None:
        super().__init__()
        quantities = *plant.fields[: plant.state_count], *plant.inputs, *plant.parameters
        self.variables: dict[str, str] = {}
        for quantity in quantities:
            variable = quantity.name
            taken = {q.name for q in quantities if q != quantity} | {*self.variables.values()}
            while keyword.iskeyword(variable) or variable in _TAKEN | taken:
                variable += "_"
            self.variables[quantity.name] = variable
        self._lumped = {field.name for field in plant.fields if field.is_lumped}
        self._symbols = {"x": "x", **self.variables} | {
            field.derivative(order).name: f"{self.variables[field.name]}.d{'x' * order}"
            for field in plant.fields
            for order in range(1, HIGHEST_ORDER + 1)
            if not field.is_lumped
        }

    def _print_Symbol(self, symbol: sympy.Symbol | Declared) -> str:
        return self._symbols[symbol.name]

    _print_Declared = _print_Symbol

    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_Rational(self, number: sympy.Rational) -> str:
        return str(number) if number.q == 1 else f"sympy.Rational({number.p}, {number.q})"

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        return str(super()._print_Pow(power, rational=True))

    def _print_point(self, call: sympy.Expr) -> str:
        field, position = map(self._print, call.args)
        return field if call.args[0].name in self._lumped else f"{field}.at({position})"

    def _print_Function(self, call: sympy.Basic) -> str:
        name = type(call).__name__
        return f"{'dpsgym' if name in _OURS else 'sympy'}.{name}({self.stringify(call.args, ', ')})"

    _print_LatticeOp = _print_Heaviside = _print_Equality = _print_Unequality = _print_Function

    def _print_Pi(self, _: sympy.Expr) -> str:
        return "sympy.pi"

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "sympy.E"

    def text(self, value: object) -> str:
        """Of anything that a declaration holds. A user's text is always a quoted string."""
        if isinstance(value, sympy.Basic):
            return str(self.doprint(value))
        if isinstance(value, Plant):
            return "plant"
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return self.call(type(value).__name__, _stated(value))
        if isinstance(value, Mapping):
            return f"{{{', '.join(f'{self.text(k)}: {self.text(v)}' for k, v in value.items())}}}"
        if isinstance(value, tuple):
            return f"({', '.join(map(self.text, value))}{',' if len(value) == 1 else ''})"
        if isinstance(value, list | np.ndarray):
            return f"[{', '.join(map(self.text, value))}]"
        value = value.item() if isinstance(value, np.generic) else value
        return (
            f"float('{value}')" if isinstance(value, float) and math.isinf(value) else repr(value)
        )

    def call(self, name: str, keywords: Mapping[str, object], is_long: bool = False) -> str:
        parts = [f"{key}={self.text(value)}" for key, value in keywords.items()]
        inside = "".join(f"\n    {part}," for part in parts) + "\n" if is_long else ", ".join(parts)
        return f"dpsgym.{name}({inside})"

    def symbol(self, kind: str, quantity: Quantity) -> str:
        size = quantity.value if kind == "Parameter" else quantity.range
        labels: dict[str, object] = {"unit": quantity.unit, "about": quantity.about}
        if kind == "Parameter":
            labels |= {"spread": _spread(quantity), "bounds": quantity.stated_bounds}
        keywords = "".join(f", {key}={self.text(value)}" for key, value in labels.items() if value)
        arguments = f"{quantity.name!r}, {self.text(size)}{keywords}"
        return f"{self.variables[quantity.name]} = dpsgym.{kind}({arguments})"


def _spread(parameter: Quantity) -> float:
    """The shortest that gives its range."""
    tried = (float(f"{parameter.spread:.{digits}g}") for digits in range(1, 18))
    value = parameter.value
    return next((s for s in tried if (value - s, value + s) == parameter.range), parameter.spread)


def _stated(record: object) -> dict[str, object]:
    """A dataclass's fields that differ from their defaults."""
    assert dataclasses.is_dataclass(record)
    found = {}
    for entry in dataclasses.fields(record):
        make = entry.default_factory
        value = getattr(record, entry.name)
        usual = entry.default if make is dataclasses.MISSING else make()
        if isinstance(value, np.ndarray) or value != usual:
            found[entry.name] = value
    return found


def source_of(declared: Plant | Benchmark) -> str:
    """A module that defines `plant`, and `benchmark` if it is given one."""
    plant = declared if isinstance(declared, Plant) else declared.plant
    printer = _Printer(plant)
    count = plant.state_count
    lines = ["import sympy", "", "import dpsgym", "from dpsgym import x", ""]
    lines += [printer.symbol("State" if f.is_lumped else "Field", f) for f in plant.fields[:count]]
    lines += [printer.symbol("Input", entry) for entry in plant.inputs]
    lines += [printer.symbol("Parameter", entry) for entry in plant.parameters]
    read = zip(plant.fields[count:], plant.measurements, strict=True)
    keywords = {
        "equations": {
            f.symbol: rate for f, rate in zip(plant.fields[:count], plant.rates, strict=False)
        },
        "boundary": [*plant.boundary],
        "outputs": dict(zip(plant.output_names, plant.outputs, strict=True)),
        "inputs": [entry.symbol for entry in plant.inputs],
        "length": plant.length,
        "periodic": plant.periodic,
        "limits": [*plant.limits],
        "constraints": {c.name: (sympy.Le(c.excess, 0), c.scale) for c in plant.constraints},
        "costs": {cost.name: cost.rate for cost in plant.costs},
        "measurements": {field.name: (expression, field.range) for field, expression in read},
        "worst_error": plant.worst_error,
        "resolution": plant.resolution if _stated(plant.resolution) else None,
        "time_unit": plant.time_unit,
    }
    lines += [
        "",
        f"plant = {printer.call('Plant', {k: v for k, v in keywords.items() if v}, True)}",
    ]
    if isinstance(declared, Benchmark):
        lines += ["", f"benchmark = {printer.call('Benchmark', _stated(declared), True)}"]
    return "\n".join([*lines, ""])
