"""Noticing that a solver no longer resolves the state, and telling its failure from a runaway."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from dpsgym._support.arrays import Array, Indices, Vector
from dpsgym.backends.numba.equations import Equations
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.schemes import compile_model
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.grids import ChebyshevGrid, grid_change
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.schemes import default_grid
from dpsgym.model.symbols import Quantity

# The second differences between nodes that count as a ripple and as a kink, as fractions of the
# field's size.
RIPPLE = 0.04
KINK = 0.2
ALTERNATIONS = 5  # the changes of sign among the ripples that make a zigzag
_END_NODES = 4  # the nodes at each end where a kink is allowed

_STEPS_PER_SAMPLE = 4  # of the finer solver, each with 4 times the substeps of a whole sample
_TRIAL_SAMPLES = 3  # the time that the finer solver gets to run away
_HUGE_ERROR = 1e150  # an error that is a runaway even if there is no limit
_WELL_INSIDE = 0.9  # half-ranges from the middle


class SolverError(RuntimeError):
    """The solver has failed where the plant itself may not have."""


class Monitor(Block):
    """What `is_unresolved` needs to know about a solver."""

    equations: Equations
    is_spectral: bool  # if so, ripples spread, and need not be at neighbouring nodes
    ranges: Vector  # the width of each field's declared range
    must_be_smooth: Indices  # for each field, whether a front in it must span several cells


def monitor_of(solver: Solver) -> Monitor:
    """Return the monitor of a solver."""
    plant = solver.plant
    if solver.discretisation.scheme.adapts:
        # Its limiter leaves no ripples to see, so kinks are looked for. A field that is conserved
        # and does not diffuse may have true shocks.
        balances = plant.balances()
        must_be_smooth = [
            terms.diffuses or not balances.is_conservative(field)
            for field, terms in enumerate(plant.terms)
        ]
    else:
        must_be_smooth = [False] * len(plant.fields)
    return Monitor(
        equations=solver.stepper.equations,
        is_spectral=isinstance(solver.grid, ChebyshevGrid),
        ranges=2 * plant.field_spreads[:, 0],
        must_be_smooth=np.array(must_be_smooth),
    )


@inner
def is_unresolved(monitor: Monitor, state: Pointer) -> bool:
    """Return whether a profile zigzags between nodes, or has a kink where it should be smooth."""
    equations = monitor.equations
    nodes = equations.nodes
    for field in range(equations.fields):
        profile = at(state, field * equations.stride)
        to_middle = abs(profile[0] - profile[nodes // 2])
        to_end = abs(profile[0] - profile[nodes - 1])
        size = max(monitor.ranges[field], to_middle, to_end)
        alternations = 0
        last_curvature = 0.0
        for n in range(1, nodes - 1):
            curvature = profile[n - 1] - 2 * profile[n] + profile[n + 1]
            is_ripple = abs(curvature) > RIPPLE * size
            if is_ripple and curvature * last_curvature < 0:
                alternations += 1
            elif not monitor.is_spectral:
                alternations = 0
            if is_ripple:
                if alternations >= ALTERNATIONS:
                    return True
                is_inside = _END_NODES <= n < nodes - _END_NODES
                if monitor.must_be_smooth[field] and is_inside and abs(curvature) > KINK * size:
                    return True
            last_curvature = curvature
    return False


@functools.lru_cache(maxsize=8)
def _finer_model(coarse: Discretisation, refine: int) -> tuple[DiscreteModel, Array]:
    """Return a much finer model, and the matrix that moves profiles onto its grid."""
    finer = replace(
        coarse,
        sample_time=coarse.sample_time / _STEPS_PER_SAMPLE,
        substeps=4 * coarse.substeps,
        varying=(),
    )
    with contextlib.suppress(ValueError):  # its scheme may allow no finer grid
        finer = replace(finer, grid=default_grid(coarse.plant, 2 * refine))
    return compile_model(finer), grid_change(coarse.grid, finer.grid)


def runs_away(
    solver: Solver, profiles: Array, values: Array, setpoints: Array, error_limits: Array
) -> bool:
    """Return whether a much finer solver also runs away from these profiles, within three samples.

    It does if it breaks one of the plant's limits, or if an output's error passes its entry of
    `error_limits`.
    """
    model, to_finer_grid = _finer_model(solver.discretisation, solver.refine)
    simulator = Simulator(model)
    pointwise = Pointwise(solver.plant, model.grid)
    limits = np.minimum(error_limits, _HUGE_ERROR)
    state = profiles @ to_finer_grid
    for _ in range(_TRIAL_SAMPLES * _STEPS_PER_SAMPLE):
        state = simulator.step(state.ravel(), values).reshape(state.shape)
        errors = np.abs(pointwise.outputs(state, values) - setpoints)
        is_within_limits = (errors <= limits).all()  # which NaN is not
        if pointwise.has_run_away(state, values) or not is_within_limits:
            return True
    return False


def rootless_state(solver: Solver, profiles: Array, values: Array) -> Quantity | None:
    """Return the algebraic state whose root is lost in a sample from these profiles, if any is.

    It is lost if the sample ends in no number, and the root starts at or past its range's edge.
    """
    plant = solver.plant
    if not plant.algebraic_count:
        return None
    if np.isfinite(Simulator(solver.model).step(profiles.ravel(), values)).all():
        return None
    roots = solver.pointwise.measurements(profiles, values)[: plant.algebraic_count, 0]
    for state, value in zip(plant.fields[plant.state_count :], roots, strict=False):
        if not abs(value - state.value) <= _WELL_INSIDE * state.spread:
            return state
    return None
