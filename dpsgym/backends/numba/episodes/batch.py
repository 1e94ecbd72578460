"""Any number of copies of an episode: what the environment and the vector environment share."""

import copy as copying
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Integers
from dpsgym.backends.numba.episodes import stepping
from dpsgym.backends.numba.episodes.config import make_config
from dpsgym.backends.numba.episodes.layout import (
    IAE,
    ISM,
    LOSS,
    MOVEMENT,
    PEAK_ERROR,
    REPORT_HEAD,
    SUSPECT,
    TIME,
    TOTAL_COST,
    TOTALS_HEAD,
    UNRESOLVED,
    BatchState,
    EpisodeConfig,
)
from dpsgym.backends.numba.monitor import SolverError, runs_away
from dpsgym.backends.numba.native.lanes import pad, padded
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.search import AccuracyWarning
from dpsgym.model.objective import PARTS
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.equipment import Actuator, Instrument
from dpsgym.tasks.setup import Setup
from dpsgym.tasks.starts import NodeValues, from_points

MAX_BYTES = 4 * 2**30
NO_STATE = np.empty(0)
_SCRATCH = "spares", "works", "traces", "signals", "penalties"
_EPISODE_PARTS = [part.name for part in dataclasses.fields(BatchState) if part.name not in _SCRATCH]


class TrueState(NamedTuple):
    """The true fields by name, at the solver's nodes `x`."""

    x: Array
    fields: dict[str, Array]


@dataclass(frozen=True)
class Totals:
    """An episode so far.

    Attributes:
        loss: the sum of the charges for errors beyond their zones (`error_loss`), for the inputs'
            moves (`move_loss`), for broken constraints (`cost_loss`) and for the running costs
            (`running_loss`). With no zone, the first is the `ism`.
        cost: the sum of each step's `info["cost"]`.
        running_costs: by name, the integral of each that has a price.
        movement: the inputs' travel: the sum of their absolute changes, in half-ranges.
        iae, peak_error: the integral of the absolute errors, and the largest of them. Each error
            is multiplied by the root of its weight.
        time_over, peak_excess: by constraint, how long it was broken and by how much at most,
            in its own units. The excess is negative if it always held.
    """

    loss: float
    ism: float
    error_loss: float
    move_loss: float
    cost_loss: float
    running_loss: float
    cost: float
    movement: float
    iae: float
    peak_error: float
    time_over: dict[str, float]
    peak_excess: dict[str, float]
    running_costs: dict[str, float]


@functools.cache
def step_function() -> Callable[[EpisodeConfig, BatchState, int, int, int], int]:
    """The compiled step without numba's dispatch, which would take as long as the solver."""
    kernel: Any = stepping.step_running
    return kernel.compile((EpisodeConfig._numba_type_, BatchState._numba_type_, *[numba.int64] * 3))


class Batch:
    def __init__(self, setup: Setup, count: int = 1, threads: int = 1) -> None:
        self.setup = setup
        self.count = count
        plant = self.plant = setup.problem.plant
        drifting = [drift.name for drift in setup.problem.drift]
        self.solver = Solver(
            plant, setup.problem.sample_time, setup.refine, setup.parameter_sets, drifting
        )
        self.config = make_config(setup, self.solver)
        outputs = len(plant.outputs)
        self.outputs = slice(REPORT_HEAD, REPORT_HEAD + outputs)
        self.setpoints = slice(self.outputs.stop, self.outputs.stop + outputs)
        self.inputs = slice(self.setpoints.stop, self.setpoints.stop + len(plant.inputs))
        self.copies = self._allocate(count, threads)
        self._has_warned = False
        step_function()

    def _allocate(self, count: int, threads: int) -> BatchState:
        config = self.config
        plant = self.plant
        outputs = len(self.plant.outputs)
        stepper = config.stepper
        plan = config.schedules
        objective = self.setup.problem.objective
        widths = {
            "states": stepper.state_size,
            "values": len(plan.nominal),
            "scheduled": len(plan.nominal),
            "upcoming": outputs * (plan.preview + 1),
            "coming": (plan.lead + 1) * (2 * plan.first_setpoint + len(plan.forecast_channels)),
            "ramps": 2 + 2 * outputs,
            "drifts": len(plan.drifts),
            "losses": len(PARTS),
            "next_changes": len(plan.groups),
            "changes": len(plan.groups),
            **dict.fromkeys(["biases", "delays", "deviations"], len(config.sensing.slots)),
            "taken": int(config.sensing.slots.sum()),
            **dict.fromkeys(["actions", "lags", "approaches"], len(plant.inputs)),
            "observations": len(config.sensing.gains),
            "reports": self.inputs.stop,
            "last_steps": stepper.state_size + len(plan.nominal),
            "totals": TOTALS_HEAD + 2 * len(plant.constraints) + len(plant.costs),
        }
        counters = [
            "keys",
            "steps",
            "pending",
            "alerts",
            "ramps_begun",
            "next_disturbances",
            "next_setpoints",
        ]
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(counters, (count,))
        shapes |= {name: (count, width) for name, width in widths.items()}
        shapes["signals"] = threads, padded(len(objective.signals))
        shapes["penalties"] = threads, padded(2 * len(objective.terms))
        shapes["works"] = count if self._operators_differ() else threads, padded(stepper.work_size)
        shapes["spares"] = threads, stepper.state_size
        shapes["traces"] = threads, padded(stepper.trace_size + 2)
        if (needed := 8 * sum(map(math.prod, shapes.values()))) > MAX_BYTES:
            raise ValueError(
                f"{count:,} copies would take {needed / 2**30:.1f} GiB, over the limit of "
                f"{MAX_BYTES / 2**30:g} GiB. Lower num_envs or refine, or use fewer sensors "
                "or a shorter preview, forecast or delay."
            )
        arrays: dict[str, Any] = {name: np.broadcast_to(0, shape) for name, shape in shapes.items()}
        return BatchState(**arrays)

    def _operators_differ(self) -> bool:
        """Whether copies can need different exponentials, which are too slow to swap each step."""
        plant = self.plant
        scenario = self.setup.scenario
        varying = {
            *plant.input_names,
            *scenario.mismatch,
            *scenario.disturbances,
            *scenario.drift,
            *scenario.dips,
        }
        return bool(self.solver.discretisation.scheme.operator_names(plant) & varying)

    def mark(self, copy: int, generator: np.random.Generator) -> None:
        """Have the next `begin` start a new episode. All its randomness comes from this draw."""
        self.copies.keys[copy] = generator.bit_generator.random_raw() >> 1
        self.copies.pending[copy] = True

    def begin(self, given: Array = NO_STATE) -> None:
        stepping.begin_pending(self.config, self.copies, 0, self.count, 0, given)

    def draw(self, generator: np.random.Generator) -> EpisodeDraw:
        """Of the episode that this generator would start. The running ones are left as they are."""
        config = self.config
        plan = self.config.schedules
        rows = self.setup.steps + 1
        shapes = [
            (rows, len(self.plant.outputs)),
            (rows + plan.lead, self.copies.coming.shape[1] // (plan.lead + 1)),
            (rows, len(config.sensing.slots)),
        ]
        size = 8 * sum(map(math.prod, shapes)) / 2**30
        checks.number("A draw's size in GiB", size, 0, MAX_BYTES / 2**30)
        alone = self.spare(1)
        alone.mark(0, generator)
        alone.begin()
        setpoints, coming, noise = map(np.empty, shapes)
        stepping.skip_steps(config, alone.copies, setpoints, coming, noise)
        preview = alone.copies.upcoming.reshape(setpoints.shape[1], -1).T[1:]
        read = self._read_by
        copies = alone.copies
        return EpisodeDraw(
            start=alone.profiles(0),
            inputs=copies.values[0, : len(self.plant.inputs)],
            parameters=coming[:, len(self.plant.inputs) : plan.first_setpoint],
            setpoints=np.vstack([setpoints, preview]),
            noise=noise[:, read],
            biases=copies.biases[0, read],
            delays=copies.delays[0, read],
            lags=copies.lags[0],
            forecast_walks=coming[:, 2 * plan.first_setpoint :],
        )

    @functools.cached_property
    def _read_by(self) -> Integers:
        """Whose errors each instrument has. An output that a point sensor reads has that one's."""
        sensing = self.config.sensing
        read = np.arange(len(sensing.slots))
        shared = sensing.output_sensor_index
        read[len(read) - len(shared) + np.flatnonzero(shared >= 0)] = shared[shared >= 0]
        return read

    def spare(self, count: int) -> "Batch":
        """Of the same task, with copies of its own."""
        other = copying.copy(self)
        other.count = count
        other.copies = self._allocate(count, 1)
        return other

    def snapshot(self) -> dict[str, NDArray[np.number]]:
        """All that the episodes go on from, with a row for each copy."""
        return {name: getattr(self.copies, name).copy() for name in _EPISODE_PARTS}

    def restore(self, snapshot: Mapping[str, NDArray[np.number]]) -> None:
        """If the snapshot has fewer copies, they are repeated in turn."""
        for name, rows in snapshot.items():
            getattr(self.copies, name)[:] = rows[np.arange(self.count) % len(rows)]

    def true_equipment(self, copy: int) -> tuple[tuple[Actuator, ...], tuple[Instrument, ...]]:
        """With what has been drawn for the present episode."""
        setup = self.setup
        copies = self.copies
        actuators = tuple(
            valve.with_lags(lag, lag) if valve.lag_range else valve
            for valve, lag in zip(setup.true_actuators, copies.lags[copy].tolist(), strict=True)
        )
        instruments = list(setup.true_instruments)
        for k, gauge in enumerate(instruments):
            if gauge.delay_range or gauge.noise_range:
                delay = int(copies.delays[copy, self._read_by[k]])
                noise = (
                    copies.deviations[copy, self._read_by[k]]
                    / setup.problem.sensors.ranges[self._read_by[k]]
                )
                instruments[k] = gauge.with_delays(delay, delay).with_noises(noise, noise)
        return actuators, tuple(instruments)

    def attend(self) -> None:
        """After a step that has raised an alert."""
        alerts = self.copies.alerts
        solver = self.solver
        size = self.solver.stepper.state_size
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
                solver,
                profiles,
                values,
                setpoints,
                self.config.error_limit / np.maximum(self.config.error_scales, 1e-150),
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

    def true_arrays(self, copy: int | slice) -> dict[str, Array]:
        """As `info["state"]` has them."""
        values = self.copies.values[copy, len(self.plant.inputs) : -len(self.plant.outputs)]
        return {"profiles": self.profiles(copy), "parameters": values.copy()}

    def true_parameters(self, copy: int) -> dict[str, float]:
        values = self.copies.values[copy, len(self.plant.inputs) :].tolist()
        return dict(zip(self.plant.parameter_names, values, strict=False))

    def _coming(self, copy: int) -> Array:
        """The rows of `coming_at`, from the present step on."""
        rows = self.copies.coming[copy].reshape(self.config.schedules.lead + 1, -1)
        return rows[(self.copies.steps[copy] + np.arange(len(rows))) % len(rows)]

    def resting_values(self, copy: int) -> Array:
        """The true `Plant.values`, without the drift."""
        count = len(self.plant.value_symbols)
        inputs = len(self.plant.inputs)
        resting = self._coming(copy)[0, count + inputs : 2 * count]
        return np.append(self.copies.values[copy, :inputs], resting)

    def true_forecasts(self, copy: int) -> dict[str, Array]:
        return {
            entry.name: self._coming(copy)[
                1 : entry.samples + 1, self.plant.value_index(entry.name)
            ]
            for entry in self.setup.problem.sensors.forecasts
        }

    def totals(self, copy: int) -> Totals:
        totals = self.copies.totals[copy].tolist()
        constraints = self.plant.constraints
        first_cost = TOTALS_HEAD + 2 * len(constraints)
        times, peaks = np.reshape(totals[TOTALS_HEAD:first_cost], (2, -1)).tolist()
        return Totals(
            loss=float(self.copies.reports[copy, LOSS]),
            **dict(zip(PARTS, self.copies.losses[copy].tolist(), strict=True)),
            ism=float(self.copies.reports[copy, ISM]),
            cost=totals[TOTAL_COST],
            running_costs=dict(zip(self.plant.cost_names, totals[first_cost:], strict=True)),
            movement=totals[MOVEMENT],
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
