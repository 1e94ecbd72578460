"""Finding the resolution of a plant that states none: the first on a ladder that is accurate."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator

from dpsgym._support import cache, status
from dpsgym._support.digests import digest
from dpsgym.backends.numba.schemes import TooManySteps
from dpsgym.discretise.accuracy import Comparison, Error, Trial, settling_trial
from dpsgym.discretise.resolution import cell_grid, longest_step
from dpsgym.model import Plant, Resolution
from dpsgym.model.resolution import CHARACTERISTICS, FINITE_VOLUME, SPECTRAL

LADDERS = {
    CHARACTERISTICS: (120, 240, 480, 960),
    SPECTRAL: (23, 47, 95),
    FINITE_VOLUME: (47, 95, 191, 383, 767),
}
MOST_OPERATIONS = 1e11  # in trying one rung
# A grid twice as fine has up to half of the error left, so the difference may be half the limits.
GOOD_ENOUGH = 0.5


class AccuracyWarning(UserWarning):
    """The solver may be further from the plant than 0.2 % RMS and 1 % at the peak."""


def _rungs(plant: Plant, method: str, sample_time: float) -> Iterator[Plant]:
    stated, ladder = plant.resolution.step, LADDERS[method]
    if method != FINITE_VOLUME and not plant.resolution.method and cell_grid(plant, 1000).breaks:
        ladder = ladder[:1]  # only finite volumes keep their order at a break
    first = plant.with_found(Resolution(ladder[0], stated, method))
    yield first
    step = longest_step(first, sample_time, [plant.values()])
    for k, intervals in enumerate(ladder[1:], 1):
        yield plant.with_found(Resolution(intervals, step / 2**k, method))


def _errors(plant: Plant, method: str, sample_time: float) -> Iterator[tuple[Error, Plant]]:
    trial = None
    for k, rung in enumerate(_rungs(plant, method, sample_time)):
        with contextlib.suppress(TooManySteps):
            if trial is None and k < 2:  # the first may be too coarse to settle
                trial = settling_trial(rung, sample_time)
            comparison = Comparison(rung, trial or Trial(sample_time))
            if k and comparison.operations > MOST_OPERATIONS:
                return
            yield comparison.error(enough=4.0), rung


def _search(plant: Plant, sample_time: float) -> tuple[Resolution, Error]:
    best, least = Resolution(), Error(math.inf, math.inf)
    with status.waiting_for("finding the plant's resolution"):
        for method in dict.fromkeys([plant.method, plant.resolution.method or FINITE_VOLUME]):
            for error, rung in _errors(plant, method, sample_time):
                # A finer grid must earn its cost.
                if rung.found and (
                    best.intervals is None or error.size < max(0.8 * least.size, GOOD_ENOUGH)
                ):
                    best, least = rung.found, error
                if least.size <= GOOD_ENOUGH:
                    return best, least
    return best, least


@functools.lru_cache(maxsize=256)
def searched(plant: Plant, sample_time: float) -> tuple[Resolution, Error]:
    """The choice and its error. It is kept on disk, under a name that a sweep of values shares."""
    name = f"resolution-{digest(repr((plant.structure, sample_time)))}.choice"
    facts = plant.parameters, plant.limits, plant.resolution
    return cache.remembered(name, facts, lambda: _search(plant, sample_time))


def resolved(plant: Plant, sample_time: float) -> Plant:
    """The plant with a resolution: its own, or the one that is found."""
    if plant.found or plant.resolution.intervals:
        return plant
    found, error = searched(plant, sample_time)
    if error.size > 1:
        warnings.warn(
            f"No resolution within the search's limits is accurate for this plant. The best, "
            f"{found.intervals} intervals, differs from one twice as fine by {error.rms:.2%} RMS "
            f"and {error.peak:.2%} at most. State a finer Resolution, or smooth what is sharp.",
            AccuracyWarning,
            stacklevel=3,
        )
    return plant.with_found(found)
