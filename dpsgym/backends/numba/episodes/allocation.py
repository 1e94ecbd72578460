"""The shapes of a `BatchState`'s arrays, and the limit on their size."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from dpsgym.backends.numba.episodes.layout import (
    ACTUATOR_SIZE,
    INSTRUMENT_SIZE,
    RAMP_HEAD,
    REPORT_HEAD,
    TOTALS_HEAD,
    BatchState,
    EpisodeConfig,
)
from dpsgym.backends.numba.native.jit import inlined
from dpsgym.backends.numba.native.lanes import padded
from dpsgym.backends.numba.native.pointers import Pointer, row
from dpsgym.backends.numba.solver import Solver
from dpsgym.model.objective import PARTS
from dpsgym.tasks.setup import Setup

MAX_GIBIBYTES = 4  # for the arrays of a batch, and for those of an `EpisodeDraw`
_SCRATCH_ARRAYS = ("previous_states", "works", "traces", "signals", "penalties")
# The names of the arrays that decide how the episodes go on.
EPISODE_ARRAYS = [
    field.name for field in dataclasses.fields(BatchState) if field.name not in _SCRATCH_ARRAYS
]


def allocate(
    setup: Setup, solver: Solver, config: EpisodeConfig, count: int, threads: int
) -> BatchState:
    """Return zeroed arrays for `count` copies, which `threads` threads may step at once."""
    stepper = config.stepper
    objective = setup.problem.objective
    workspaces = count if _operators_differ(setup, solver) else threads
    shapes = {name: (count, *shape) for name, shape in _shapes_of_one_copy(config).items()}
    shapes |= {
        "previous_states": (threads, stepper.state_size),
        "works": (workspaces, padded(stepper.work_size)),
        # `condition_of` writes two numbers after the trace.
        "traces": (threads, padded(stepper.trace_size + 2)),
        "signals": (threads, padded(len(objective.signals))),
        "penalties": (threads, padded(2 * len(objective.terms))),
    }
    size = gibibytes(shapes.values())
    if size > MAX_GIBIBYTES:
        raise ValueError(
            f"{count:,} copies would take {size:.1f} GiB, over the limit of "
            f"{MAX_GIBIBYTES:g} GiB. Lower num_envs or refine, or use fewer sensors "
            "or a shorter preview, forecast or delay."
        )
    # A block copies each array into memory of its own, with its field's type.
    arrays: dict[str, NDArray] = {name: np.broadcast_to(0, shape) for name, shape in shapes.items()}
    return BatchState(**arrays)


def gibibytes(shapes: Iterable[tuple[int, ...]]) -> float:
    """Return the size in GiB of arrays of 8-byte numbers that have these shapes."""
    return 8 * sum(math.prod(shape) for shape in shapes) / 2**30


def _shapes_of_one_copy(config: EpisodeConfig) -> dict[str, tuple[int, ...]]:
    """Return the shape of each of the `EPISODE_ARRAYS`, without the axis of the copies."""
    equations = config.stepper.equations
    schedules = config.schedules
    state_size = config.stepper.state_size
    channels = len(schedules.nominal)
    groups = len(schedules.random_groups)
    instruments = len(config.sensing.slots)
    return {
        "states": (state_size,),
        "values": (channels,),
        "keys": (),
        "steps": (),
        "kinds": (),
        "pending": (),
        "scheduled": (channels,),
        "parameter_window": ((schedules.lead + 1) * schedules.window_width,),
        "setpoint_window": (equations.outputs * (schedules.preview + 1),),
        "ramps": (RAMP_HEAD + 2 * equations.outputs,),
        "ramps_begun": (),
        "drifts": (len(schedules.drifts),),
        "next_disturbances": (),
        "next_setpoints": (),
        "next_changes": (groups,),
        "change_counts": (groups,),
        "actuators": (len(config.actuation.slots) * ACTUATOR_SIZE,),
        "start_inputs": (equations.inputs,),
        "command_buffers": (int(config.actuation.slots.sum()),),
        "instruments": (len(config.sensing.periods) * INSTRUMENT_SIZE,),
        "hidden_noise_deviations": (instruments,),
        "sensor_drifts": (instruments,),
        "stuck_times": (instruments,),
        "shown_readings": (instruments,),
        "biases": (instruments,),
        "delays": (instruments,),
        "noise_deviations": (instruments,),
        "reading_buffers": (int(config.sensing.slots.sum()),),
        "actions": (equations.inputs,),
        "observations": (len(config.sensing.gains),),
        "reports": (REPORT_HEAD + 2 * equations.outputs + equations.inputs,),
        "totals": (TOTALS_HEAD + 2 * equations.constraints + equations.costs,),
        "losses": (len(PARTS),),
        "alerts": (),
        "suspect_steps": (state_size + channels,),
    }


def _operators_differ(setup: Setup, solver: Solver) -> bool:
    """Return whether copies can need different matrix exponentials.

    Those are too slow to build again at every step, so each copy then has its own workspace.
    """
    plant = setup.problem.plant
    scenario = setup.scenario
    varying = {
        *plant.input_names,
        *setup.kinds[-1].mismatch,
        *scenario.disturbances,
        *scenario.drift,
        *scenario.dips,
    }
    return bool(solver.discretisation.scheme.operator_names(plant) & varying)


@inlined
def work_of(batch: BatchState, copy: int, thread: int) -> Pointer:
    """Return the scheme's workspace: the copy's own if it has one, and otherwise the thread's."""
    each_copy_has_one = len(batch.works) == len(batch.states)
    return row(batch.works, copy if each_copy_has_one else thread)
