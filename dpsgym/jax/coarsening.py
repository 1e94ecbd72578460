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

LEAST_INTERVALS = 5  # of any coarse copy

# The search tries these counts of substeps and of nodes.
SIZES = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384
LEAST_NODES = 8
# Where finite volumes stand in for a spectral scheme, they have fewer cells than this.
STAND_IN_CELLS = 128
# The fixed cost of a substep is about that of this many nodes.
OVERHEAD_NODES = 8

# A copy's signals may be off by this many half-ranges, plus this fraction of their deviation.
ABSOLUTE_TOLERANCE = 0.0035
RELATIVE_TOLERANCE = 0.0075
# A copy whose error is under this many times the tolerance is roughly right.
ROUGH_ERROR = 40.0
# Once a copy is roughly right, the search tries none whose `_work` is more than this.
MOST_WORK = 1500


def coarsened(fine: Discretisation, intervals: int, substeps: int) -> Discretisation:
    """Return a copy of a discretisation with other counts of intervals and substeps."""
    if (intervals, substeps) == (fine.grid.intervals, fine.substeps):
        return fine
    grid = fine.scheme.grid(fine.plant, max(intervals, LEAST_INTERVALS), 1)
    return replace(fine, grid=grid, substeps=max(substeps, 1), varying=(), is_smooth=True)


def cheapest_copy(
    batch: Batch, episodes: Excursions, envelope: Envelope, strictness: float = 1.0
) -> tuple[Discretisation, float]:
    """Return the cheapest discretisation that follows the plant through some episodes.

    Past `MOST_WORK` the search settles for the best copy so far, if that is roughly right.

    Args:
        strictness: divides the tolerance.

    Returns:
        The copy, and the RMS error of its worst signal as a fraction of the tolerance. If no copy
        serves, they are the batch's own discretisation and 0.
    """
    problem = batch.setup.problem
    fine = batch.solver.discretisation
    true_signals = _replay(problem, fine, fine, episodes)
    tolerances = (ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * true_signals.std(axis=0)) / strictness
    best = fine
    least_error = ROUGH_ERROR * strictness
    for copy in _candidates(fine, envelope):
        if best is not fine and _work(copy, envelope.moved(fine.grid, copy.grid)) > MOST_WORK:
            continue
        with np.errstate(all="ignore"):  # A copy that is too coarse may be unstable.
            misses = _replay(problem, fine, copy, episodes) - true_signals
            rms_misses = np.sqrt(np.mean(misses**2, axis=0))
            error = float((rms_misses / tolerances).max())
        if error < least_error:
            best = copy
            least_error = error
        if error <= 1:
            break
    if best is fine:
        return fine, 0.0
    return best, least_error


def _candidates(fine: Discretisation, envelope: Envelope) -> Iterator[Discretisation]:
    """Yield the copies that are worth trying, the cheapest first."""
    intervals = fine.grid.intervals
    substeps = fine.substeps
    # Each size is a pair of a copy's intervals and its substeps.
    if fine.scheme is CHARACTERISTICS and _has_whole_courant_numbers(fine):
        # The Courant numbers are kept. Any others would damp the short waves, which a policy would
        # then learn to excite.
        counts = [count for count in range(1, substeps + 1) if intervals * count % substeps == 0]
        sizes = {(intervals * count // substeps, count) for count in counts}
    elif fine.scheme is SPECTRAL and not stays_near(fine, envelope):
        # The spectral scheme would need new exponentials at every sample, so volumes stand in.
        fine = replace(fine, scheme=VOLUMES, grid=cell_grid(fine.plant, STAND_IN_CELLS - 1))
        grids = [nodes - 1 for nodes in SIZES if LEAST_NODES <= nodes < STAND_IN_CELLS]
        sizes = set(itertools.product(grids, (1, 2)))
    else:
        grids = [nodes - 1 for nodes in SIZES if LEAST_NODES <= nodes <= intervals]
        counts = [count for count in SIZES if count < substeps]
        sizes = set(itertools.product([*grids, intervals], [*counts, substeps]))
    for size in sorted(sizes, key=lambda size: (_node_steps(*size), size)):
        yield coarsened(fine, *size)


def _has_whole_courant_numbers(fine: Discretisation) -> bool:
    """Return whether each field moves a fixed whole number of intervals in a substep."""
    courant = speeds_at_bounds(fine.plant) * fine.step / fine.constants.spacing
    return bool(np.allclose(courant, courant[:1, :, :1].round()))


def _node_steps(intervals: int, substeps: int) -> int:
    """Return the cost of a sample with one evaluation of the rates in each substep."""
    return (intervals + OVERHEAD_NODES) * substeps


def _work(copy: Discretisation, envelope: Envelope) -> float:
    """Return the cost of a sample: its evaluations of the rates, times the nodes."""
    if copy.scheme is VOLUMES:
        steps, method = plan(copy, envelope)
        evaluations = steps * len(method)  # A method has a row for each of its stages.
    elif copy.scheme is SPECTRAL:
        evaluations = 4
    else:
        evaluations = 2
    return evaluations * _node_steps(copy.grid.intervals, copy.substeps)


def _replay(
    problem: Problem, fine: Discretisation, copy: Discretisation, episodes: Excursions
) -> Array:
    """Run a copy under the inputs and parameters of some episodes, from their starts on `fine`.

    Returns:
        A row for each step of each episode. The columns are the signals: the outputs and the point
        sensors in half-ranges, and the constraints' excesses in their scales.
    """
    sensors = problem.sensors
    simulator = simulator_of(copy)
    parts = simulator.model.parts
    to_copy = grid_change(fine.grid, copy.grid)
    to_points = reading_matrix(sensors.points, len(problem.plant.fields), copy.grid)
    scales = np.array(sensors.scales)

    states = episodes.profiles[0] @ to_copy  # with the shape (episodes, fields, nodes)
    variants = np.zeros(len(states), int)  # All the episodes share one working memory.
    rows = []
    for step in range(1, len(episodes.profiles)):
        flat_states = states.reshape(len(states), -1)
        flat_states, readings = simulator.step_all(flat_states, episodes.values[step], variants)
        states = flat_states.reshape(states.shape)
        signals = [
            parts.outputs(readings[:, -1]) / scales[sensors.parts.setpoints],
            np.einsum("cfn,sfn->cs", states, to_points) / scales[sensors.parts.points],
            parts.excesses(readings[:, -1]).max(axis=-1),
        ]
        # Where a new episode begins, the step is left out and the copy starts afresh.
        is_first = episodes.is_first[step]
        rows.append(np.hstack(signals)[~is_first])
        states[is_first] = episodes.profiles[step][is_first] @ to_copy
    return np.vstack(rows)
