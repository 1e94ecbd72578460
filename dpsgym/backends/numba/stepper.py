"""The one interface between a numerical scheme and everything that uses it."""

import itertools
import math
from collections.abc import Callable
from typing import Any, Protocol, cast

import numba
import numpy as np

from dpsgym._support.arrays import Indices, Vector
from dpsgym.backends.numba.equations import Equations, evaluate
from dpsgym.backends.numba.native.blocks import Block
from dpsgym.backends.numba.native.jit import Routine, inner
from dpsgym.backends.numba.native.lanes import pad
from dpsgym.backends.numba.native.pointers import POINTER, Pointer, call
from dpsgym.discretise.scheme import time_weights

RUNNING = 0
OVER_LIMIT = 1
NOT_FINITE = 2
STEP_TIME = 0  # where in its workspace a scheme whose steps vary leaves the last one's length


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
    state_entries: Indices  # where each number of a plain state lies in the padded one
    work_size: int
    trace_size: int
    time_weights: Vector  # integrate over the sample, from its start and each substep's end
    operations: float  # floating-point operations a sample
    tally: int  # where in `work` it adds up any further operations, or -1


class SchemeBlock(Protocol):
    @property
    def equations(self) -> Equations: ...

    @property
    def substeps(self) -> int: ...


def scheme_routine(scheme: type[Block]) -> Callable[[Callable[..., None]], Routine]:
    """Marks the function that advances a state for a kind of scheme."""
    signature = numba.void(scheme._numba_type_, POINTER, POINTER, POINTER, POINTER)
    return lambda function: Routine(function, signature)


def starts_of(lengths: dict[str, int]) -> dict[str, Any]:
    """Where each part of a workspace starts, if they follow each other."""
    return dict(zip(lengths, itertools.accumulate(lengths.values(), initial=0), strict=False))


def make_stepper(
    routine: Routine,
    scheme: SchemeBlock,
    sample_time: float,
    work_size: int,
    substep_operations: float,
    modes: int = 0,
    tally: int = -1,
) -> Stepper:
    """A stepper for a scheme block that has `equations` and `substeps`.

    Its state is the profiles, or the coefficients of as many `modes`.
    """
    equations = scheme.equations
    substeps = scheme.substeps
    is_used = pad(np.ones(modes or (equations.fields, equations.nodes)))
    return Stepper(
        routine=routine,
        scheme=cast(Block, scheme),
        equations=equations,
        substeps=substeps,
        state_size=is_used.size,
        state_entries=np.flatnonzero(is_used),
        work_size=work_size,
        trace_size=(substeps + 1) * equations.readings,
        time_weights=time_weights(sample_time, substeps),
        operations=substeps * substep_operations,
        tally=tally,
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


@inner
def load_state(stepper: Stepper, plain: Pointer, state: Pointer) -> None:
    for n in range(stepper.state_size):
        state[n] = 0.0
    for n in range(len(stepper.state_entries)):
        state[stepper.state_entries[n]] = plain[n]


@inner
def store_state(stepper: Stepper, state: Pointer, plain: Pointer) -> None:
    for n in range(len(stepper.state_entries)):
        plain[n] = state[stepper.state_entries[n]]


@inner
def store_readings(stepper: Stepper, trace: Pointer, substep: int, plain: Pointer) -> None:
    eq = stepper.equations
    for n in range(len(eq.reading_entries)):
        plain[n] = trace[substep * eq.readings + eq.reading_entries[n]]
