"""Checking boundary conditions of any form against the characteristics."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from dpsgym._support.arrays import Array
from dpsgym.model.balances import Balances
from dpsgym.model.boundary import LEFT, RIGHT, side_of, written
from dpsgym.model.symbols import locally, point, running_integral, x

NEGLIGIBLE = 1e-9


class FreeEnd(NamedTuple):
    """A change of the fields at one end that the interior leaves for the conditions to set."""

    side: int
    change: Array  # by field, in half-ranges, at the middle of the ranges
    family: Sequence[int] = ()  # the fields that it is a wave of, if they are several
    speed: float = 0.0
    outgoing: Sequence[float] = ()  # the speeds of their waves that leave there


def _incoming(balances: Balances, family: list[int], side: int) -> Iterator[FreeEnd]:
    """The waves of some fields without diffusion that run into the plant."""
    fields = balances.fields
    ranges = balances.ranges
    inward = (1, -1)[side]
    names = ", ".join(fields[k].name for k in family)
    position = side * ranges.length
    if len(family) == 1:
        speed = balances.advection[family[0]][family[0]]
        signs = ranges.signs(speed, position) - {0}
        if len(signs) > 1:
            raise ValueError(
                f"The speed of {names}, {written(speed)}, changes sign within the declared ranges, "
                "so its inlet would move. Narrow the ranges so that the flow keeps one direction."
            )
        if inward in signs:
            yield FreeEnd(side, np.eye(len(fields))[family[0]])
        return
    spreads = np.array([fields[k].spread for k in family])
    matrix = [[ranges.typical(balances.advection[i][j], position) for j in family] for i in family]
    speeds, waves = np.linalg.eig(np.nan_to_num(matrix) * spreads / spreads[:, None])
    if np.abs(speeds.imag).max() > 1e-6 * np.abs(speeds).max():
        raise ValueError(
            f"The equations of {names} have the complex wave speeds {speeds.round(6).tolist()}, so "
            "they have no stable solution. Check the signs of their slopes."
        )
    comes_in = inward * speeds.real > NEGLIGIBLE * np.abs(speeds).max()
    for wave, speed in zip(waves.real.T[comes_in], speeds.real[comes_in], strict=True):
        change = wave @ np.eye(len(fields))[family]
        yield FreeEnd(side, change, family, speed, speeds.real[~comes_in].tolist())


def free_ends(balances: Balances) -> list[FreeEnd]:
    """One for each wave that comes in, and one at each end of a diffusing field."""
    found = []
    terms = balances.terms
    for row, family in enumerate(balances.families):
        flowing = [k for k in family if not terms[k].diffuses]
        for side in (LEFT, RIGHT):
            if terms[row].diffuses:
                found.append(FreeEnd(side, np.eye(len(terms))[row]))
            elif row == flowing[0]:
                found += _incoming(balances, flowing, side)
    return found


def _may_fold(balances: Balances, end: FreeEnd, equation: sympy.Eq) -> bool:
    """Whether the end's effect on a condition changes sign within the declared ranges."""
    ranges = balances.ranges
    residual = equation.lhs - equation.rhs
    effect = sum(
        ranges.flat(residual).diff(ranges.stand_in(probe)) * field.spread * part
        for probe in residual.atoms(point)
        for field, part in zip(balances.fields, end.change, strict=True)
        if probe.args[0] == field.symbol and side_of(probe, ranges.length) == end.side
    )
    return {-1, 1} <= ranges.signs(sympy.sympify(effect))


def _local_wave(balances: Balances, end: FreeEnd) -> list[sympy.Expr]:
    """The end's change, less what the present state would carry out.

    A factor A - λ takes away the wave of speed λ. That speed is exact in a pair of fields. In more
    it is the typical one, and a second factor takes most of what the first has left.
    """
    fields = balances.fields
    family = end.family
    position = end.side * balances.ranges.length
    there = {f.symbol: point(f.symbol, sympy.Float(position)) for f in fields}
    matrix = sympy.zeros(len(fields))
    for i, j in itertools.product(family, repeat=2):
        matrix[i, j] = locally(balances.advection[i][j], there | {x: position})
    wave = sympy.Matrix([field.spread for field in fields] * end.change)
    speeds = [(typical, typical) for typical in 2 * [*end.outgoing]]
    if len(family) == 2 and end.outgoing:
        (a, b), (c, d) = matrix.extract(family, family).tolist()
        gap = (-1, 1)[end.side] * sympy.sqrt((a - d) ** 2 + 4 * b * c)
        speeds = [((a + d + gap) / 2, end.outgoing[0])]
    for speed, typical in speeds if not matrix.has(running_integral) else ():
        wave = (matrix * wave - speed * wave) / (end.speed - typical)
    return [*wave]


def turning_waves(balances: Balances, equations: Sequence[sympy.Eq]) -> list[sympy.Expr]:
    """Each free end's change of each field, as formulas of the state at that end.

    There are none if the constant changes can meet the conditions all over the ranges.
    """
    ends = free_ends(balances)
    if not any(_may_fold(balances, end, e) for end in ends if end.outgoing for e in equations):
        return []
    return [part for end in ends for part in _local_wave(balances, end)]


def _effects(balances: Balances, equation: sympy.Eq, ends: Sequence[FreeEnd]) -> Array:
    """Of each free end on one condition, scaled so that the largest is 1."""
    ranges = balances.ranges
    effects = np.zeros(len(ends))
    residual = equation.lhs - equation.rhs
    flat = ranges.flat(residual)
    for probe in residual.atoms(point):
        side = side_of(probe, ranges.length)
        for row, field in enumerate(balances.fields):
            is_slope = probe.args[0] == field.derivative(1)
            if is_slope and not balances.terms[row].diffuses:
                raise ValueError(
                    f"The boundary condition {written(equation)} holds a slope of {field.name}, "
                    "which does not diffuse. Give its value at the inlet."
                )
            if side is not None and (is_slope or probe.args[0] == field.symbol):
                # Away from the middle, where a product or a switch could have no slope by chance.
                slope = flat.diff(ranges.stand_in(probe))
                weight = np.nansum([ranges.typical(slope, 0.0, f) for f in (0.13, 0.61, 0.97)])
                weight *= field.spread * ((-137, 137)[side] / ranges.length if is_slope else 1)
                effects += [weight * end.change[row] * (end.side == side) for end in ends]
    return effects / (np.abs(effects).max(initial=0.0) or 1.0)


def _first_dependent(rows: Array) -> int | None:
    ranks = (
        np.linalg.matrix_rank(rows[: k + 1], NEGLIGIBLE) if rows.size else 0
        for k in range(len(rows))
    )
    return next((k for k, rank in enumerate(ranks) if rank <= k), None)


def check_conditions(balances: Balances, equations: Sequence[sympy.Eq]) -> None:
    """The conditions must set every free end, and nothing else."""
    ends = free_ends(balances)
    length = balances.ranges.length
    effects = np.reshape(
        [_effects(balances, e, ends) for e in equations], (len(equations), len(ends))
    )
    owners = [
        [
            f.name
            for f, part in zip(balances.fields, end.change, strict=True)
            if abs(part) > NEGLIGIBLE
        ]
        for end in ends
    ]
    places = [
        f"{' or '.join(names)} at x = {end.side * length:g}"
        for names, end in zip(owners, ends, strict=True)
    ]
    if (surplus := _first_dependent(effects)) is not None:
        raise ValueError(
            f"The boundary condition {written(equations[surplus])} is surplus, or at the wrong "
            "end. A plant takes one for each flow or wave that comes in, and one at each end of a "
            f"diffusing field. This one takes: {', '.join(places) or 'none'}."
        )
    if (missing := _first_dependent(effects.T)) is not None:
        raise ValueError(
            f"A boundary condition is missing for {places[missing]}. Add one, such as "
            f"Eq({owners[missing][0]}.at({ends[missing].side * length:g}), 0)."
        )
