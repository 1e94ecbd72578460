"""Steady states over a box of setpoints, which starts and agents interpolate."""

import contextlib
import functools
import itertools
from typing import NamedTuple

import numpy as np

from dpsgym._support import cache
from dpsgym._support.arrays import Interval
from dpsgym._support.digests import digest
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState
from dpsgym.model import Plant

SIZE = 129


class SteadyTable(NamedTuple):
    """`states` are at evenly spaced setpoints, in C order over `shape`."""

    shape: tuple[int, ...]
    states: list[SteadyState]


@functools.lru_cache(maxsize=64)
def steady_table(
    plant: Plant, ranges: tuple[Interval, ...], central: bool = False, near: tuple[float, ...] = ()
) -> SteadyTable:
    """Spare inputs stay `near` some, or with `central` are chosen by `resting.most_central`."""
    # The name leaves out the parameters, so that a sweep of them does not fill the disk.
    name = f"steady-{digest(repr((plant.structure, ranges, central)))}.table"
    facts = (
        plant.parameters,
        plant.resolution,
        plant.periodic and plant.found,
        central and plant.constraints,
        near,
    )
    return cache.remembered(name, facts, lambda: _solve(plant, ranges, central, near))


def _solve(
    plant: Plant, ranges: tuple[Interval, ...], central: bool, near: tuple[float, ...]
) -> SteadyTable:
    varying = sum(low < high for low, high in ranges)
    points = max(2, round(SIZE ** (1 / max(varying, 1))))
    axes = [np.linspace(low, high, points if low < high else 1) for low, high in ranges]
    solver = SteadySolver(plant)
    if near:
        with contextlib.suppress(NoSteadyState):
            solver.for_inputs(np.array(near))
    solver.for_outputs_or_nearest(np.mean(ranges, axis=1))
    paths = np.reshape([*itertools.product(*axes)], (-1, len(axes[-1]), len(axes)))
    states = [state for path in paths for state in solver.along(path)]
    if central:
        from dpsgym.analysis.resting import most_central  # late, since it loads SciPy

        states = [most_central(solver, state) for state in states]
    return SteadyTable(tuple(map(len, axes)), states)
