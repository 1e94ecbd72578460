"""Finding the resolution of a plant that states none: the first on a ladder that is accurate.

The trial steps the inputs from bound to bound, with the nominal parameters and at up to four
corners of their ranges. It compares the outputs, and each field at six places. A plant that does
not settle is followed until it leaves its ranges. A sample within a quarter of a sample of a
travelling jump is not counted, since no grid can say on which side of the jump it lies.

A ring starts with enough nodes for the waves that can grow. Since it may be chaotic, its trial
starts from random waves and lasts only twenty samples.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator

from dpsgym._support import cache, status
from dpsgym._support.digests import digest
from dpsgym.discretise.accuracy import Backend, Error, Refinement, Trial, trial_for
from dpsgym.discretise.peaks import sees_every_peak, too_narrow
from dpsgym.discretise.scheme import Scheme
from dpsgym.discretise.schemes import TooManySteps, default_grid, longest_step, scheme_of
from dpsgym.discretise.volumes import VOLUMES, breaks_of
from dpsgym.model import Plant, Resolution

MOST_OPERATIONS = 1e11  # in trying one rung
# A grid twice as fine has up to half of the error left, so the difference may be half the limits.
GOOD_ENOUGH = 0.5


class AccuracyWarning(UserWarning):
    """The solver may be further from the plant than 0.2 % RMS and 1 % at the peak."""


def _may_use_cells(plant: Plant) -> bool:
    return not plant.resolution.method and VOLUMES.takes(plant)


def _rungs(plant: Plant, scheme: Scheme, sample_time: float) -> Iterator[Plant]:
    stated = plant.resolution.step
    ladder = scheme.ladder_for(plant)
    if not scheme.adapts and _may_use_cells(plant) and breaks_of(plant):
        ladder = ladder[:1]  # only finite volumes keep their order at a break
    first = plant.with_found(Resolution(ladder[0], stated, scheme.name))
    yield first
    step = longest_step(first, sample_time)
    for intervals in ladder[1:]:
        halvings = round(math.log2(intervals / ladder[0]))
        yield plant.with_found(Resolution(intervals, step / 2**halvings, scheme.name))


def _errors(
    plant: Plant, scheme: Scheme, sample_time: float, backend: Backend
) -> Iterator[tuple[Error, Plant]]:
    trial = None
    rungs = _rungs(plant, scheme, sample_time)
    for k, rung in enumerate(r for r in rungs if sees_every_peak(r, default_grid(r))):
        with contextlib.suppress(TooManySteps):
            if trial is None and k < 2:  # the first may be too coarse to settle
                trial = trial_for(rung, sample_time, backend)
            refinement = Refinement(rung, trial or Trial(sample_time), backend)
            if k and refinement.operations > MOST_OPERATIONS:
                return
            yield refinement.error(enough=4.0), rung


def _search(plant: Plant, sample_time: float, backend: Backend) -> tuple[Resolution, Error]:
    best = Resolution()
    least = Error(math.inf, math.inf)
    with status.waiting_for("finding the plant's resolution"):
        for scheme in dict.fromkeys(
            [scheme_of(plant), VOLUMES if _may_use_cells(plant) else scheme_of(plant)]
        ):
            for error, rung in _errors(plant, scheme, sample_time, backend):
                # A finer grid must earn its cost.
                if rung.found and (
                    best.intervals is None or error.size < max(0.8 * least.size, GOOD_ENOUGH)
                ):
                    best = rung.found
                    least = error
                if least.size <= GOOD_ENOUGH:
                    return best, least
    return best, least


@functools.lru_cache(maxsize=256)
def searched(plant: Plant, sample_time: float, backend: Backend) -> tuple[Resolution, Error]:
    """The choice and its error. It is kept on disk, under a name that a sweep of values shares."""
    name = f"resolution-{digest(repr((plant.structure, sample_time)))}.choice"
    facts = plant.parameters, plant.limits, plant.resolution
    return cache.remembered(name, facts, lambda: _search(plant, sample_time, backend))


def resolved(plant: Plant, sample_time: float, backend: Backend) -> Plant:
    """The plant with a resolution: its own, or the one that is found."""
    if plant.resolution.stretch != 1 and not scheme_of(plant).adapts:
        raise ValueError(f'Only finite volumes can be stretched. Add method="{VOLUMES.name}".')
    if plant.found or plant.resolution.intervals:
        return plant
    found, error = searched(plant, sample_time, backend)
    if not sees_every_peak(plant, default_grid(plant.with_found(found))):
        raise too_narrow()
    if error.size > 1:
        warnings.warn(
            f"No resolution within the search's limits is accurate for this plant. The best, "
            f"{found.intervals} intervals, differs from one twice as fine by {error.rms:.2%} RMS "
            f"and {error.peak:.2%} at most. State a finer Resolution, or smooth what is sharp.",
            AccuracyWarning,
            stacklevel=3,
        )
    return plant.with_found(found)
