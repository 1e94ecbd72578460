"""Steady states over a box of setpoints, which starts and agents interpolate."""

import contextlib
import functools
import itertools
from typing import NamedTuple

import numpy as np

from dpsgym._support import cache, status
from dpsgym._support.arrays import Array, Interval
from dpsgym._support.digests import digest
from dpsgym.analysis.steady import NoSteadyState, SteadySolver, SteadyState, is_within_bounds
from dpsgym.model import Plant, ddx

SIZE = 129  # a table has about so many steady states, however many setpoints vary


class SteadyTable(NamedTuple):
    """Steady states at evenly spaced setpoints.

    Attributes:
        shape: the number of setpoints for each output.
        states: the steady states, in C order over `shape`.
    """

    shape: tuple[int, ...]
    states: list[SteadyState]


@functools.lru_cache(maxsize=64)
def steady_table(
    plant: Plant, ranges: tuple[Interval, ...], central: bool = False, near: tuple[float, ...] = ()
) -> SteadyTable:
    """Return the steady states over the `ranges` of the setpoints. The table is kept on disk.

    Args:
        ranges: the lowest and the highest setpoint of each output.
        central: whether spare inputs are chosen by `resting.most_central`.
        near: the inputs that the search starts from, and that spare inputs therefore stay near.
    """
    # The name leaves out the parameters, so that a sweep of them does not fill the disk.
    name = f"steady-{digest(repr((plant.structure, ranges, central)))}.table"
    solver_resolution = plant.found if plant.periodic else None  # only then is its grid used
    constraints = plant.constraints if central else None
    facts = (plant.parameters, plant.resolution, solver_resolution, constraints, near)
    return cache.remembered(name, facts, lambda: _solve_table(plant, ranges, central, near))


def reachable_outputs(plant: Plant, states: list[SteadyState]) -> Array:
    """Return outputs that the inputs can hold, for each state, with the shape (states, outputs).

    A state whose inputs pass their bounds is solved again with the inputs at those bounds. Where a
    flux can form shocks, a state outside the fields' ranges is solved again too, since it may be a
    standing shock that no input leads to. If such a solve fails, the state with the nearest inputs
    within the bounds serves.
    """
    allowed = [state for state in states if is_within_bounds(plant, state)]
    solver = SteadySolver(plant)

    @functools.cache
    def state_under(*inputs: float) -> SteadyState:
        try:
            return solver.for_inputs(np.array(inputs))
        except NoSteadyState:
            if not allowed:
                raise
        gaps = [(state.inputs - inputs) / plant.input_spreads for state in allowed]
        return allowed[int(np.linalg.norm(gaps, axis=1).argmin())]

    middles = np.array([[field.value] for field in plant.fields])
    can_shock = any(rate.has(ddx) for rate in plant.rates)
    outputs = []
    for state in states:
        is_within_ranges = (np.abs(state.profiles - middles) <= plant.field_spreads).all()
        if is_within_bounds(plant, state) and (is_within_ranges or not can_shock):
            outputs.append(state.outputs)
        else:
            outputs.append(state_under(*np.clip(state.inputs, *plant.bounds)).outputs)
    return np.array(outputs)


def _setpoint_axes(ranges: tuple[Interval, ...]) -> list[Array]:
    """Return each output's setpoints. An output whose range has no width gets one."""
    varying_count = sum(low < high for low, high in ranges)
    points = max(2, round(SIZE ** (1 / max(varying_count, 1))))
    return [np.linspace(low, high, points if low < high else 1) for low, high in ranges]


@status.waiting_for("finding the steady states")
def _solve_table(
    plant: Plant, ranges: tuple[Interval, ...], central: bool, near: tuple[float, ...]
) -> SteadyTable:
    # These first solves only bring the solver to a good start, in the middle of the box.
    solver = SteadySolver(plant)
    if near:
        with contextlib.suppress(NoSteadyState):
            solver.for_inputs(np.array(near))
    solver.for_outputs_or_nearest(np.mean(ranges, axis=1))

    axes = _setpoint_axes(ranges)
    shape = tuple(len(axis) for axis in axes)
    # Each path runs along the last output's axis.
    paths = np.reshape(list(itertools.product(*axes)), (-1, shape[-1], len(axes)))
    states = [state for path in paths for state in solver.along(path)]
    if central:
        from dpsgym.analysis.resting import most_central  # late, since it loads SciPy

        states = [most_central(solver, state) for state in states]
    return SteadyTable(shape, states)
