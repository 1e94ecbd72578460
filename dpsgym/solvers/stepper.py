"""The one interface between a numerical scheme and everything that uses it."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from dpsgym.arrays import Array
from dpsgym.solvers.equations import Equations, evaluate
from dpsgym.solvers.native.blocks import Block, Vector
from dpsgym.solvers.native.jit import Routine, inner, kernel
from dpsgym.solvers.native.pointers import POINTER, Pointer, at, call, row

RUNNING, OVER_LIMIT, NOT_FINITE = 0, 1, 2


class Stepper(Block):
    """Advances a state by one sample, in `substeps` equal steps.

    The routine takes (scheme, state, values, work, trace). It changes `state` in place, may keep
    what it likes in `work`, and writes the plant's readings after each substep to `trace`.
    """

    routine: Routine
    scheme: Block
    equations: Equations
    substeps: int
    state_size: int
    work_size: int
    trace_size: int
    time_weights: Vector  # integrate over the sample, from its start and each substep's end
    operations: float  # floating-point operations a sample


def scheme_routine(scheme: type[Block]) -> Callable[[Any], Routine]:
    """Marks the function that advances a state for a kind of scheme."""
    signature = numba.void(scheme._numba_type_, POINTER, POINTER, POINTER, POINTER)
    return lambda function: Routine(function, signature)


def starts_of(lengths: dict[str, int]) -> dict[str, Any]:
    """Where each part of a workspace starts, if they follow each other."""
    return dict(zip(lengths, itertools.accumulate(lengths.values(), initial=0), strict=False))


def make_stepper(
    routine: Routine,
    scheme: Any,
    sample_time: float,
    work_size: int,
    substep_operations: float,
    state_size: int | None = None,
) -> Stepper:
    """A stepper for a scheme block that has `equations` and `substeps`."""
    equations, substeps = scheme.equations, scheme.substeps
    if substeps % 2:
        weights = [1 / 2, *[1.0] * (substeps - 1), 1 / 2]
    else:  # Simpson's rule
        weights = [1 / 3, *[4 / 3, 2 / 3] * (substeps // 2 - 1), 4 / 3, 1 / 3]
    return Stepper(
        routine=routine,
        scheme=scheme,
        equations=equations,
        substeps=substeps,
        state_size=state_size or equations.fields * equations.stride,
        work_size=work_size,
        trace_size=(substeps + 1) * equations.readings,
        time_weights=np.array(weights) * sample_time / substeps,
        operations=substeps * substep_operations,
    )


@inner
def advance(
    stepper: Stepper, state: Pointer, values: Pointer, work: Pointer, trace: Pointer
) -> None:
    """One sample. Row 0 of `trace` gets the readings at its start, the rest each substep's."""
    call(stepper.routine, (stepper.scheme, state, values, work, trace))


@inner
def condition_of(equations: Equations, state: Pointer, values: Pointer, scratch: Pointer) -> int:
    evaluate(equations.excess, equations, state, values, scratch)
    if not math.isfinite(scratch[1]):
        return NOT_FINITE
    return OVER_LIMIT if scratch[0] > 0 else RUNNING


@kernel
def hold(
    stepper: Stepper, state: Array, values: Array, samples: int, work: Array, trace: Array
) -> None:
    for _ in range(samples):
        advance(stepper, at(state, 0), at(values, 0), at(work, 0), at(trace, 0))


@kernel
def run(
    stepper: Stepper, state: Array, values: Array, inputs: Array, work: Array, traces: Array
) -> None:
    """A sample for each row of `inputs`, each with its own row of `traces`."""
    for sample in range(len(inputs)):
        for k in range(inputs.shape[1]):
            values[k] = inputs[sample, k]
        advance(stepper, at(state, 0), at(values, 0), at(work, 0), row(traces, sample))
