"""Choosing a scheme for a plant, and running it from Python."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dpsgym import checks
from dpsgym.arrays import Array
from dpsgym.model import Plant
from dpsgym.solvers.characteristics import characteristics
from dpsgym.solvers.native.lanes import pad
from dpsgym.solvers.pointwise import Pointwise
from dpsgym.solvers.resolution import default_grid, longest_step
from dpsgym.solvers.spectral import spectral
from dpsgym.solvers.stepper import Stepper, hold, run

MAX_REFINE = 16
MAX_SUBSTEPS = 100_000


@dataclass(frozen=True)
class Rollout:
    """The final profiles, and the outputs at the start and after each sample."""

    state: Array
    outputs: Array


class Solver:
    """A compiled, stateless solver of a plant.

    Plants of pure transport follow their characteristics; all others are solved spectrally.
    `refine` multiplies the intervals and the substeps. `parameter_sets` are the vectors of
    `Plant.values` that it must be stable for.
    """

    def __init__(
        self,
        plant: Plant,
        sample_time: float,
        refine: int = 1,
        parameter_sets: Sequence[Array] = (),
    ) -> None:
        self.plant, self.sample_time = plant, checks.positive("sample_time", sample_time)
        self.refine = refine = checks.whole("refine", refine, 1, MAX_REFINE)
        self.grid = default_grid(plant, refine)
        step = longest_step(plant, sample_time, [plant.values(), *parameter_sets])
        substeps = refine * 2 * math.ceil(sample_time / step / 2 - 1e-9)  # even, for Simpson's rule
        if substeps > MAX_SUBSTEPS:
            raise ValueError(
                f"A sample of {sample_time:g} needs {substeps:,} solver steps, over the limit of "
                f"{MAX_SUBSTEPS:,}. Shorten sample_time, or lower refine or the fastest rate."
            )
        scheme = characteristics if plant.is_transport else spectral
        self.stepper = scheme(plant, self.grid, sample_time, max(substeps, 2))
        self.pointwise = Pointwise(plant, self.grid)

    @property
    def method(self) -> str:
        return "characteristics" if self.plant.is_transport else "spectral"

    def rollout(
        self, state: ArrayLike, inputs: ArrayLike, parameters: Mapping[str, float] | None = None
    ) -> Rollout:
        """Hold each row of `inputs` for one sample, from profiles of shape (fields, nodes)."""
        equations = self.stepper.equations
        profiles = np.asarray(state, float)
        if profiles.shape != (equations.fields, equations.nodes):
            raise ValueError(
                f"The state must have shape {(equations.fields, equations.nodes)}, a row for each "
                f"field at solver.grid.nodes, not {profiles.shape}."
            )
        values = self.plant.values(parameters=parameters)
        plan = np.array(inputs, float).reshape(-1, equations.inputs)
        start, profiles = self.pointwise.outputs(profiles, values), pad(profiles)
        traces = Runner(self.stepper).run(profiles, values, plan)
        outputs = np.vstack([start, traces[:, -1, : equations.outputs]])
        return Rollout(profiles[:, : equations.nodes], outputs)


class Runner:
    """A stepper with a workspace of its own, for one thread."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, self.work = stepper, np.zeros(stepper.work_size)
        self.trace = np.zeros((stepper.substeps + 1, stepper.equations.readings))

    def hold(self, state: Array, values: Array, samples: int = 1) -> None:
        """Advance a padded state in place under fixed values. `trace` gets the last readings."""
        hold(self.stepper, state, values, samples, self.work, self.trace)

    def run(self, state: Array, values: Array, inputs: Array) -> Array:
        """Advance a padded state in place. Returns readings by sample, substep and entry."""
        traces = np.empty((len(inputs), self.stepper.trace_size))
        run(self.stepper, state.reshape(-1), values, inputs, self.work, traces)
        return traces.reshape(
            len(inputs), self.stepper.substeps + 1, self.stepper.equations.readings
        )
