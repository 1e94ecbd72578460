"""Choosing a scheme for a plant, and running it from Python."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, shaped
from dpsgym.backends.numba.schemes import compile_model, simulator_of
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import discretise
from dpsgym.discretise.search import resolved
from dpsgym.model import Plant

MAX_REFINE = 16


@dataclass(frozen=True)
class Rollout:
    """The final profiles, and the outputs at the start and after each sample."""

    state: Array
    outputs: Array


class Solver:
    """A compiled, stateless solver of a plant.

    Pure transport follows its characteristics, smooth diffusion is solved spectrally, and all else
    by finite volumes. If the plant states no resolution, one is found for this sample time.
    `refine` multiplies the intervals and the substeps. `parameter_sets` are the vectors of
    `Plant.values` that it must be stable for. `varying` names the parameters that may change at
    every sample, which it then handles without building new exponentials.
    """

    def __init__(
        self,
        plant: Plant,
        sample_time: float,
        refine: int = 1,
        parameter_sets: Sequence[Array] = (),
        varying: Collection[str] = (),
    ) -> None:
        self.sample_time = sample_time = checks.positive("sample_time", sample_time)
        self.refine = refine = checks.whole("refine", refine, 1, MAX_REFINE)
        self.plant = plant = resolved(plant, sample_time, simulator_of)
        self.discretisation = discretise(plant, sample_time, refine, parameter_sets, varying)
        self.grid, self.method = self.discretisation.grid, self.discretisation.scheme.name
        self.model = compile_model(self.discretisation)
        self.stepper, self.pointwise = self.model.stepper, Pointwise(plant, self.grid)

    def rollout(
        self, state: ArrayLike, inputs: ArrayLike, parameters: Mapping[str, float] | None = None
    ) -> Rollout:
        """Hold each row of `inputs` for one sample, from profiles of shape (fields, nodes)."""
        what = "The state, a row for each field at solver.grid.nodes,"
        profiles = shaped(what, state, self.pointwise.shape)
        values = self.plant.values(parameters=parameters)
        plan = input_rows(self.plant, inputs)
        solver = Solver(self.plant, self.sample_time, self.refine, [values]) if parameters else self
        model = max(self.model, solver.model, key=lambda own: own.substeps)
        final, readings = Simulator(model).run(profiles.ravel(), values, plan)
        values[: plan.shape[1]] = plan[0] if len(plan) else values[: plan.shape[1]]
        outputs = [self.pointwise.outputs(profiles, values), self.model.parts.outputs(readings)]
        return Rollout(final.reshape(profiles.shape), np.vstack(outputs))


def input_rows(plant: Plant, inputs: ArrayLike) -> Array:
    """A user's inputs as a row for each sample. A flat list is cut into rows."""
    given, count = np.asarray(inputs, float), len(plant.inputs)
    if given.size % count or (given.ndim > 1 and count > 1 and given.shape[-1] != count):
        raise ValueError(
            f"inputs must have a row for each sample and a column for each of "
            f"{', '.join(plant.input_names)}, not the shape {given.shape}."
        )
    if not np.isfinite(given).all():
        raise ValueError("inputs must all be finite numbers.")
    return given.reshape(-1, count)
