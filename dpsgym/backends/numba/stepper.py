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

# What `condition_of` says of a state.
RUNNING = 0
OVER_LIMIT = 1  # the state breaks one of the plant's limits
NOT_FINITE = 2

STEP_TIME = 0  # where in its workspace a scheme whose steps vary leaves the last one's length
NO_TALLY = -1  # the `tally` of a scheme whose steps all cost the same


class Stepper(Block):
    """A scheme that advances a state by one sample, in `substeps` equal steps.

    The routine takes (scheme, state, values, work, trace). It changes `state` in place, may keep
    what it likes in `work`, and writes the plant's readings after each substep to `trace`.

    Compiled code holds a state as rows that are padded to whole vectors. A *plain* state is the
    same numbers without the padding.
    """

    routine: Routine
    scheme: Block  # the scheme's own constants, which only its routine reads
    equations: Equations
    substeps: int
    state_size: int  # padding included
    state_entries: Indices  # where each number of a plain state lies in the padded one
    work_size: int
    trace_size: int
    time_weights: Vector  # the quadrature weights of the sample's start and each substep's end
    operations: float  # the floating-point operations in one sample
    tally: int  # where in `work` the scheme adds up any further operations, or NO_TALLY


class SchemeBlock(Protocol):
    """What `make_stepper` needs of the block that holds a scheme's constants."""

    @property
    def equations(self) -> Equations: ...

    @property
    def substeps(self) -> int: ...


def scheme_routine(scheme: type[Block]) -> Callable[[Callable[..., None]], Routine]:
    """Return the decorator for the function that advances a state, given the scheme's block."""
    signature = numba.void(scheme._numba_type_, POINTER, POINTER, POINTER, POINTER)
    return lambda function: Routine(function, signature)


def starts_of(lengths: dict[str, int]) -> dict[str, Any]:
    """Return where each part of a workspace starts, if the parts follow each other.

    The starts are integers. They are left untyped so that they can be passed as any fields.
    """
    starts = itertools.accumulate(lengths.values(), initial=0)
    return dict(zip(lengths, starts, strict=False))


def make_stepper(
    routine: Routine,
    scheme: SchemeBlock,
    sample_time: float,
    work_size: int,
    substep_operations: float,
    modes: int = 0,
    tally: int = NO_TALLY,
) -> Stepper:
    """Return the stepper of a scheme.

    Args:
        routine: the function that advances a state, marked by `scheme_routine`.
        scheme: the block that the routine reads.
        sample_time: the length of a step.
        work_size: how many numbers of workspace the routine needs.
        substep_operations: the floating-point operations in one substep.
        modes: if not 0, the state is this many coefficients, and not the profiles.
        tally: where in its workspace the routine adds up any further operations.
    """
    equations = scheme.equations
    substeps = scheme.substeps
    plain_shape = (modes,) if modes else (equations.fields, equations.nodes)
    is_used = pad(np.ones(plain_shape))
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
    """Advance a state by one sample, in place.

    Row 0 of `trace` gets the readings at the sample's start, and row k those after substep k.
    """
    call(stepper.routine, (stepper.scheme, state, values, work, trace))


@inner
def condition_of(equations: Equations, state: Pointer, values: Pointer, scratch: Pointer) -> int:
    """Return RUNNING, OVER_LIMIT or NOT_FINITE for a state. `scratch` has room for two numbers."""
    evaluate(equations.excess, equations, state, values, scratch)
    excess_over_limits = scratch[0]
    state_sum = scratch[1]
    if not math.isfinite(state_sum):
        return NOT_FINITE
    return OVER_LIMIT if excess_over_limits > 0 else RUNNING


@inner
def load_state(stepper: Stepper, plain: Pointer, state: Pointer) -> None:
    """Copy a plain state into a padded one, whose padding becomes 0."""
    for n in range(stepper.state_size):
        state[n] = 0.0
    for n in range(len(stepper.state_entries)):
        state[stepper.state_entries[n]] = plain[n]


@inner
def store_state(stepper: Stepper, state: Pointer, plain: Pointer) -> None:
    """Copy a padded state into a plain one."""
    for n in range(len(stepper.state_entries)):
        plain[n] = state[stepper.state_entries[n]]


@inner
def store_readings(stepper: Stepper, trace: Pointer, substep: int, plain: Pointer) -> None:
    """Copy one row of a trace into `plain`, without its padding."""
    equations = stepper.equations
    for n in range(len(equations.reading_entries)):
        plain[n] = trace[substep * equations.readings + equations.reading_entries[n]]
