"""Finding the resolution of a plant that states none: the coarsest candidate that is accurate.

Each candidate is compared with one twice as fine, in the trial of `accuracy`. The trial steps the
inputs from bound to bound, with the nominal parameters and at up to four corners of their ranges.
It compares the outputs, and each field at six places. A plant that does not settle is followed
until it leaves its ranges. A sample within a quarter of a sample of a travelling jump is not
counted, since no grid can say on which side of the jump it lies.

The points across a body are chosen first, in the same trial, by comparing each count with the next.

A periodic plant starts with enough nodes for the waves that can grow. Since it may be chaotic, its
trial starts from random waves and lasts only twenty samples.
"""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

from dpsgym._support import cache, status
from dpsgym._support.digests import digest
from dpsgym.discretise.accuracy import Backend, Discrepancy, Refinement, Trial, trial_for
from dpsgym.discretise.characteristics import CHARACTERISTICS
from dpsgym.discretise.flows import feeds_back, has_inlet_inputs
from dpsgym.discretise.peaks import sees_every_peak, too_narrow
from dpsgym.discretise.scheme import Scheme
from dpsgym.discretise.schemes import TooManySteps, default_grid, longest_step, scheme_of
from dpsgym.discretise.sections import row_change
from dpsgym.discretise.volumes import VOLUMES, breaks_of
from dpsgym.model import Plant, Resolution
from dpsgym.model.radial_shapes import fewest_points_across

MOST_OPERATIONS = 1e11  # in trying one candidate
POINTS_ACROSS = 2, 3, 4, 6, 8, 12, 16, 24

# These are values of `Discrepancy.size`. A grid twice as fine has up to half of the error left, so
# the difference between the two may be half the limits.
GOOD_ENOUGH = 0.5
HOPELESS = 4.0  # once a run is this far out, the candidate's other runs are skipped

WORTHWHILE_RATIO = 0.8  # a finer grid must cut the error to this fraction to earn its cost


class AccuracyWarning(UserWarning):
    """The solver may be further from the plant than 0.2 % RMS and 1 % at the peak."""


def _may_use_volumes(plant: Plant) -> bool:
    return not plant.resolution.method and VOLUMES.takes(plant)


def _schemes_to_try(plant: Plant) -> list[Scheme]:
    """Return the plant's own scheme, and then finite volumes if they may stand in for it."""
    schemes = [scheme_of(plant)]
    if _may_use_volumes(plant) and VOLUMES not in schemes:
        schemes.append(VOLUMES)
    return schemes


def _candidates(plant: Plant, scheme: Scheme, sample_time: float) -> Iterator[Plant]:
    """Yield the plant at ever finer resolutions. The step halves as the intervals double."""
    coarsest, *finer = scheme.candidate_intervals(plant)
    if not scheme.adapts and _may_use_volumes(plant) and breaks_of(plant):
        finer = []  # only finite volumes keep their order at a break
    first = plant.with_found(Resolution(coarsest, plant.resolution.step, scheme.name))
    yield first
    step = longest_step(first, sample_time)
    for intervals in finer:
        halvings = round(math.log2(intervals / coarsest))
        if scheme is CHARACTERISTICS and feeds_back(plant) and has_inlet_inputs(plant):
            # Each step smears a jump a little, and here one passes through several fields.
            yield plant.with_found(Resolution(intervals, step, scheme.name))
        yield plant.with_found(Resolution(intervals, step / 2**halvings, scheme.name))


def _seeing_candidates(plant: Plant, scheme: Scheme, sample_time: float) -> Iterator[Plant]:
    """Yield those of `_candidates` whose grid sees every peak of the plant's sources."""
    for candidate in _candidates(plant, scheme, sample_time):
        if sees_every_peak(candidate, default_grid(candidate)):
            yield candidate


def candidates_by_scheme(plant: Plant, sample_time: float) -> list[Iterator[Plant]]:
    """Return, for each scheme that may solve a plant, the plant at ever finer resolutions."""
    return [_seeing_candidates(plant, scheme, sample_time) for scheme in _schemes_to_try(plant)]


def _measured_candidates(
    plant: Plant, scheme: Scheme, sample_time: float, backend: Backend
) -> Iterator[tuple[Plant, Discrepancy]]:
    """Yield each candidate that sees every peak with its error, until they cost too much."""
    trial = None
    for attempt, candidate in enumerate(_seeing_candidates(plant, scheme, sample_time)):
        with contextlib.suppress(TooManySteps):
            if trial is None and attempt < 2:  # the first may be too coarse to settle
                trial = trial_for(candidate, sample_time, backend)
            refinement = Refinement(candidate, trial or Trial(sample_time), backend)
            if attempt > 0 and refinement.operations > MOST_OPERATIONS:
                return
            yield candidate, refinement.error(enough=HOPELESS)


def candidates_across(plant: Plant) -> Iterator[tuple[Plant, Plant]]:
    """Yield the plant at ever more points across, each with a finer one to compare it with."""
    along = plant.resolution
    fewest = fewest_points_across(plant.declaration)
    for points, finer in itertools.pairwise(count for count in POINTS_ACROSS if count >= fewest):
        yield (
            plant.with_found(replace(along, across=points)),
            plant.with_found(replace(along, across=finer)),
        )


def _search_across(plant: Plant, sample_time: float, backend: Backend) -> tuple[Plant, Discrepancy]:
    """Return the plant at the fewest points across that are accurate, on its coarsest grid."""
    best = plant, Discrepancy(math.inf, math.inf)
    trial = first = None
    for candidate, finer in candidates_across(plant):
        try:
            if trial is None or first is None:
                first = candidate
                trial = trial_for(first, sample_time, backend) or Trial(sample_time)
            own_trial = trial
            if trial.start:
                grid, profiles = trial.start
                own_trial = trial._replace(start=(grid, row_change(first, candidate) @ profiles))
            refinement = Refinement(candidate, own_trial, backend, finer_across=finer)
        except TooManySteps:
            break
        if candidate is not first and refinement.operations > MOST_OPERATIONS:
            break
        best = candidate, refinement.error(enough=HOPELESS)
        if best[1].size <= GOOD_ENOUGH:
            break
    return best


def _search(plant: Plant, sample_time: float, backend: Backend) -> tuple[Resolution, Discrepancy]:
    stated = plant.resolution
    resolution = stated
    errors = []
    with status.waiting_for("finding the plant's resolution"):
        if plant.sections and not stated.across:
            plant, error = _search_across(plant, sample_time, backend)
            errors.append(error)
        if not stated.intervals:
            resolution, error = _search_along(plant.with_found(None), sample_time, backend)
            errors.append(error)
    if plant.sections:
        resolution = replace(resolution, across=plant.points_across)
    return resolution, max(errors, key=lambda error: error.size)


def _search_along(
    plant: Plant, sample_time: float, backend: Backend
) -> tuple[Resolution, Discrepancy]:
    best = Resolution()
    best_error = Discrepancy(math.inf, math.inf)
    for scheme in _schemes_to_try(plant):
        for candidate, error in _measured_candidates(plant, scheme, sample_time, backend):
            is_first = best.intervals is None
            earns_its_cost = error.size < max(WORTHWHILE_RATIO * best_error.size, GOOD_ENOUGH)
            if candidate.found and (is_first or earns_its_cost):
                best = candidate.found
                best_error = error
            if best_error.size <= GOOD_ENOUGH:
                return best, best_error
        if best_error.size <= 1:  # Finite volumes would cost far more, for little.
            break
    return best, best_error


@functools.lru_cache(maxsize=256)
def searched(plant: Plant, sample_time: float, backend: Backend) -> tuple[Resolution, Discrepancy]:
    """Return the resolution that the search chooses, and its error.

    The result is kept on disk, under a name that a sweep of the parameters' values shares.
    """
    name = f"resolution-{digest(repr((plant.structure, sample_time)))}.choice"
    facts = (plant.parameters, plant.limits, plant.resolution)
    return cache.remembered(name, facts, lambda: _search(plant, sample_time, backend))


def resolved(plant: Plant, sample_time: float, backend: Backend) -> Plant:
    """Return the plant with a resolution: its own, or else the one that the search finds.

    It warns with `AccuracyWarning` if even the best that was tried is not accurate.
    """
    if plant.resolution.stretch != 1 and not scheme_of(plant).adapts:
        raise ValueError(f'Only finite volumes can be stretched. Add method="{VOLUMES.name}".')
    if plant.is_resolved:
        return plant
    resolution, error = searched(plant, sample_time, backend)
    resolved_plant = plant.with_found(resolution)
    if not sees_every_peak(plant, default_grid(resolved_plant)):
        raise too_narrow()
    if error.size > 1:
        across = f" and {resolution.across} points across" if resolution.across else ""
        warnings.warn(
            "No resolution within the search's limits is accurate for this plant. The best, "
            f"{resolution.intervals} intervals{across}, differs from a finer one by "
            f"{error.rms:.2%} RMS and {error.peak:.2%} at most. State a finer Resolution, or "
            "smooth what is sharp.",
            AccuracyWarning,
            stacklevel=3,
        )
    return resolved_plant
