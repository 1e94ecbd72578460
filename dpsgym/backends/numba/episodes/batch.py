"""Any number of copies of an episode: what the environment and the vector environment share."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes import stepping
from dpsgym.backends.numba.episodes.config import make_config
from dpsgym.backends.numba.episodes.layout import (
    ALERT,
    COST_LOSS,
    COUNTERS,
    IAE,
    ISM,
    KEY,
    LOSS,
    MOVE_LOSS,
    MOVEMENT,
    PEAK_ERROR,
    PENDING,
    REPORT_HEAD,
    SLOTS,
    SUSPECT,
    TIME,
    TOTALS_HEAD,
    UNRESOLVED,
    BatchState,
    EpisodeConfig,
)
from dpsgym.backends.numba.monitor import SolverError, runs_away
from dpsgym.backends.numba.native.lanes import pad, padded
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.search import AccuracyWarning
from dpsgym.discretise.spectral import operator_names
from dpsgym.model.resolution import SPECTRAL
from dpsgym.tasks.setup import Setup
from dpsgym.tasks.starts import NodeValues, from_points

MAX_BYTES = 4 * 2**30
NO_STATE = np.empty(0)


class TrueState(NamedTuple):
    """The true fields by name, at the solver's nodes `x`."""

    x: Array
    fields: dict[str, Array]


@dataclass(frozen=True)
class Totals:
    """An episode so far.

    Attributes:
        loss: `ism` plus `move_loss` and `cost_loss`, the charges for input moves and for cost.
        movement: the inputs' travel: the sum of their absolute changes, in half-ranges.
        iae, peak_error: the integral of the absolute errors, and the largest of them.
        time_over, peak_excess: by constraint, how long it was broken and by how much at most,
            in its own units. The excess is negative if it always held.
    """

    loss: float
    ism: float
    move_loss: float
    cost_loss: float
    movement: float
    iae: float
    peak_error: float
    time_over: dict[str, float]
    peak_excess: dict[str, float]


@functools.cache
def step_function() -> Callable[[EpisodeConfig, BatchState, int, int, int], int]:
    """The compiled step without numba's dispatch, which would take as long as the solver."""
    kernel: Any = stepping.step_running
    return kernel.compile((EpisodeConfig._numba_type_, BatchState._numba_type_, *[numba.int64] * 3))


class Batch:
    def __init__(self, setup: Setup, count: int = 1, threads: int = 1) -> None:
        self.setup, self.count = setup, count
        plant = self.plant = setup.problem.plant
        drifting = [drift.name for drift in setup.problem.drift]
        self.solver = Solver(
            plant, setup.problem.sample_time, setup.refine, setup.parameter_sets, drifting
        )
        config = self.config = make_config(setup, self.solver)
        stepper, plan, outputs = self.solver.stepper, config.schedules, len(plant.outputs)
        self.outputs = slice(REPORT_HEAD, REPORT_HEAD + outputs)
        self.setpoints = slice(self.outputs.stop, self.outputs.stop + outputs)
        self.inputs = slice(self.setpoints.stop, self.setpoints.stop + len(plant.inputs))
        widths = {
            "states": stepper.state_size,
            "values": len(plan.nominal),
            "scheduled": len(plan.nominal),
            "upcoming": outputs * (plan.preview + 1),
            "ramps": 2 + 2 * outputs,
            "drifts": len(plan.drifts),
            "counters": COUNTERS,
            "next_changes": len(plan.groups),
            "changes": len(plan.groups),
            "biases": len(config.sensing.timing),
            "taken": int(config.sensing.timing[:, SLOTS].sum()),
            "actions": len(plant.inputs),
            "observations": len(config.sensing.gains),
            "reports": self.inputs.stop,
            "last_steps": stepper.state_size + len(plan.nominal),
            "totals": TOTALS_HEAD + 2 * len(plant.constraints),
        }
        shapes = {name: (count, width) for name, width in widths.items()}
        shapes["works"] = count if self._operators_differ() else threads, padded(stepper.work_size)
        shapes["spares"] = threads, stepper.state_size
        shapes["traces"] = threads, padded(stepper.trace_size + 2)
        if (needed := 8 * sum(map(math.prod, shapes.values()))) > MAX_BYTES:
            raise ValueError(
                f"{count:,} copies would take {needed / 2**30:.1f} GiB, over the limit of "
                f"{MAX_BYTES / 2**30:g} GiB. Lower num_envs or refine, or use fewer sensors, "
                "a shorter preview or shorter delays."
            )
        arrays: dict[str, Any] = {name: np.broadcast_to(0, shape) for name, shape in shapes.items()}
        self.copies = BatchState(**arrays)
        self._has_warned = False
        step_function()

    def _operators_differ(self) -> bool:
        """Whether copies can need different exponentials, which are too slow to swap each step."""
        plant, scenario = self.plant, self.setup.scenario
        varying = {
            *plant.input_names,
            *scenario.mismatch,
            *scenario.disturbances,
            *scenario.drift,
            *scenario.dips,
        }
        return plant.method == SPECTRAL and bool(operator_names(plant) & varying)

    def mark(self, copy: int, generator: np.random.Generator) -> None:
        """Have the next `begin` start a new episode. All its randomness comes from this draw."""
        counters = self.copies.counters
        counters[copy, KEY], counters[copy, PENDING] = generator.bit_generator.random_raw() >> 1, 1

    def begin(self, given: Array = NO_STATE) -> None:
        stepping.begin_pending(self.config, self.copies, 0, self.count, 0, given)

    def attend(self) -> None:
        """After a step that has raised an alert."""
        alerts, solver, size = (
            self.copies.counters[:, ALERT],
            self.solver,
            self.solver.stepper.state_size,
        )
        advice = (
            f"Make the environment with refine={2 * solver.refine}, or widen the declared ranges "
            "and spreads to where the plant goes, so that a finer resolution is found."
        )
        for copy in np.flatnonzero(alerts & SUSPECT):
            state, values, setpoints = np.split(
                self.copies.last_steps[copy], [size, size + len(self.plant.value_symbols)]
            )
            profiles = state.reshape(len(self.plant.fields), -1)[:, : solver.grid.intervals + 1]
            if alerts[copy] & UNRESOLVED or not runs_away(
                solver, profiles, values, setpoints, self.config.error_limit
            ):
                raise SolverError(
                    f"The {solver.method} solver of {self.setup.problem.name} has failed by "
                    f"t = {self.copies.reports[copy, TIME]:g}, which is no runaway of the "
                    f"plant. {advice}"
                )
        if not self._has_warned and (alerts == UNRESOLVED).any():
            self._has_warned = True
            warnings.warn(
                f"The state of {self.setup.problem.name} is too sharp for its solver's "
                f"{solver.grid.intervals} intervals, so results may be wrong. {advice}",
                AccuracyWarning,
                stacklevel=2,
            )

    def given_state(self, options: object) -> Array:
        """The user's own profiles on the solver's grid, with NaN for the fields left out."""
        if options is not None and not isinstance(options, Mapping):
            raise ValueError(f"options must be a dict, not {options!r}.")
        for name in (name for name in options or () if name not in ("state", "reset_mask")):
            warnings.warn(
                f'reset ignores the option {name!r}. It takes "state"; parameters and all else '
                "are keywords of gym.make.",
                stacklevel=3,
            )
        if not options or options.get("state") is None:
            return NO_STATE
        state = (
            options["state"].fields if isinstance(options["state"], TrueState) else options["state"]
        )
        return pad(from_points(self.plant, self.solver.grid, state)).ravel()

    def profiles(self, copy: int | slice) -> Array:
        """The true state, by field and node; for a slice, by copy first."""
        equations = self.solver.stepper.equations
        states = self.copies.states.reshape(self.count, equations.fields, equations.stride)
        return states[copy, :, : equations.nodes].copy()

    def true_state(self, copy: int | slice) -> TrueState:
        fields = np.moveaxis(self.profiles(copy), -2, 0)
        return TrueState(
            self.solver.grid.nodes,
            NodeValues(self.solver.grid, dict(zip(self.plant.field_names, fields, strict=True))),
        )

    def true_parameters(self, copy: int) -> dict[str, float]:
        values = self.copies.values[copy, len(self.plant.inputs) :].tolist()
        return dict(zip(self.plant.parameter_names, values, strict=False))

    def totals(self, copy: int) -> Totals:
        totals, constraints = self.copies.totals[copy].tolist(), self.plant.constraints
        times, peaks = (
            totals[TOTALS_HEAD:][: len(constraints)],
            totals[TOTALS_HEAD + len(constraints) :],
        )
        return Totals(
            loss=float(self.copies.reports[copy, LOSS]),
            ism=float(self.copies.reports[copy, ISM]),
            movement=totals[MOVEMENT],
            move_loss=totals[MOVE_LOSS],
            cost_loss=totals[COST_LOSS],
            iae=totals[IAE],
            peak_error=totals[PEAK_ERROR],
            time_over={c.name: time for c, time in zip(constraints, times, strict=True)},
            peak_excess={
                c.name: peak * c.scale for c, peak in zip(constraints, peaks, strict=True)
            },
        )


def bad_action(action: object, shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"An action must be finite numbers of shape {shape}, normally in [-1, 1], "
        f"not {action!r}. The episode is as it was."
    )


def as_action(action: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.number]:
    try:
        array = np.asarray(action)
    except (TypeError, ValueError, RuntimeError):
        raise bad_action(action, shape) from None
    if array.shape != shape or array.dtype.kind not in "fiu":
        raise bad_action(action, shape)
    return array
