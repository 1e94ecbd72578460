"""Stepping any scheme through plain arrays. Every shape is checked before compiled code runs."""

import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dpsgym._support.arrays import Array, Integers, Matrix, Vector, shaped
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import kernel
from dpsgym.backends.numba.native.lanes import padded
from dpsgym.backends.numba.native.pointers import at, row
from dpsgym.backends.numba.stepper import (
    NO_TALLY,
    Stepper,
    advance,
    load_state,
    store_readings,
    store_state,
)
from dpsgym.discretise.grids import Grid
from dpsgym.discretise.readings import Readings
from dpsgym.model import Plant


@dataclass(frozen=True, eq=False)
class DiscreteModel:
    """A plant on a grid, with a scheme that advances it by one step. It keeps no state.

    A state is one flat vector: each field's values at the nodes, or a reduced model's
    coefficients. `step` is None for a scheme whose step is the time to cross a cell.
    """

    plant: Plant
    grid: Grid
    step: float | None
    stepper: Stepper

    @cached_property
    def state_size(self) -> int:
        """The length of a state."""
        return len(self.stepper.state_entries)

    @cached_property
    def value_count(self) -> int:
        """The number of inputs and parameters together."""
        return len(self.plant.value_symbols)

    @cached_property
    def parts(self) -> Readings:
        """The layout of a row of readings."""
        return Readings.of(self.plant, self.grid.intervals + 1)

    @property
    def substeps(self) -> int:
        """The substeps in one step."""
        return self.stepper.substeps

    @property
    def operations(self) -> float:
        """The floating-point operations in one step."""
        return self.stepper.operations


class Workspace(Block):
    """A stepper with the memory that it works in, for one thread."""

    stepper: Stepper
    state: Vector  # the padded state
    trace: Vector  # the readings through the last step
    works: Matrix  # the scheme's own memory, with a row for each variant

    @classmethod
    def of(cls, stepper: Stepper, variants: int = 1) -> "Workspace":
        """Return zeroed memory for a stepper."""
        state = np.zeros(stepper.state_size)
        trace = np.zeros(padded(stepper.trace_size))
        return cls(stepper, state, trace, np.zeros((variants, padded(stepper.work_size))))


def extra_operations(stepper: Stepper, works: Array) -> float:
    """Return the operations spent on new exponentials in `works`, and start that count again."""
    if stepper.tally == NO_TALLY:
        return 0.0
    spent = sum(works[:, stepper.tally].tolist())
    works[:, stepper.tally] = 0.0
    return spent


@kernel
def _run(
    space: Workspace, state: Array, values: Array, inputs: Array, final: Array, readings: Array
) -> None:
    """Do the work of `Simulator.run`. This overwrites the inputs among the `values`."""
    stepper = space.stepper
    padded_state = at(space.state, 0)
    trace = at(space.trace, 0)
    load_state(stepper, at(state, 0), padded_state)
    for step in range(len(inputs)):
        for k in range(inputs.shape[1]):
            values[k] = inputs[step, k]
        advance(stepper, padded_state, at(values, 0), row(space.works, 0), trace)
        store_readings(stepper, trace, stepper.substeps, row(readings, step))
    store_state(stepper, padded_state, at(final, 0))


@kernel
def _step(space: Workspace, state: Array, values: Array, steps: int) -> None:
    """Do the work of `Simulator.step`, on `state` in place."""
    stepper = space.stepper
    padded_state = at(space.state, 0)
    load_state(stepper, at(state, 0), padded_state)
    for _ in range(steps):
        advance(stepper, padded_state, at(values, 0), row(space.works, 0), at(space.trace, 0))
    store_state(stepper, padded_state, at(state, 0))


@kernel
def _follow(space: Workspace, values: Array, states: Array) -> None:
    """Do the work of `Simulator.follow`, filling `states` from its first row."""
    stepper = space.stepper
    padded_state = at(space.state, 0)
    load_state(stepper, row(states, 0), padded_state)
    for step in range(len(values)):
        advance(stepper, padded_state, row(values, step), row(space.works, 0), at(space.trace, 0))
        store_state(stepper, padded_state, row(states, step + 1))


@kernel
def _step_all(
    space: Workspace,
    states: Array,
    values: Array,
    variants: Integers,
    steps: int,
    finals: Array,
    readings: Array,
) -> None:
    """Do the work of `Simulator.step_all`."""
    stepper = space.stepper
    padded_state = at(space.state, 0)
    trace = at(space.trace, 0)
    for k in range(len(states)):
        load_state(stepper, row(states, k), padded_state)
        work = row(space.works, variants[k] % len(space.works))
        for _ in range(steps):
            advance(stepper, padded_state, row(values, k), work, trace)
        store_state(stepper, padded_state, row(finals, k))
        store_readings(stepper, trace, stepper.substeps // 2, at(readings[k], 0))
        store_readings(stepper, trace, stepper.substeps, row(readings[k], 1))


class Simulator:
    """A `DiscreteModel` with working memory, of which each thread gets its own.

    A state has the shape (state_size,). `values` holds the inputs and then the parameters, as
    `Plant.values` gives them. A row of readings is laid out as `model.parts` says.

    A spectral scheme keeps its exponentials until the parameters change. With several `variants` it
    keeps as many sets of them.
    """

    def __init__(self, model: DiscreteModel, variants: int = 1) -> None:
        self.model = model
        self._variants = max(variants, 1)
        self._input_count = len(model.plant.inputs)
        self._spaces: dict[int, Workspace] = {}

    @property
    def _space(self) -> Workspace:
        """The calling thread's workspace."""
        thread = threading.get_ident()
        if thread not in self._spaces:
            self._spaces[thread] = Workspace.of(self.model.stepper, self._variants)
        return self._spaces[thread]

    @property
    def operations(self) -> float:
        """The floating-point operations in one step."""
        return self.model.operations

    def extra_operations(self) -> float:
        """Return the operations that this thread spent on new exponentials since it last asked."""
        return extra_operations(self.model.stepper, self._space.works)

    def run(self, state: ArrayLike, values: ArrayLike, inputs: ArrayLike) -> tuple[Array, Array]:
        """Hold each row of `inputs` for a step, under the parameters in `values`.

        Return the last state, and the readings after each step, with the shape (steps, readings).
        """
        model = self.model
        start = shaped("The state", state, (model.state_size,))
        own_values = shaped("The values", values, (model.value_count,)).copy()
        plan = shaped("The inputs", inputs, (*np.shape(inputs)[:1], self._input_count))
        final = np.empty(len(start))
        readings = np.empty((len(plan), model.parts.size))
        _run(self._space, start, own_values, plan, final, readings)
        return final, readings

    def step(self, state: ArrayLike, values: ArrayLike, steps: int = 1) -> Array:
        """Return the state after some steps under fixed values."""
        state = shaped("The state", state, (self.model.state_size,)).copy()
        _step(self._space, state, shaped("The values", values, (self.model.value_count,)), steps)
        return state

    def follow(self, state: ArrayLike, values: Array) -> Array:
        """Hold each row of `values` for a step.

        Return the state at first and after each step, with the shape (steps + 1, state_size).
        """
        states = np.empty((len(values) + 1, self.model.state_size))
        states[0] = shaped("The state", state, states.shape[1:])
        rows = shaped("The values", values, (len(values), self.model.value_count))
        _follow(self._space, rows, states)
        return states

    def step_all(
        self, states: Array, values: Array, variants: Integers, steps: int = 1
    ) -> tuple[Array, Array]:
        """Step each row of `states` under its row of `values`, in the memory of its variant.

        Return the last states, and the readings at the middle and at the end of the last step. The
        readings have the shape (states, 2, readings).
        """
        model = self.model
        count = len(variants)
        if steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}.")
        states = shaped("The states", states, (count, model.state_size))
        values = shaped("The values", values, (count, model.value_count))
        finals = np.empty(states.shape)
        readings = np.empty((count, 2, model.parts.size))
        _step_all(self._space, states, values, variants, steps, finals, readings)
        return finals, readings
