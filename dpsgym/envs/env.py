"""The Gymnasium environment, which is a thin adapter over the compiled back end.

`gym.make("dps/PFR-v0", **keywords)` finds the id that `plants/catalogue.py` has registered, and
calls `PlantEnv`. Its constructor does two things:

1. `as_setup` looks up the plant's `Benchmark`, and `tasks/setup.py` joins that with the scenario
   and the keywords into a `Setup`. Every keyword is checked there.
2. `Batch`, in `backends/numba/episodes/batch.py`, builds the `Solver`, which discretises the
   equations and compiles them. It lays the task out as the constant `batch.config`, and allocates
   `batch.copies`, the arrays that hold an episode's state with one row for each copy.

`env.step(action)` writes the action into `batch.copies`, and makes one compiled call:
`step_running` in `backends/numba/episodes/stepping.py`. That passes the action through the
actuators, advances the plant by one sample, charges the loss, moves the setpoints and parameters
on, and reads the sensors. It leaves an observation and a report in `batch.copies`, which
`PlantEnv._transition` copies into Gymnasium's five values.
"""

import copy
from typing import NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np

from dpsgym._support.arrays import Array, Frame, Signal
from dpsgym._support.files import Json
from dpsgym.backends.numba.episodes.actions import as_action, bad_action
from dpsgym.backends.numba.episodes.batch import Batch, TrueState, step_function
from dpsgym.backends.numba.episodes.layout import ALERTED, BAD_ACTION, REPORT_HEAD
from dpsgym.backends.numba.episodes.totals import Totals
from dpsgym.discretise.grids import Grid
from dpsgym.envs.interface import (
    METADATA,
    PlantInterface,
    as_setup,
    checked_render_mode,
    display_for,
)
from dpsgym.tasks import Benchmark
from dpsgym.tasks.equipment import Actuator, Instrument
from dpsgym.tasks.setup import Setup

_FLOAT32 = np.dtype(np.float32)

AnyEnv: TypeAlias = gym.Env[Signal, Signal] | gym.vector.VectorEnv


class Truth(NamedTuple):
    """The true state of an episode, which only the oracle is given.

    Attributes:
        grid: the solver's grid.
        profiles: the fields on that grid, with the shape (fields, nodes).
        values: the applied inputs and the true parameters, in the order of `Plant.values`.
        steps_left: the steps until the episode is truncated.
        resting_values: `values` without the drift.
        actuators, instruments: the true equipment, with what was drawn for this episode.
        forecasts: by parameter, its coming values without the forecast's errors.
    """

    grid: Grid
    profiles: Array
    values: Array
    steps_left: int
    resting_values: Array
    actuators: tuple[Actuator, ...]
    instruments: tuple[Instrument, ...]
    forecasts: dict[str, Array]


class PlantEnv(PlantInterface, gym.Env[Signal, Signal]):
    """One plant under one scenario. It runs a `Batch` of one copy, whose index is 0.

    Args:
        benchmark: a plant's name or id, a `Benchmark`, or a finished `Setup`.
        render_mode: None, "rgb_array" or "human".
        state_in_info: whether `info["state"]` holds the true profiles and parameters.
        keywords: those that the manual's page on environments lists.
    """

    metadata = METADATA
    _CHANGING_ATTRIBUTES = "_np_random", "_np_random_seed", "_is_running"

    def __init__(
        self,
        benchmark: str | Benchmark | Setup,
        render_mode: str | None = None,
        *,
        state_in_info: bool = False,
        **keywords: object,
    ) -> None:
        self.render_mode = checked_render_mode(render_mode)
        self.state_in_info = state_in_info
        setup = as_setup(benchmark, keywords)
        self.batch = Batch(setup)
        self.keywords = copy.deepcopy(keywords)
        self.observation_space, self.action_space = self._single_spaces()
        self._action_shape = self.action_space.shape or ()
        self._is_running = False
        self._display = display_for(self.batch, self.render_mode)

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Signal, Json]:
        """Start an episode. `options["state"]` gives profiles to start from, by field.

        One number from `np_random` decides all that is random in the episode.
        """
        user_start = self.batch.given_state(options)
        super().reset(seed=seed)
        self.batch.mark(0, self.np_random)
        self.batch.begin(user_start)
        self._is_running = True
        obs, _, _, _, info = self._transition()
        return obs, info

    def step(self, action: Signal) -> tuple[Signal, float, bool, bool, Json]:
        """Hold an action for one sample. Its range of [-1, 1] spans each input's bounds.

        The reward is -(the step's loss) / `problem.reward_scale`. The episode is terminated if the
        plant runs away, and truncated when its time is up. `info` is free of noise, and has:

        - `time`, `outputs`, `setpoints` and `inputs`, as they are now, in physical units;
        - `ism`, the integral of the weighted squared errors since the episode began;
        - `loss`, which is that plus the charges for moves, constraints and running costs;
        - `cost`, which says how far this one step broke the constraints.
        """
        self._check_started()
        batch = self.batch
        # The usual action skips the conversion, which would be a large part of a step's time.
        is_float32 = type(action) is np.ndarray and action.dtype is _FLOAT32
        if not (is_float32 and action.shape == self._action_shape):
            action = as_action(action, self._action_shape)  # type: ignore[assignment]
        batch.copies.actions[0] = action
        # This is the compiled `step_running`, for the copies from 0 up to 1, on thread 0.
        status = step_function()(batch.config, batch.copies, 0, 1, 0)
        if status == BAD_ACTION:
            raise bad_action(action, self._action_shape)
        transition = self._transition()
        if status == ALERTED:  # The solver may have failed, or its grid may be too coarse.
            batch.attend()
        return transition

    def _check_started(self) -> None:
        if not self._is_running:
            raise gym.error.ResetNeeded("There is no episode, or it ran away. Call reset().")

    def _transition(self) -> tuple[Signal, float, bool, bool, Json]:
        """Return what the last reset or step has left in the batch, as the five values of `step`.

        This also notes the end of an episode that has run away, and shows the step to the display.
        """
        batch = self.batch
        report = batch.copies.reports[0].copy()
        time, ism, reward, terminated, truncated, cost, loss = report.tolist()[:REPORT_HEAD]
        info = {
            "time": time,
            "outputs": report[batch.outputs],
            "setpoints": report[batch.setpoints],
            "inputs": report[batch.inputs],
            "ism": ism,
            "cost": cost,
            "loss": loss,
        }
        if self.state_in_info:
            info["state"] = batch.true_arrays(0)
        if terminated:
            self._is_running = False
        if self._display is not None:
            self._display.record()
        return batch.copies.observations[0].copy(), reward, terminated > 0, truncated > 0, info

    def profiles(self) -> TrueState:
        """Return the true fields with their grid, as `(x, {name: values})`."""
        return self.batch.true_state(0)

    def true_parameters(self) -> dict[str, float]:
        """Return the true plant's present parameters, mismatch and disturbances included."""
        return self.batch.true_parameters(0)

    def truth(self) -> Truth:
        """Return the true state of the episode, which only the oracle is given."""
        batch = self.batch
        # The batch keeps the setpoints after the inputs and the parameters.
        values = batch.copies.values[0, : -len(batch.plant.outputs)].copy()
        actuators, instruments = batch.true_equipment(0)
        return Truth(
            grid=batch.solver.grid,
            profiles=batch.profiles(0),
            values=values,
            steps_left=batch.setup.steps - int(batch.copies.steps[0]),
            resting_values=batch.resting_values(0),
            actuators=actuators,
            instruments=instruments,
            forecasts=batch.true_forecasts(0),
        )

    def totals(self) -> Totals:
        """Return the parts of the loss, the IAE, and how each constraint has fared so far."""
        return self.batch.totals(0)

    def render(self) -> Frame | None:
        """Return a picture of the episode so far in the mode "rgb_array", and otherwise None."""
        return None if self._display is None else self._display.frame(0)

    def close(self) -> None:
        """Close the figure, if there is one."""
        if self._display is not None:
            self._display.close()
