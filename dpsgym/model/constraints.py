"""Constraints: inequalities whose violation is charged for. Breaking a limit ends the episode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy

from dpsgym._support import checks
from dpsgym.model.boundary import written
from dpsgym.model.symbols import Field, Inequality, Quantity, State, point

EXAMPLE = '{"hot": T <= 390}, or with a scale {"mean": (integral(T) <= 350, 50)}'


@dataclass(frozen=True)
class Constraint:
    """The inequality  excess ≤ 0.  A violation is measured as excess / scale.

    Attributes:
        declared: the excess as it was written, if the solvers' form of it differs.
    """

    name: str
    excess: sympy.Expr
    scale: float
    is_limit: bool = False  # whether it is a controller's stand-in for one of the plant's limits
    declared: sympy.Expr | None = None

    @property
    def shown_excess(self) -> sympy.Expr:
        """The excess in the fields' own positions, and not spelled out for each radius."""
        return self.excess if self.declared is None else self.declared

    @property
    def bound(self) -> tuple[str, float] | None:
        """The symbol's name and the level of a plain bound such as T ≤ 390, or else None."""
        offset, variable_part = self.shown_excess.as_coeff_Add()
        factor, symbol = variable_part.as_coeff_Mul()
        if not symbol.is_Symbol:
            return None
        return symbol.name, float(-offset / factor)

    def label(self, fields: Sequence[Quantity]) -> str:
        """Return the name together with the inequality, as in "hot: T ≤ 390 K"."""
        offset, variable_part = self.shown_excess.as_coeff_Add()
        if variable_part.could_extract_minus_sign():
            sign = -1
            relation = "≥"
        else:
            sign = 1
            relation = "≤"
        bounded = sign * variable_part
        level = float(-sign * offset)
        symbol = _without_position(bounded)
        unit = next((field.unit for field in fields if field.symbol == symbol), "")
        inequality = f"{written(bounded)} {relation} {level:g} {unit}"
        if "= " in self.name:  # `bounds` names each constraint after its inequality
            return inequality.strip()
        return f"{self.name}: {inequality}".strip()


def _without_position(expression: sympy.Expr) -> sympy.Expr:
    """Return T for `T.at(1)`, and any other expression as it is."""
    return expression.args[0] if isinstance(expression, point) else expression


def declared_constraints(constraints: object) -> tuple[dict[str, sympy.Rel], dict[str, object]]:
    """Check the argument `constraints`, and return its inequalities and their scales by name.

    A scale is None where none is stated.
    """
    if not isinstance(constraints, Mapping) or not all(isinstance(key, str) for key in constraints):
        raise ValueError(f"constraints must be a dict by name, such as {EXAMPLE}.")
    inequalities = {}
    scales = {}
    for name, entry in constraints.items():
        inequality, scales[name] = checks.with_option(entry)
        if not isinstance(inequality, Inequality):
            raise ValueError(f"The constraint {name} must be an inequality, as in {EXAMPLE}.")
        inequalities[name] = inequality
    return inequalities, scales


def default_scale(name: str, inequality: sympy.Rel) -> float:
    """Return half the range of the field that one side of a declared inequality is."""
    sides = [_without_position(side) for side in inequality.args]
    fields = {side for side in sides if isinstance(side, Field | State) and not side.order}
    if len(fields) != 1:
        raise ValueError(
            f"The constraint {name} is not on one field, so give its scale, the excess that "
            f'costs 1: {{"{name}": ({written(inequality)}, 1.0)}}.'
        )
    return fields.pop().quantity.spread


def bounds(
    intervals: Mapping[str, object], bounded: Mapping[str, tuple[sympy.Expr, float]]
) -> tuple[Constraint, ...]:
    """Return the constraints for the `[low, high]` entries of the keyword `constraints`, sorted.

    Args:
        intervals: `[low, high]` by name, with None for an open end.
        bounded: for each name, the expression that it stands for, and half of its range.
    """
    constraints = []
    for name, ends in intervals.items():
        if not checks.is_list(ends) or len(ends) != 2 or all(end is None for end in ends):
            raise ValueError(
                f"The constraint on {name} must be [low, high], with null (None) for at most one "
                f"open end, not {ends!r}."
            )
        low, high = ends
        if low is not None and high is not None:
            checks.interval(f"The constraint on {name}", ends)
        expression, scale = bounded[name]
        if low is not None:
            level = checks.number(f"A bound on {name}", low)
            constraints.append(Constraint(f"{name} >= {level:g}", level - expression, scale))
        if high is not None:
            level = checks.number(f"A bound on {name}", high)
            constraints.append(Constraint(f"{name} <= {level:g}", expression - level, scale))
    return tuple(sorted(constraints, key=lambda constraint: constraint.name))


def is_inequality(entry: object) -> bool:
    """Return whether an entry of `constraints` is an inequality, with or without a scale."""
    if checks.is_list(entry) and len(entry) > 0:
        return isinstance(entry[0], sympy.Rel)
    return isinstance(entry, sympy.Rel)
