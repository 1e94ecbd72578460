"""Constraints: inequalities that are charged for, where limits end the episode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy

from dpsgym._support import checks
from dpsgym.model.boundary import written
from dpsgym.model.symbols import Quantity, point

EXAMPLE = '{"hot": T <= 390}, or with a scale {"mean": (integral(T) <= 350, 50)}'


@dataclass(frozen=True)
class Constraint:
    """It holds where `excess` is at most 0. An excess of `scale` costs 1."""

    name: str
    excess: sympy.Expr
    scale: float
    is_limit: bool = False  # a controller's stand-in for one of the plant's limits

    @property
    def bound(self) -> tuple[str, float] | None:
        """The field's name and the level, if it is a plain bound on one field."""
        level, rest = self.excess.as_coeff_Add()
        sign, symbol = rest.as_coeff_Mul()
        return (symbol.name, float(-level / sign)) if symbol.is_Symbol else None

    def label(self, fields: Sequence[Quantity]) -> str:
        """With its inequality, as in "hot: T ≤ 390 K"."""
        level, rest = self.excess.as_coeff_Add()
        sign = -1 if rest.could_extract_minus_sign() else 1
        limited = sign * rest
        field = limited.args[0] if isinstance(limited, point) else limited
        unit = next((entry.unit for entry in fields if entry.symbol == field), "")
        bound = f"{written(limited)} {'≤' if sign > 0 else '≥'} {float(-sign * level):g} {unit}"
        return (bound if "= " in self.name else f"{self.name}: {bound}").strip()


def declared_constraints(given: object) -> dict[str, tuple[sympy.Rel, object]]:
    """Each inequality by name, with its scale or None."""
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ValueError(f"constraints must be a dict by name, such as {EXAMPLE}.")
    found = {}
    for name, entry in given.items():
        inequality, scale = entry if checks.is_list(entry) and len(entry) == 2 else (entry, None)
        if not isinstance(inequality, sympy.Le | sympy.Lt | sympy.Ge | sympy.Gt):
            raise ValueError(f"The constraint {name} must be an inequality, as in {EXAMPLE}.")
        found[name] = inequality, scale
    return found


def constraint(
    name: str, inequality: sympy.Rel, scale: object, fields: Sequence[Quantity]
) -> Constraint:
    """Where one side is a field, or its value at a point, the default scale is its half-range."""
    if scale is None:
        sides = [side.args[0] if isinstance(side, point) else side for side in inequality.args]
        spreads = [field.spread for field in fields if field.symbol in sides]
        if len(spreads) != 1:
            raise ValueError(
                f"The constraint {name} is not on one field, so give its scale, the excess that "
                f'costs 1: {{"{name}": ({written(inequality)}, 1.0)}}.'
            )
        scale = spreads[0]
    size = checks.positive(f"The scale of the constraint {name}", scale)
    return Constraint(name, inequality.lts - inequality.gts, size)


def bounds(
    given: Mapping[str, object], bounded: Mapping[str, tuple[sympy.Expr, float]]
) -> tuple[Constraint, ...]:
    """From the keyword `constraints`. `bounded` has each name's expression and half-range."""
    found = []
    for name, ends in given.items():
        if not checks.is_list(ends) or len(ends) != 2 or all(end is None for end in ends):
            raise ValueError(
                f"The constraint on {name} must be [low, high], with null (None) for at most one "
                f"open end, not {ends!r}."
            )
        if None not in list(ends):
            checks.interval(f"The constraint on {name}", ends)
        expression, scale = bounded[name]
        for end, sign, relation in zip(ends, (-1, 1), (">=", "<="), strict=True):
            if end is not None:
                level = checks.number(f"A bound on {name}", end)
                excess = sign * (expression - level)
                found.append(Constraint(f"{name} {relation} {level:g}", excess, scale))
    return tuple(sorted(found, key=lambda entry: entry.name))


def is_inequality(entry: object) -> bool:
    """With or without a scale."""
    return isinstance(entry[0] if checks.is_list(entry) and len(entry) else entry, sympy.Rel)
