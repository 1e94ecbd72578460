"""Any number of copies of an episode, as the environment and the vector environment drive them.

A reset calls `Batch.mark` for each copy, and then `Batch.begin`. A step writes `copies.actions`,
calls `step_function()`, and calls `Batch.attend` if that returns ALERTED. Both leave their results
in `copies.observations` and `copies.reports`.
"""

import copy as copying
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.episodes import draws
from dpsgym.backends.numba.episodes.alerts import solver_has_failed, suspect_step
from dpsgym.backends.numba.episodes.allocation import EPISODE_ARRAYS, allocate
from dpsgym.backends.numba.episodes.config import make_config
from dpsgym.backends.numba.episodes.layout import (
    REPORT_HEAD,
    SUSPECT,
    TIME,
    UNRESOLVED,
    BatchState,
    EpisodeConfig,
)
from dpsgym.backends.numba.episodes.starting import begin_pending
from dpsgym.backends.numba.episodes.stepping import step_running
from dpsgym.backends.numba.episodes.totals import Totals, read_totals
from dpsgym.backends.numba.monitor import SolverError, rootless_state
from dpsgym.backends.numba.native.lanes import pad
from dpsgym.backends.numba.solver import Solver
from dpsgym.discretise.search import AccuracyWarning
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.equipment import Actuator, Instrument
from dpsgym.tasks.keywords import check_other_option
from dpsgym.tasks.setup import Setup
from dpsgym.tasks.user_profiles import NodeValues, from_points

NO_STATE = np.empty(0)  # stands for the user's state when a reset is given none


class TrueState(NamedTuple):
    """The true fields by name, at the solver's nodes `x`."""

    x: Array
    fields: dict[str, Array]


@functools.cache
def step_function() -> Callable[[EpisodeConfig, BatchState, int, int, int], int]:
    """Return `step_running` without numba's dispatch, which would take as long as the solver."""
    integer = numba.int64
    signature = (EpisodeConfig._numba_type_, BatchState._numba_type_, integer, integer, integer)
    return step_running.compile(signature)  # type: ignore[attr-defined]


class Batch:
    """`count` copies of a task's episode, which up to `threads` threads may step at once.

    Attributes:
        config: what the copies share.
        copies: the arrays that hold their episodes.
        outputs, setpoints, inputs: the columns of `copies.reports` that hold each of these.
    """

    def __init__(self, setup: Setup, count: int = 1, threads: int = 1) -> None:
        problem = setup.problem
        self.setup = setup
        self.count = count
        self.plant = problem.plant
        drifting = [drift.name for drift in problem.drift]
        self.solver = Solver(
            self.plant, problem.sample_time, setup.refine, setup.parameter_sets, drifting
        )
        self.config = make_config(setup, self.solver)
        self.copies = allocate(setup, self.solver, self.config, count, threads)

        output_count = len(self.plant.outputs)
        self.outputs = slice(REPORT_HEAD, REPORT_HEAD + output_count)
        self.setpoints = slice(self.outputs.stop, self.outputs.stop + output_count)
        self.inputs = slice(self.setpoints.stop, self.setpoints.stop + len(self.plant.inputs))

        self._has_warned = False
        step_function()  # compiled here, so that the first step does not wait for it

    # Starting and stepping.

    def given_state(self, options: object) -> Array:
        """Return the state in a reset's `options` as `begin` takes it, or NO_STATE if none is.

        The user's profiles are moved to the solver's grid, and a field left out becomes NaN.
        """
        if options is None:
            return NO_STATE
        if not isinstance(options, Mapping):
            raise ValueError(f"options must be a dict, not {options!r}.")
        for name in options:
            if name not in ("state", "reset_mask"):
                check_other_option(name, self.plant)
        state = options.get("state")
        if state is None:
            return NO_STATE
        if isinstance(state, TrueState):
            state = state.fields
        return pad(from_points(self.plant, self.solver.grid, state)).ravel()

    def mark(self, copy: int, generator: np.random.Generator) -> None:
        """Have the next `begin` start a new episode in a copy.

        All of the episode's randomness comes from the one key that is drawn here.
        """
        self.copies.keys[copy] = generator.bit_generator.random_raw() >> 1  # to fit an int64
        self.copies.pending[copy] = True

    def begin(self, user_state: Array = NO_STATE) -> None:
        """Start the episodes of the marked copies. `user_state` is from `given_state`."""
        begin_pending(self.config, self.copies, 0, self.count, 0, user_state)

    def attend(self) -> None:
        """Look into the alerts that a step has set.

        Raise a SolverError if the solver has failed. Warn, once, if it does not resolve a state.
        """
        alerts = self.copies.alerts
        solver = self.solver
        advice = (
            f"Make the environment with refine={2 * solver.refine}, or widen the declared ranges "
            "and spreads to where the plant goes, so that a finer resolution is found."
        )
        for copy in np.flatnonzero(alerts & SUSPECT).tolist():
            profiles, values, _ = suspect_step(solver, self.config, self.copies, copy)
            if state := rootless_state(solver, profiles, values):
                low, high = state.range
                raise SolverError(
                    f"By t = {self.copies.reports[copy, TIME]:g}, the equation of {state.name} has "
                    f"no root in or near its range of {low:g} to {high:g}. Widen that range, or "
                    "narrow the inputs' bounds to where the equation can be met."
                )
            if solver_has_failed(solver, self.config, self.copies, copy):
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

    # Copying episodes.

    def spare(self, count: int) -> "Batch":
        """Return another batch of the same task and solver, with `count` copies of its own."""
        other = copying.copy(self)
        other.count = count
        other.copies = allocate(self.setup, self.solver, self.config, count, threads=1)
        return other

    def snapshot(self) -> dict[str, NDArray[np.number]]:
        """Return every array that decides how the episodes go on, with a row for each copy."""
        return {name: getattr(self.copies, name).copy() for name in EPISODE_ARRAYS}

    def restore(self, snapshot: Mapping[str, NDArray[np.number]]) -> None:
        """Go back to a snapshot. If it has fewer copies than this batch, they repeat in turn."""
        for name, rows in snapshot.items():
            getattr(self.copies, name)[:] = rows[np.arange(self.count) % len(rows)]

    def draw(self, generators: Sequence[np.random.Generator]) -> EpisodeDraw:
        """Return the draws of the episodes that some generators would start, along a first axis.

        No running copy changes.
        """
        draws.check_draw_size(self.config, len(generators))
        spare = self.spare(len(generators))
        for copy, generator in enumerate(generators):
            spare.mark(copy, generator)
        spare.begin()
        return draws.record_draws(self.config, spare.copies, spare.profiles(slice(None)))

    # Reading the truth, which an agent does not see.

    def profiles(self, copy: int | slice) -> Array:
        """Return the true state, with the shape (fields, nodes), or (copies, fields, nodes)."""
        equations = self.solver.stepper.equations
        states = self.copies.states.reshape(self.count, equations.fields, equations.stride)
        return states[copy, :, : equations.nodes].copy()

    def true_state(self, copy: int | slice) -> TrueState:
        """Return the true fields by name, each with the shape (nodes,), or (copies, nodes)."""
        grid = self.solver.grid
        by_field = np.moveaxis(self.profiles(copy), -2, 0)
        by_name = dict(zip(self.plant.field_names, by_field, strict=True))
        return TrueState(grid.nodes, NodeValues(grid, by_name))

    def true_arrays(self, copy: int | slice) -> dict[str, Array]:
        """Return the true profiles, parameters and inputs, as `info["state"]` has them."""
        parameters = self.copies.values[copy, len(self.plant.inputs) : -len(self.plant.outputs)]
        inputs = self.copies.values[copy, : len(self.plant.inputs)]
        return {
            "profiles": self.profiles(copy),
            "parameters": parameters.copy(),
            "inputs": inputs.copy(),
        }

    def true_parameters(self, copy: int) -> dict[str, float]:
        """Return the true plant's present parameters by name."""
        parameters = self.copies.values[copy, len(self.plant.inputs) : -len(self.plant.outputs)]
        return dict(zip(self.plant.parameter_names, parameters.tolist(), strict=False))

    def resting_values(self, copy: int) -> Array:
        """Return the true `Plant.values`, without the drift and the dips."""
        value_count = len(self.plant.value_symbols)
        input_count = len(self.plant.inputs)
        resting = self._parameter_window(copy)[0, value_count + input_count : 2 * value_count]
        return np.append(self.copies.values[copy, :input_count], resting)

    def true_forecasts(self, copy: int) -> dict[str, Array]:
        """Return the coming values of each parameter that is forecast, without their errors."""
        forecasts = {}
        for forecast in self.setup.problem.sensors.forecasts:
            channel = self.plant.value_index(forecast.name)
            window = self._parameter_window(copy)
            forecasts[forecast.name] = window[1 : forecast.samples + 1, channel]
        return forecasts

    def true_equipment(self, copy: int) -> tuple[tuple[Actuator, ...], tuple[Instrument, ...]]:
        """Return the declared actuators and instruments, as drawn for a copy's episode, if any."""
        if not self.copies.actuators[copy].any():
            declared = self.setup.layers[0]
            return declared.actuators, declared.instruments
        actuators = draws.drawn_actuators(self.setup, self.copies, copy)
        instruments = draws.drawn_instruments(self.setup, self.config.sensing, self.copies, copy)
        return actuators, instruments

    def totals(self, copy: int) -> Totals:
        """Return the loss and the other figures of a copy's episode so far."""
        return read_totals(self.plant, self.copies, copy)

    def _parameter_window(self, copy: int) -> Array:
        """Return the rows of `schedules.parameters_at` in order, from the present step on."""
        rows = self.copies.parameter_window[copy].reshape(self.config.schedules.lead + 1, -1)
        return rows[(self.copies.steps[copy] + np.arange(len(rows))) % len(rows)]
