"""The nominal plant as a discrete model that is cheap enough to predict with."""

from dpsgym.backends.numba.models.coarse import coarse_model
from dpsgym.backends.numba.simulator import DiscreteModel
from dpsgym.tasks import Problem


def nominal_model(problem: Problem, intervals: int | None) -> DiscreteModel:
    """Return the plant's own scheme on a grid of at most about `intervals` intervals."""
    varying = [drift.name for drift in problem.drift]
    if varying:
        # Under a drift, the estimates of the uncertain parameters change at every sample too.
        varying += [parameter.name for parameter in problem.plant.parameters if parameter.spread]
    return coarse_model(problem.plant, problem.sample_time, intervals, tuple(varying))
