"""Choosing a scheme for a plant, and running it from Python."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, shaped
from dpsgym.backends.numba.schemes import compile_model, simulator_of
from dpsgym.backends.numba.simulator import DiscreteModel, Simulator
from dpsgym.discretise.ill_posed import departures, why_ill_posed
from dpsgym.discretise.pointwise import Pointwise
from dpsgym.discretise.schemes import discretise
from dpsgym.discretise.search import resolved
from dpsgym.model import Plant

MAX_REFINE = 16


@dataclass(frozen=True)
class Rollout:
    """The result of `Solver.rollout`. For a batch, both arrays have a first axis of rollouts.

    Attributes:
        state: the final profiles, with the shape (fields, nodes).
        outputs: the outputs at the start and after each sample, with the shape
            (samples + 1, outputs).
    """

    state: Array
    outputs: Array


class Solver:
    """A compiled, stateless solver of a plant.

    Pure transport follows its characteristics, smooth diffusion is solved spectrally, and all else
    by finite volumes. If the plant states no resolution, one is found for this sample time.

    Args:
        plant: the plant to solve.
        sample_time: the time for which each row of inputs is held.
        refine: multiplies the intervals and the substeps.
        parameter_sets: the vectors of `Plant.values` that the solver must be stable for.
        varying: the names of the parameters that may change at every sample. The solver handles
            those without building new exponentials.
    """

    def __init__(
        self,
        plant: Plant,
        sample_time: float,
        refine: int = 1,
        parameter_sets: Sequence[Array] = (),
        varying: Collection[str] = (),
    ) -> None:
        self.sample_time = checks.positive("sample_time", sample_time)
        self.refine = checks.whole("refine", refine, 1, MAX_REFINE)
        self.plant = resolved(plant, self.sample_time, simulator_of)
        self.discretisation = discretise(
            self.plant, self.sample_time, self.refine, parameter_sets, varying
        )
        self.grid = self.discretisation.grid
        self.method = self.discretisation.scheme.name
        self.model = compile_model(self.discretisation)
        self.stepper = self.model.stepper
        self.pointwise = Pointwise(self.plant, self.grid)

    def rollout(
        self, state: ArrayLike, inputs: ArrayLike, parameters: Mapping[str, float] | None = None
    ) -> Rollout:
        """Hold each row of `inputs` for one sample, and return the final state and the outputs.

        Args:
            state: the first profiles, of shape (fields, nodes), or (rollouts, fields, nodes) for
                a batch.
            inputs: an array of shape (samples, inputs), or (rollouts, samples, inputs) for a
                batch.
            parameters: values by name, in place of the nominal ones.
        """
        plans = input_rows(self.plant, inputs)
        values = self.plant.values(parameters=parameters)
        batch_shape = plans.shape[:-2] or np.shape(state)[:-2]  # which is () for one rollout
        profiles = self._checked_profiles(state, batch_shape)
        self._check_values(values, plans.reshape(-1, plans.shape[-1]))
        simulator = Simulator(self._model_for(values) if parameters else self.model)

        samples = plans.shape[-2]
        finals = np.broadcast_to(profiles, batch_shape + self.pointwise.shape).copy()
        plans = np.broadcast_to(plans, batch_shape + plans.shape[-2:])
        outputs = np.empty((*batch_shape, samples + 1, len(self.plant.outputs)))
        for k in np.ndindex(batch_shape):
            first_inputs = plans[k][0] if samples else None
            first_values = self.plant.values(first_inputs, parameters)
            outputs[k][0] = self.pointwise.outputs(finals[k], first_values)
            final, readings = simulator.run(finals[k].ravel(), values, plans[k])
            finals[k] = final.reshape(self.pointwise.shape)
            outputs[k][1:] = self.model.parts.outputs(readings)
        return Rollout(finals, outputs)

    def _checked_profiles(self, state: ArrayLike, batch_shape: tuple[int, ...]) -> Array:
        """Return a user's state, which is either one for all rollouts or one for each."""
        shape: tuple[int, ...] = self.pointwise.shape
        if np.ndim(state) > 2:
            shape = batch_shape + shape
        profiles = shaped("The state, a row for each field at solver.grid.nodes,", state, shape)
        if not np.isfinite(profiles).all():
            raise ValueError("The state must be finite numbers, and it holds NaN or infinity.")
        return profiles

    def _model_for(self, values: Array) -> DiscreteModel:
        """Return this solver's model, or one with more substeps if these values need them."""
        other = Solver(self.plant, self.sample_time, self.refine, [values]).model
        return other if other.substeps > self.model.substeps else self.model

    def _check_values(self, values: Array, rows: Array) -> None:
        """Raise a ValueError if the equations fail at these `values`, or at these `rows` of inputs.

        The declaration does not vouch for other parameters, or for inputs past their bounds. Of
        the rows that are past them, those with the lowest and the highest of each input are tried.
        """
        plant = self.plant
        input_count = rows.shape[1]
        low, high = plant.bounds
        outside = rows[((rows < low) | (rows > high)).any(axis=1)]
        trial_inputs = [values[:input_count]]
        if len(outside):
            trial_inputs.extend(outside[outside.argmin(axis=0)])
            trial_inputs.extend(outside[outside.argmax(axis=0)])
        for inputs in trial_inputs:
            trial_values = np.append(inputs, values[input_count:])
            moved = departures(plant, trial_values)
            if not moved:
                continue
            failure = why_ill_posed(plant, trial_values)
            if failure:
                raise ValueError(
                    f"With {', '.join(moved)}, {failure}. Keep the inputs within their bounds, and "
                    "the parameters near their nominal values."
                )


def input_rows(plant: Plant, inputs: ArrayLike) -> Array:
    """Return a user's inputs with the shape (samples, inputs), or (rollouts, samples, inputs).

    A flat list is cut into rows.
    """
    array = np.asarray(inputs, float)
    count = len(plant.inputs)
    has_wrong_columns = array.ndim > 1 and array.shape[-1] != count
    if array.size % count or array.ndim > 3 or has_wrong_columns:
        raise ValueError(
            f"inputs must have a row for each sample and a column for each of "
            f"{', '.join(plant.input_names)}, not the shape {array.shape}. A batch has the shape "
            f"(rollouts, samples, {count})."
        )
    if not np.isfinite(array).all():
        raise ValueError("inputs must all be finite numbers.")
    return array if array.ndim == 3 else array.reshape(-1, count)
