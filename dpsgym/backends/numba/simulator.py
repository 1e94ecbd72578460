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
from dpsgym.backends.numba.stepper import Stepper, advance, load_state, store_readings, store_state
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
        return len(self.stepper.state_entries)

    @cached_property
    def value_count(self) -> int:
        return len(self.plant.value_symbols)

    @cached_property
    def parts(self) -> Readings:
        return Readings.of(self.plant, self.grid.intervals + 1)

    @property
    def substeps(self) -> int:
        return self.stepper.substeps

    @property
    def operations(self) -> float:
        """Floating-point operations in one step."""
        return self.stepper.operations


class Workspace(Block):
    stepper: Stepper
    state: Vector
    trace: Vector
    works: Matrix

    @classmethod
    def of(cls, stepper: Stepper, count: int = 1) -> "Workspace":
        state = np.zeros(stepper.state_size)
        trace = np.zeros(padded(stepper.trace_size))
        return cls(stepper, state, trace, np.zeros((count, padded(stepper.work_size))))


def extra_operations(stepper: Stepper, works: Array) -> float:
    """Spent on new exponentials in this working memory since this was last asked."""
    if stepper.tally < 0:
        return 0.0
    spent = sum(works[:, stepper.tally].tolist())
    works[:, stepper.tally] = 0.0
    return spent


@kernel
def _run(
    space: Workspace, state: Array, values: Array, inputs: Array, final: Array, readings: Array
) -> None:
    stepper = space.stepper
    padded = at(space.state, 0)
    trace = at(space.trace, 0)
    load_state(stepper, at(state, 0), padded)
    for step in range(len(inputs)):
        for k in range(inputs.shape[1]):
            values[k] = inputs[step, k]
        advance(stepper, padded, at(values, 0), row(space.works, 0), trace)
        store_readings(stepper, trace, stepper.substeps, row(readings, step))
    store_state(stepper, padded, at(final, 0))


@kernel
def _step(space: Workspace, state: Array, values: Array, steps: int) -> None:
    stepper = space.stepper
    padded = at(space.state, 0)
    load_state(stepper, at(state, 0), padded)
    for _ in range(steps):
        advance(stepper, padded, at(values, 0), row(space.works, 0), at(space.trace, 0))
    store_state(stepper, padded, at(state, 0))


@kernel
def _follow(space: Workspace, values: Array, states: Array) -> None:
    stepper = space.stepper
    padded = at(space.state, 0)
    load_state(stepper, row(states, 0), padded)
    for step in range(len(values)):
        advance(stepper, padded, row(values, step), row(space.works, 0), at(space.trace, 0))
        store_state(stepper, padded, row(states, step + 1))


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
    stepper = space.stepper
    padded = at(space.state, 0)
    trace = at(space.trace, 0)
    for k in range(len(states)):
        load_state(stepper, row(states, k), padded)
        work = row(space.works, variants[k] % len(space.works))
        for _ in range(steps):
            advance(stepper, padded, row(values, k), work, trace)
        store_state(stepper, padded, row(finals, k))
        store_readings(stepper, trace, stepper.substeps // 2, at(readings[k], 0))
        store_readings(stepper, trace, stepper.substeps, row(readings[k], 1))


class Simulator:
    """A model with working memory, one for each thread. `values` is from `Plant.values`.

    A spectral scheme keeps its exponentials until the parameters change. With several `variants`
    it keeps as many sets of them.
    """

    def __init__(self, model: DiscreteModel, variants: int = 1) -> None:
        self.model = model
        self._variants = max(variants, 1)
        self._inputs = len(model.plant.inputs)
        self._spaces: dict[int, Workspace] = {}

    @property
    def _space(self) -> Workspace:
        if (thread := threading.get_ident()) not in self._spaces:
            self._spaces[thread] = Workspace.of(self.model.stepper, self._variants)
        return self._spaces[thread]

    @property
    def operations(self) -> float:
        return self.model.operations

    def extra_operations(self) -> float:
        return extra_operations(self.model.stepper, self._space.works)

    def run(self, state: ArrayLike, values: ArrayLike, inputs: ArrayLike) -> tuple[Array, Array]:
        """Hold each row of `inputs` for a step. Gives the last state, and each step's readings."""
        model = self.model
        start = shaped("The state", state, (model.state_size,))
        checked = shaped("The values", values, (model.value_count,)).copy()
        plan = shaped("The inputs", inputs, (*np.shape(inputs)[:1], self._inputs))
        final = np.empty(len(start))
        readings = np.empty((len(plan), model.parts.size))
        _run(self._space, start, checked, plan, final, readings)
        return final, readings

    def step(self, state: ArrayLike, values: ArrayLike, steps: int = 1) -> Array:
        """The state after some steps under fixed values."""
        state = shaped("The state", state, (self.model.state_size,)).copy()
        _step(self._space, state, shaped("The values", values, (self.model.value_count,)), steps)
        return state

    def follow(self, state: ArrayLike, values: Array) -> Array:
        """Hold each row of `values` for a step. Gives the state at first, and after each."""
        states = np.empty((len(values) + 1, self.model.state_size))
        states[0] = shaped("The state", state, states.shape[1:])
        rows = shaped("The values", values, (len(values), self.model.value_count))
        _follow(self._space, rows, states)
        return states

    def step_all(
        self, states: Array, values: Array, variants: Integers, steps: int = 1
    ) -> tuple[Array, Array]:
        """Each state under its own values, in the working memory of its variant.

        Gives the last states, and the readings at the middle and the end of the last step.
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
