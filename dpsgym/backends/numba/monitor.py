"""Noticing that a solver no longer resolves the state, and telling its failure from a runaway."""

import functools

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.equations import Equations
from dpsgym.backends.numba.native.blocks import Block, Indices, Vector
from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.pointers import Pointer, at
from dpsgym.backends.numba.schemes import discretise
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.grids import CellGrid, Grid, grid_change
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.resolution import MAX_SPECTRAL_INTERVALS, default_grid
from dpsgym.model import Plant

# Second differences between nodes, as fractions of a field's range.
RIPPLE, KINK = 0.04, 0.2
RIPPLES = 5  # that alternate in a row, before they count


class SolverError(RuntimeError):
    """The solver has failed where the plant itself may not have."""


class Monitor(Block):
    equations: Equations
    is_spectral: bool  # then ripples spread, and need not be in a row
    ranges: Vector
    smooth: Indices  # flags the fields in which a front must span several cells


def monitor_of(solver: Solver) -> Monitor:
    plant, smooth = solver.plant, [False] * len(solver.plant.fields)
    if isinstance(solver.grid, CellGrid):  # whose limiter leaves no ripples to see
        balances = plant.balances()
        smooth = [t.diffuses or not balances.is_conservative(k) for k, t in enumerate(plant.terms)]
    return Monitor(
        solver.stepper.equations,
        solver.grid.spectral,
        2 * plant.field_spreads[:, 0],
        np.array(smooth),
    )


@inner
def is_unresolved(monitor: Monitor, state: Pointer) -> bool:
    """Whether a profile zigzags from node to node, or has a kink where it should be smooth."""
    eq = monitor.equations
    for field in range(eq.fields):
        q, run, last = at(state, field * eq.stride), 0, 0.0
        size = max(monitor.ranges[field], abs(q[0] - q[eq.nodes // 2]), abs(q[0] - q[eq.nodes - 1]))
        for n in range(1, eq.nodes - 1):
            bend = q[n - 1] - 2 * q[n] + q[n + 1]
            if abs(bend) > RIPPLE * size:
                run = run + 1 if bend * last < 0 else run * monitor.is_spectral
                is_inside = 3 < n < eq.nodes - 4
                if run >= RIPPLES or (
                    monitor.smooth[field] and is_inside and abs(bend) > KINK * size
                ):
                    return True
            elif not monitor.is_spectral:
                run = 0
            last = bend
    return False


@functools.lru_cache(maxsize=8)
def _finer(
    plant: Plant, grid: Grid, refine: int, time: float, substeps: int
) -> tuple[DiscreteModel, Array]:
    is_largest = grid.spectral and 2 * grid.intervals > MAX_SPECTRAL_INTERVALS
    finer = grid if is_largest else default_grid(plant, 2 * refine)
    return discretise(plant, finer, time / 4, 4 * substeps), grid_change(grid, finer)


def runs_away(
    solver: Solver, profiles: Array, values: Array, setpoints: Array, limit: float
) -> bool:
    """Whether a much finer solver also breaks a limit, or a `limit` on the error, within three
    samples from these profiles."""
    model, change = _finer(
        solver.plant, solver.grid, solver.refine, solver.sample_time, solver.model.substeps
    )
    simulator, pointwise, state = (
        Simulator(model),
        Pointwise(solver.plant, model.grid),
        profiles @ change,
    )
    for _ in range(12):
        state = simulator.step(state.ravel(), values).reshape(state.shape)
        errors = np.abs(pointwise.outputs(state, values) - setpoints)
        if pointwise.has_run_away(state, values) or not (errors <= min(limit, 1e150)).all():
            return True
    return False
