"""The schemes, and discretising a plant by the one that suits it."""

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

SCHEMES: tuple[Scheme, ...] = CHARACTERISTICS, SPECTRAL, FOURIER, VOLUMES  # the fastest first
MAX_SUBSTEPS = 100_000


class TooManySteps(ValueError):
    pass


@functools.lru_cache(maxsize=256)
def scheme_of(plant: Plant) -> Scheme:
    """The one that its resolution names, or else the fastest that takes it."""
    suitable = [scheme for scheme in SCHEMES if scheme.takes(plant)]
    name = (plant.found or plant.resolution).method or suitable[0].name
    checks.choice("method", name, [scheme.name for scheme in SCHEMES])
    for scheme in suitable:
        if scheme.name == name:
            return scheme
    raise ValueError(f"The method {name!r} cannot solve these equations. Leave it out.")


def default_grid(plant: Plant, refine: int = 1) -> Grid:
    scheme = scheme_of(plant)
    intervals = (plant.found or plant.resolution).intervals or scheme.ladder_for(plant)[0]
    return scheme.grid(plant, intervals, refine)


def fastest_rate(plant: Plant) -> float:
    """A bound on the usual rates of a local plant's sources."""
    if scheme_of(plant).adapts:
        plant = plant.with_found(Resolution())
    return usual_rate(Pointwise(plant, default_grid(plant)), plant.values())


def longest_step(plant: Plant, sample_time: float, parameter_sets: Sequence[Array] = ()) -> float:
    values = [plant.values(), *parameter_sets]
    return scheme_of(plant).longest_step(plant, default_grid(plant), sample_time, values)


def discretise(
    plant: Plant,
    sample_time: float,
    refine: int = 1,
    parameter_sets: Sequence[Array] = (),
    varying: Collection[str] = (),
) -> Discretisation:
    """At the plant's resolution. The arguments are those of `Solver`."""
    grid = default_grid(plant, refine)
    step = longest_step(plant, sample_time, parameter_sets)
    substeps = refine * 2 * math.ceil(sample_time / step / 2 - 1e-9)  # even, for Simpson's rule
    if substeps > MAX_SUBSTEPS:
        raise TooManySteps(
            f"A sample of {sample_time:g} needs {substeps:,} solver steps, over the limit of "
            f"{MAX_SUBSTEPS:,}. Shorten sample_time, or lower refine or the fastest rate."
        )
    return Discretisation(scheme_of(plant), plant, grid, sample_time, max(substeps, 2), (*varying,))
