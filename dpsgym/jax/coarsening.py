"""Cheaper copies of a discretisation, and finding the cheapest that acts like the plant."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dpsgym._support.arrays import Array
from dpsgym.backends.jax.spectral import stays_near
from dpsgym.backends.jax.stepper import Envelope
from dpsgym.backends.jax.volumes import plan
from dpsgym.backends.numba.episodes.batch import Batch
from dpsgym.backends.numba.schemes import simulator_of
from dpsgym.discretise.characteristics import CHARACTERISTICS
from dpsgym.discretise.flows import speeds_at_bounds
from dpsgym.discretise.grids import grid_change, reading_matrix
from dpsgym.discretise.scheme import Discretisation
from dpsgym.discretise.spectral import SPECTRAL
from dpsgym.discretise.volumes import VOLUMES, cell_grid
from dpsgym.envs.excursions import Excursions
from dpsgym.tasks import Problem

LEAST_INTERVALS = 5
SIZES = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384  # of substeps and of nodes
OVERHEAD = 8  # nodes that a substep costs as much as, with none
# A copy's readings may be off by this many half-ranges, plus this fraction of how far they move.
ABSOLUTE = 0.007
RELATIVE = 0.015
MOST_WORK, ROUGHLY = 1500, 20.0  # the second is in those allowances


def coarsened(fine: Discretisation, intervals: int, substeps: int) -> Discretisation:
    if (intervals, substeps) == (fine.grid.intervals, fine.substeps):
        return fine
    grid = fine.scheme.grid(fine.plant, max(intervals, LEAST_INTERVALS), 1)
    return replace(fine, grid=grid, substeps=max(substeps, 1), varying=(), is_smooth=True)


def _has_whole_courant_numbers(fine: Discretisation) -> bool:
    courant = speeds_at_bounds(fine.plant) * fine.step / fine.constants.spacing
    return bool(np.allclose(courant, courant[:1, :, :1].round()))


def _candidates(fine: Discretisation, envelope: Envelope) -> Iterator[Discretisation]:
    """The cheapest first."""
    intervals = fine.grid.intervals
    substeps = fine.substeps
    counts = [count for count in SIZES if count < substeps] + [substeps]
    grids = [nodes - 1 for nodes in SIZES if 8 <= nodes <= intervals] + [intervals]
    pairs = {*itertools.product(grids, counts)}
    if fine.scheme is CHARACTERISTICS and _has_whole_courant_numbers(fine):
        # Any others would damp the short waves, which a policy would then learn to excite.
        whole = [count for count in range(1, substeps + 1) if intervals * count % substeps == 0]
        pairs = {(intervals * count // substeps, count) for count in whole}
    if fine.scheme is SPECTRAL and not stays_near(fine, envelope):
        # It would need new exponentials at every sample.
        fine = replace(fine, scheme=VOLUMES, grid=cell_grid(fine.plant, 127))
        pairs = {(nodes - 1, count) for nodes in SIZES if 8 <= nodes < 128 for count in (1, 2)}
    for pair in sorted(pairs, key=lambda pair: ((pair[0] + OVERHEAD) * pair[1], pair)):
        yield coarsened(fine, *pair)


def _replayed(
    problem: Problem, fine: Discretisation, copy: Discretisation, seen: Excursions
) -> Array:
    """The outputs, point sensors and excesses, in half-ranges, as a copy goes through episodes."""
    plant = problem.plant
    sensors = problem.sensors
    simulator = simulator_of(copy)
    to_copy = grid_change(fine.grid, copy.grid)
    points = reading_matrix(sensors.points, len(plant.fields), copy.grid)
    scales = np.array(sensors.scales)
    parts = simulator.model.parts
    rows = []
    states = seen.profiles[0] @ to_copy
    each = np.zeros(seen.profiles.shape[1], int)
    for profiles, values, is_first in zip(*(part[1:] for part in seen[1:]), strict=True):
        finals, readings = simulator.step_all(states.reshape(len(states), -1), values, each)
        states = finals.reshape(states.shape)
        row = [
            parts.outputs(readings[:, -1]) / scales[sensors.parts.setpoints],
            np.einsum("cfn,sfn->cs", states, points) / scales[sensors.parts.points],
            parts.excesses(readings[:, -1]).max(axis=-1),
        ]
        rows.append(np.hstack(row)[~is_first])
        states[is_first] = profiles[is_first] @ to_copy
    return np.vstack(rows)


def _work(copy: Discretisation, envelope: Envelope) -> float:
    """Evaluations of the rates in a sample, times the nodes."""
    evaluations = 4 if copy.scheme is SPECTRAL else 2
    if copy.scheme is VOLUMES:
        steps, method = plan(copy, envelope)
        evaluations = steps * len(method)
    return evaluations * copy.substeps * (copy.grid.intervals + OVERHEAD)


def cheapest_copy(
    batch: Batch, seen: Excursions, envelope: Envelope
) -> tuple[Discretisation, float]:
    """That follows the plant through these episodes, and its error as a fraction of that allowed.

    Past `MOST_WORK` it settles for the best so far, if that is roughly right.
    """
    problem = batch.setup.problem
    fine = batch.solver.discretisation
    true = _replayed(problem, fine, fine, seen)
    allowed = ABSOLUTE + RELATIVE * true.std(axis=0)
    best = fine
    least = ROUGHLY
    for copy in _candidates(fine, envelope):
        if best is not fine and _work(copy, envelope.moved(fine.grid, copy.grid)) > MOST_WORK:
            continue
        with np.errstate(all="ignore"):
            misses = _replayed(problem, fine, copy, seen) - true
            error = float((np.sqrt(np.mean(misses**2, axis=0)) / allowed).max())
        if error < least:
            best = copy
            least = error
        if error <= 1:
            break
    return best, 0.0 if best is fine else least
