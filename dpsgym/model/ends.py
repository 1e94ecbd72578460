"""Checking boundary conditions of any form against the characteristics.

The equations leave one degree of freedom for each wave that enters the plant, and one at each end
of a diffusing field. These are the free ends, and the boundary conditions must set exactly them.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.model.balances import Balances
from dpsgym.model.boundary import LEFT, RIGHT, inward_sign, side_of, written
from dpsgym.model.sampling import Ranges
from dpsgym.model.symbols import locally, point, running_integral, x

# A speed, a part of a wave or a singular value under this, relative to the largest, counts as 0.
NEGLIGIBLE = 1e-9
# An imaginary part under this fraction of the largest wave speed is put down to rounding.
_IMAGINARY_TOLERANCE = 1e-6
# Sensitivities are summed over these fractions of the ranges. They avoid the middle, where the
# derivative of a product or of a switch could be 0 by chance.
_SAMPLED_FRACTIONS = (0.13, 0.61, 0.97)
# A change of a field at an end is taken to fade over length / 137, as it does over one cell. The
# number is unusual so that a condition's terms in q and q_x do not cancel by chance.
_CELLS = 137


class FreeEnd(NamedTuple):
    """A change of the fields at one end, whose size the boundary conditions have to set.

    Attributes:
        change: the change in half-ranges, at the middle of the ranges, with the shape (fields,).
        family: the rows of the coupled fields that it is a wave of. A lone field has none.
        speed: the speed of that wave.
        outgoing: the speeds of the family's other waves, which do not enter at this side.
    """

    side: int
    change: Array
    family: Sequence[int] = ()
    speed: float = 0.0
    outgoing: Sequence[float] = ()


def free_ends(balances: Balances) -> list[FreeEnd]:
    """Return a free end for each incoming wave, and one at each end of a diffusing field."""
    terms = balances.terms
    ends = []
    for row, family in enumerate(balances.families):
        flowing = [k for k in family if not terms[k].diffuses]
        for side in (LEFT, RIGHT):
            if terms[row].diffuses:
                ends.append(_lone_end(balances, row, side))
            elif flowing == [row]:
                if _flows_in(balances, row, side):
                    ends.append(_lone_end(balances, row, side))
            elif row == flowing[0]:  # a family's waves are listed once, under its first field
                ends += _incoming_waves(balances, flowing, side)
    return ends


def _lone_end(balances: Balances, row: int, side: int) -> FreeEnd:
    """Return the free end at which only this field changes."""
    return FreeEnd(side, np.eye(len(balances.fields))[row])


def _flows_in(balances: Balances, row: int, side: int) -> bool:
    """Return whether a lone field without diffusion has its inlet at that side."""
    name = balances.fields[row].name
    speed = balances.advection[row][row]
    signs = balances.ranges.signs(speed, side * balances.ranges.length) - {0}
    if len(signs) > 1:
        raise ValueError(
            f"The speed of {name}, {written(speed)}, changes sign within the declared ranges, "
            "so its inlet would move. Narrow the ranges so that the flow keeps one direction."
        )
    return inward_sign(side) in signs


def _incoming_waves(balances: Balances, family: list[int], side: int) -> list[FreeEnd]:
    """Return the waves of coupled fields without diffusion that enter the plant at that side.

    The waves are the eigenvectors of the advection matrix, and their speeds are its eigenvalues.
    """
    fields = balances.fields
    ranges = balances.ranges
    position = side * ranges.length
    spreads = np.array([fields[k].spread for k in family])
    matrix = [[ranges.typical(balances.advection[i][j], position) for j in family] for i in family]
    in_half_ranges = np.nan_to_num(matrix) * spreads / spreads[:, None]
    speeds, waves = np.linalg.eig(in_half_ranges)
    fastest = np.abs(speeds).max()
    if np.abs(speeds.imag).max() > _IMAGINARY_TOLERANCE * fastest:
        names = ", ".join(fields[k].name for k in family)
        raise ValueError(
            f"The equations of {names} have the complex wave speeds {speeds.round(6).tolist()}, so "
            "they have no stable solution. Check the signs of their slopes."
        )
    comes_in = inward_sign(side) * speeds.real > NEGLIGIBLE * fastest
    outgoing = speeds.real[~comes_in].tolist()
    to_all_fields = np.eye(len(fields))[family]
    return [
        FreeEnd(side, wave @ to_all_fields, family, speed, outgoing)
        for wave, speed in zip(waves.real.T[comes_in], speeds.real[comes_in], strict=True)
    ]


def turning_waves(balances: Balances, equations: Sequence[sympy.Eq]) -> list[sympy.Expr]:
    """Return the free ends' changes as formulas of the state, by free end and then by field.

    The list is empty if the constant `FreeEnd.change` can meet the conditions all over the ranges.
    """
    ends = free_ends(balances)
    pairs = itertools.product([end for end in ends if end.outgoing], equations)
    if not any(_effect_changes_sign(balances, end, equation) for end, equation in pairs):
        return []
    return [part for end in ends for part in _state_dependent_wave(balances, end)]


def _effect_changes_sign(balances: Balances, end: FreeEnd, equation: sympy.Eq) -> bool:
    """Return whether the end's effect on a condition changes sign within the declared ranges."""
    ranges = balances.ranges
    residual = equation.lhs - equation.rhs
    effect = sympy.Integer(0)
    for probe in residual.atoms(point):
        if side_of(probe, ranges.length) != end.side:
            continue
        for field, part in zip(balances.fields, end.change, strict=True):
            if probe.args[0] == field.symbol:
                sensitivity = ranges.flat(residual).diff(ranges.stand_in(probe))
                effect += sensitivity * field.spread * part
    return {-1, 1} <= ranges.signs(effect)


def _state_dependent_wave(balances: Balances, end: FreeEnd) -> list[sympy.Expr]:
    """Return the end's change of each field, less the waves that leave at the present state.

    Multiplying by A - λ removes the wave of speed λ. For a pair of fields λ is exact. For more
    fields it is the typical speed, and a second factor removes most of what the first has left.
    Each factor is scaled so that it keeps the size of the incoming wave at the typical state.
    """
    matrix = _advection_at(balances, end)
    spreads = np.array([field.spread for field in balances.fields])
    wave = sympy.Matrix(spreads * end.change)
    if matrix.has(running_integral):
        return list(wave)
    if len(end.family) == 2 and end.outgoing:
        typical_speeds = [end.outgoing[0]]
        speeds = [_outgoing_speed(matrix.extract(end.family, end.family), end.side)]
    else:
        typical_speeds = [*end.outgoing, *end.outgoing]
        speeds = typical_speeds
    for speed, typical_speed in zip(speeds, typical_speeds, strict=True):
        wave = (matrix * wave - speed * wave) / (end.speed - typical_speed)
    return list(wave)


def _advection_at(balances: Balances, end: FreeEnd) -> sympy.Matrix:
    """Return A in the fields' values at the end, with zeros outside the end's family."""
    position = end.side * balances.ranges.length
    at_end = {field.symbol: point(field.symbol, sympy.Float(position)) for field in balances.fields}
    matrix = sympy.zeros(len(balances.fields))
    for i, j in itertools.product(end.family, repeat=2):
        matrix[i, j] = locally(balances.advection[i][j], at_end | {x: position})
    return matrix


def _outgoing_speed(matrix: sympy.Matrix, side: int) -> sympy.Expr:
    """Return the smaller eigenvalue of a 2 × 2 matrix at x = 0, and the larger at the far end."""
    (a, b), (c, d) = matrix.tolist()
    outward = -inward_sign(side)
    gap = outward * sympy.sqrt((a - d) ** 2 + 4 * b * c)
    return (a + d + gap) / 2


def check_conditions(balances: Balances, equations: Sequence[sympy.Eq]) -> None:
    """Raise a ValueError unless the conditions set every free end, and nothing else.

    They do if the Jacobian of the conditions by the free ends is square and has full rank.
    """
    ends = free_ends(balances)
    rows = [_jacobian_row(balances, equation, ends) for equation in equations]
    jacobian = np.reshape(rows, (len(equations), len(ends)))
    names = [_changed_fields(balances, end) for end in ends]
    own_lengths = {field.name: field.length or balances.ranges.length for field in balances.fields}
    positions = [end.side * own_lengths[names[k][0]] for k, end in enumerate(ends)]
    places = [f"{' or '.join(names[k])} at x = {positions[k]:g}" for k in range(len(ends))]

    surplus = _first_dependent_row(jacobian)
    if surplus is not None:
        raise ValueError(
            f"The boundary condition {written(equations[surplus])} is surplus, or at the wrong "
            "end. A plant takes one for each flow or wave that comes in, and one at each end of a "
            f"diffusing field. This one takes: {', '.join(places) or 'none'}."
        )
    missing = _first_dependent_row(jacobian.T)
    if missing is not None:
        raise ValueError(
            f"A boundary condition is missing for {places[missing]}. Add one, such as "
            f"Eq({names[missing][0]}.at({positions[missing]:g}), 0)."
        )


def _changed_fields(balances: Balances, end: FreeEnd) -> list[str]:
    """Return the names of the fields that take part in the end's change."""
    parts = zip(balances.fields, end.change, strict=True)
    return [field.name for field, part in parts if abs(part) > NEGLIGIBLE]


def _jacobian_row(balances: Balances, equation: sympy.Eq, ends: Sequence[FreeEnd]) -> Array:
    """Return each free end's effect on one condition, scaled so that the largest size is 1."""
    ranges = balances.ranges
    effects = np.zeros(len(ends))
    residual = equation.lhs - equation.rhs
    flat_residual = ranges.flat(residual)
    for probe in residual.atoms(point):
        side = side_of(probe, ranges.length)
        for row, field in enumerate(balances.fields):
            is_value = probe.args[0] == field.symbol
            is_gradient = probe.args[0] == field.derivative(1)
            if is_gradient and not balances.terms[row].diffuses:
                raise ValueError(
                    f"The boundary condition {written(equation)} holds a slope of {field.name}, "
                    "which does not diffuse. Give its value at the inlet."
                )
            if side is None or not (is_value or is_gradient):
                continue
            # How much the point value changes when the field's end rises by a half-range.
            probe_change = field.spread
            if is_gradient:
                probe_change *= -inward_sign(side) * _CELLS / ranges.length
            weight = _sensitivity(ranges, flat_residual, probe) * probe_change
            for column, end in enumerate(ends):
                if end.side == side:
                    effects[column] += weight * end.change[row]
    largest = np.abs(effects).max(initial=0.0)
    return effects / largest if largest else effects


def _sensitivity(ranges: Ranges, flat_residual: sympy.Expr, probe: point) -> float:
    """Return the derivative of a condition by a point value, summed over a few states."""
    derivative = flat_residual.diff(ranges.stand_in(probe))
    return np.nansum([ranges.typical(derivative, 0.0, fraction) for fraction in _SAMPLED_FRACTIONS])


def _first_dependent_row(matrix: Array) -> int | None:
    """Return the index of the first row that is a combination of the rows above it, if any is."""
    for k in range(len(matrix)):
        if matrix.size == 0 or np.linalg.matrix_rank(matrix[: k + 1], NEGLIGIBLE) <= k:
            return k
    return None
