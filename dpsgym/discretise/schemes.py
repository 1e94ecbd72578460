"""The list of schemes, and discretising a plant by the one that suits it."""

import functools
import math
from collections.abc import Collection, Sequence

from dpsgym._support import checks
from dpsgym._support.arrays import Array
from dpsgym.discretise.characteristics import CHARACTERISTICS
from dpsgym.discretise.fourier import FOURIER
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.scheme import Discretisation, Scheme
from dpsgym.discretise.spectral import SPECTRAL
from dpsgym.discretise.stiffness import usual_rate
from dpsgym.discretise.volumes import VOLUMES
from dpsgym.model import Plant, Resolution

SCHEMES: tuple[Scheme, ...] = (CHARACTERISTICS, SPECTRAL, FOURIER, VOLUMES)  # the fastest first
MAX_SUBSTEPS = 100_000


class TooManySteps(ValueError):
    """A sample would need more than `MAX_SUBSTEPS` steps of the solver."""


@functools.lru_cache(maxsize=256)
def scheme_of(plant: Plant) -> Scheme:
    """Return the scheme that the plant's resolution names, or else the fastest suitable one."""
    suitable = [scheme for scheme in SCHEMES if scheme.takes(plant)]
    name = (plant.found or plant.resolution).method or suitable[0].name
    checks.choice("method", name, [scheme.name for scheme in SCHEMES])
    for scheme in suitable:
        if scheme.name == name:
            return scheme
    raise ValueError(f"The method {name!r} cannot solve these equations. Leave it out.")


def default_grid(plant: Plant, refine: int = 1) -> Grid:
    """Return the solver's grid, made `refine` times as fine.

    A plant that has no resolution yet gets the coarsest grid that the search would try.
    """
    scheme = scheme_of(plant)
    resolution = plant.found or plant.resolution
    intervals = resolution.intervals or scheme.candidate_intervals(plant)[0]
    return scheme.grid(plant, intervals, refine)


def fastest_rate(plant: Plant) -> float:
    """Return a bound on the usual rates of a local plant's sources."""
    if scheme_of(plant).adapts:  # take the rate on the grid of the plant's fastest scheme instead
        plant = plant.with_found(Resolution())
    return usual_rate(Pointwise(plant, default_grid(plant)), plant.values())


def longest_step(plant: Plant, sample_time: float, parameter_sets: Sequence[Array] = ()) -> float:
    """Return the longest time step that suits the nominal values and each of `parameter_sets`."""
    values = [plant.values(), *parameter_sets]
    return scheme_of(plant).longest_step(plant, default_grid(plant), sample_time, values)


def discretise(
    plant: Plant,
    sample_time: float,
    refine: int = 1,
    parameter_sets: Sequence[Array] = (),
    varying: Collection[str] = (),
) -> Discretisation:
    """Discretise a plant at its resolution.

    Args:
        refine: a factor on both the intervals and the substeps.
        parameter_sets: vectors of `Plant.values`, beside the nominal one, that the step must suit.
        varying: the parameters that may change at every sample.
    """
    grid = default_grid(plant, refine)
    step = longest_step(plant, sample_time, parameter_sets)
    # Simpson's rule needs pairs of substeps. The margin keeps a rounding error from adding a pair.
    pairs = math.ceil(sample_time / step / 2 - 1e-9)
    substeps = refine * 2 * pairs
    if substeps > MAX_SUBSTEPS:
        raise TooManySteps(
            f"A sample of {sample_time:g} needs {substeps:,} solver steps, over the limit of "
            f"{MAX_SUBSTEPS:,}. Shorten sample_time, or lower refine or the fastest rate."
        )
    return Discretisation(
        scheme_of(plant), plant, grid, sample_time, max(substeps, 2), tuple(varying)
    )
