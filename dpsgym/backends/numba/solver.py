"""Choosing a scheme for a plant, and running it from Python."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, shaped
from dpsgym.backends.numba.schemes import compile_model, simulator_of
from dpsgym.backends.numba.simulator import Simulator
from dpsgym.discretise.flaws import departures, flaw_of
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import discretise
from dpsgym.discretise.search import resolved
from dpsgym.model import Plant

MAX_REFINE = 16


@dataclass(frozen=True)
class Rollout:
    """The final profiles, and the outputs at the start and after each sample.

    For a batch, both have a first axis of rollouts.
    """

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
        self.grid = self.discretisation.grid
        self.method = self.discretisation.scheme.name
        self.model = compile_model(self.discretisation)
        self.stepper = self.model.stepper
        self.pointwise = Pointwise(plant, self.grid)

    def rollout(
        self, state: ArrayLike, inputs: ArrayLike, parameters: Mapping[str, float] | None = None
    ) -> Rollout:
        """Hold each row of `inputs` for one sample.

        Args:
            state: profiles of shape (fields, nodes), or (rollouts, fields, nodes) for a batch.
            inputs: of shape (samples, inputs), or (rollouts, samples, inputs) for a batch.
            parameters: values by name, in place of the nominal ones.
        """
        plans = input_rows(self.plant, inputs)
        values = self.plant.values(parameters=parameters)
        batch = plans.shape[:-2] or np.shape(state)[:-2]
        what = "The state, a row for each field at solver.grid.nodes,"
        profiles = shaped(what, state, batch * (np.ndim(state) > 2) + self.pointwise.shape)
        if not np.isfinite(profiles).all():
            raise ValueError("The state must be finite numbers, and it holds NaN or infinity.")
        self._check_values(values, plans.reshape(-1, plans.shape[-1]))
        solver = Solver(self.plant, self.sample_time, self.refine, [values]) if parameters else self
        simulator = Simulator(max(self.model, solver.model, key=lambda model: model.substeps))
        finals = np.broadcast_to(profiles, batch + self.pointwise.shape).copy()
        plans = np.broadcast_to(plans, batch + plans.shape[-2:])
        outputs = np.empty((*batch, plans.shape[-2] + 1, len(self.plant.outputs)))
        for k in np.ndindex(batch):
            first = self.plant.values(plans[k][0] if len(plans[k]) else None, parameters)
            outputs[k][0] = self.pointwise.outputs(finals[k], first)
            final, readings = simulator.run(finals[k].ravel(), values, plans[k])
            finals[k] = final.reshape(self.pointwise.shape)
            outputs[k][1:] = self.model.parts.outputs(readings)
        return Rollout(finals, outputs)

    def _check_values(self, values: Array, rows: Array) -> None:
        """The declaration does not vouch for other parameters, or for inputs past their bounds."""
        plant = self.plant
        outside = rows[((rows < plant.bounds[0]) | (rows > plant.bounds[1])).any(axis=1)]
        extremes = outside[[*outside.argmin(0), *outside.argmax(0)]] if len(outside) else []
        for inputs in (values[: rows.shape[1]], *extremes):
            tried = np.append(inputs, values[len(inputs) :])
            if (moved := departures(plant, tried)) and (flaw := flaw_of(plant, tried)):
                raise ValueError(
                    f"With {', '.join(moved)}, {flaw}. Keep the inputs within their bounds, and "
                    "the parameters near their nominal values."
                )


def input_rows(plant: Plant, inputs: ArrayLike) -> Array:
    """A user's inputs with a row for each sample, or a batch of those. A flat list is cut up."""
    given = np.asarray(inputs, float)
    count = len(plant.inputs)
    if given.size % count or given.ndim > 3 or (given.ndim > 1 and given.shape[-1] != count):
        raise ValueError(
            f"inputs must have a row for each sample and a column for each of "
            f"{', '.join(plant.input_names)}, not the shape {given.shape}. A batch has the shape "
            f"(rollouts, samples, {count})."
        )
    if not np.isfinite(given).all():
        raise ValueError("inputs must all be finite numbers.")
    return given if given.ndim == 3 else given.reshape(-1, count)
