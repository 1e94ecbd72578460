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

# Second differences between nodes, as fractions of a field's range.
RIPPLE = 0.04
KINK = 0.2
RIPPLES = 5  # that alternate in a row, before they count


class SolverError(RuntimeError):
    """The solver has failed where the plant itself may not have."""


class Monitor(Block):
    equations: Equations
    is_spectral: bool  # then ripples spread, and need not be in a row
    ranges: Vector
    smooth: Indices  # flags the fields in which a front must span several cells


def monitor_of(solver: Solver) -> Monitor:
    plant = solver.plant
    smooth = [False] * len(solver.plant.fields)
    if solver.discretisation.scheme.adapts:  # whose limiter leaves no ripples to see
        balances = plant.balances()
        smooth = [t.diffuses or not balances.is_conservative(k) for k, t in enumerate(plant.terms)]
    return Monitor(
        solver.stepper.equations,
        isinstance(solver.grid, ChebyshevGrid),
        2 * plant.field_spreads[:, 0],
        np.array(smooth),
    )


@inner
def is_unresolved(monitor: Monitor, state: Pointer) -> bool:
    """Whether a profile zigzags from node to node, or has a kink where it should be smooth."""
    eq = monitor.equations
    for field in range(eq.fields):
        q = at(state, field * eq.stride)
        run = 0
        last = 0.0
        size = max(monitor.ranges[field], abs(q[0] - q[eq.nodes // 2]), abs(q[0] - q[eq.nodes - 1]))
        for n in range(1, eq.nodes - 1):
            curvature = q[n - 1] - 2 * q[n] + q[n + 1]
            if abs(curvature) > RIPPLE * size:
                run = run + 1 if curvature * last < 0 else run * monitor.is_spectral
                is_inside = 3 < n < eq.nodes - 4
                if run >= RIPPLES or (
                    monitor.smooth[field] and is_inside and abs(curvature) > KINK * size
                ):
                    return True
            elif not monitor.is_spectral:
                run = 0
            last = curvature
    return False


@functools.lru_cache(maxsize=8)
def _finer(coarse: Discretisation, refine: int) -> tuple[DiscreteModel, Array]:
    finer = replace(
        coarse, sample_time=coarse.sample_time / 4, substeps=4 * coarse.substeps, varying=()
    )
    with contextlib.suppress(ValueError):  # its scheme may allow no finer grid
        finer = replace(finer, grid=default_grid(coarse.plant, 2 * refine))
    return compile_model(finer), grid_change(coarse.grid, finer.grid)


def runs_away(
    solver: Solver, profiles: Array, values: Array, setpoints: Array, limit: Array
) -> bool:
    """Whether a much finer solver also breaks a limit, or a `limit` on the error, within three
    samples from these profiles."""
    model, change = _finer(solver.discretisation, solver.refine)
    simulator = Simulator(model)
    pointwise = Pointwise(solver.plant, model.grid)
    state = profiles @ change
    for _ in range(12):
        state = simulator.step(state.ravel(), values).reshape(state.shape)
        errors = np.abs(pointwise.outputs(state, values) - setpoints)
        if pointwise.has_run_away(state, values) or not (errors <= np.minimum(limit, 1e150)).all():
            return True
    return False
