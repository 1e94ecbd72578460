"""The Gymnasium environment."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Frame, Signal
from dpsgym._support.files import Json
from dpsgym.backends.numba.episodes.actions import as_action, bad_action
from dpsgym.backends.numba.episodes.batch import Batch, TrueState, step_function
from dpsgym.backends.numba.episodes.layout import ALERTED, BAD_ACTION, REPORT_HEAD
from dpsgym.backends.numba.episodes.totals import Totals
from dpsgym.discretise.grids import Grid
from dpsgym.envs.branching import Rollouts, Snapshot, roll_out, task_of
from dpsgym.envs.screen import Screen
from dpsgym.plants.registry import find_benchmark
from dpsgym.tasks import Benchmark, Problem
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.equipment import Actuator, Instrument
from dpsgym.tasks.sensors import CLIP
from dpsgym.tasks.setup import Setup, set_up

INFO = "time", "outputs", "setpoints", "inputs", "ism", "cost", "loss"
METADATA: Json = {"render_modes": ["rgb_array", "human"], "render_fps": 15}
_FLOAT32 = np.dtype(np.float32)

AnyEnv: TypeAlias = gym.Env[Signal, Signal] | gym.vector.VectorEnv


class Truth(NamedTuple):
    """What only the oracle is given."""

    grid: Grid
    profiles: Array
    values: Array  # the true `Plant.values`
    steps_left: int
    resting_values: Array  # `values` without the drift
    actuators: tuple[Actuator, ...]
    instruments: tuple[Instrument, ...]
    forecasts: dict[str, Array]  # without their errors


class PlantInterface:
    """What the environment and the vector environment both tell about themselves."""

    batch: Batch
    _action_shape: tuple[int, ...]
    _screen: Screen | None
    _STATE: tuple[str, ...]  # its attributes that change from step to step

    @property
    def problem(self) -> Problem:
        """What an agent is built from."""
        return self.batch.setup.problem

    @property
    def observation_names(self) -> list[str]:
        return list(self.problem.sensors.names)

    def to_physical(self, obs: ArrayLike) -> Array:
        """Observations in physical units, in the order of `observation_names`."""
        return self.problem.sensors.physical(obs)

    def to_action(self, inputs: ArrayLike) -> Signal:
        """The action that commands physical `inputs`."""
        return self.problem.action(np.asarray(inputs, float))

    def draw(self, seed: int) -> EpisodeDraw:
        """The start, parameters, setpoints and sensors' errors of a single `reset(seed=seed)`."""
        return self.batch.draw(seeding.np_random(seed)[0])

    def get_state(self) -> Snapshot:
        """All that decides what comes next, in this episode and in those after it."""
        attributes = copy.deepcopy({name: getattr(self, name) for name in self._STATE})
        return Snapshot(task_of(self, self.batch), self.batch.snapshot(), attributes)

    def set_state(self, state: Snapshot) -> Signal:
        """Go on from what `get_state` gave, here or in a twin. Gives the observation."""
        if not isinstance(state, Snapshot) or state.task != task_of(self, self.batch):
            raise ValueError(
                "set_state takes what get_state gave, in an environment of the same plant, "
                "keywords and number of copies."
            )
        self.batch.restore(state.episodes)
        vars(self).update(copy.deepcopy(state.attributes))
        if self._screen is not None:
            self._screen.record([True] * self.batch.count)
        return self.batch.copies.observations.reshape(*self._action_shape[:-1], -1).copy()

    def rollout(self, actions: ArrayLike) -> Rollouts:
        """Try plans of shape (rollouts, steps, *action's shape), and stay where it is.

        Each meets the very noise, drift and setpoints that the episode has in store.
        """
        self._check_started()
        return roll_out(self.batch, actions, self._action_shape)

    def _check_started(self) -> None:
        raise NotImplementedError

    def _spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        sizes = len(self.problem.sensors.names), len(self.problem.plant.inputs)
        spaces = gym.spaces.Box(-CLIP, CLIP, sizes[:1]), gym.spaces.Box(-1.0, 1.0, sizes[1:])
        # A saved Stable-Baselines3 model keeps its spaces, and so tells what it was trained on.
        for space in spaces:
            vars(space)["dpsgym_layout"] = self.problem.layout
        return spaces


def as_setup(benchmark: str | Benchmark | Setup, keywords: Mapping[str, object]) -> Setup:
    return (
        benchmark if isinstance(benchmark, Setup) else set_up(find_benchmark(benchmark), keywords)
    )


def checked_render_mode(render_mode: object) -> str | None:
    if render_mode is None:
        return None
    return checks.choice("render_mode", render_mode, METADATA["render_modes"])


def screen_for(batch: Batch, render_mode: str | None) -> Screen | None:
    return Screen(batch, render_mode, METADATA["render_fps"]) if render_mode else None


class PlantEnv(PlantInterface, gym.Env[Signal, Signal]):
    """One plant under one scenario. The manual's page on environments lists the keywords."""

    metadata = METADATA
    _STATE = "_np_random", "_np_random_seed", "_is_running"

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
        self.batch = Batch(as_setup(benchmark, keywords))
        self.observation_space, self.action_space = self._spaces()
        self._action_shape = self.action_space.shape or ()
        self._is_running = False
        self.keywords = copy.deepcopy(keywords)
        self._screen = screen_for(self.batch, self.render_mode)

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[Signal, Json]:
        given = self.batch.given_state(options)
        super().reset(seed=seed)
        self.batch.mark(0, self.np_random)
        self.batch.begin(given)
        self._is_running = True
        obs, _, _, _, info = self._transition()
        return obs, info

    def _check_started(self) -> None:
        if not self._is_running:
            raise gym.error.ResetNeeded("There is no episode, or it ran away. Call reset().")

    def step(self, action: Signal) -> tuple[Signal, float, bool, bool, Json]:
        self._check_started()
        batch = self.batch
        is_usual = type(action) is np.ndarray and action.dtype is _FLOAT32
        if not (is_usual and action.shape == self._action_shape):
            action = as_action(action, self._action_shape)  # type: ignore[assignment]
        batch.copies.actions[0] = action
        status = step_function()(batch.config, batch.copies, 0, 1, 0)
        if status == BAD_ACTION:
            raise bad_action(action, self._action_shape)
        transition = self._transition()
        if status == ALERTED:
            batch.attend()
        return transition

    def _transition(self) -> tuple[Signal, float, bool, bool, Json]:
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
        if self._screen is not None:
            self._screen.record()
        return batch.copies.observations[0].copy(), reward, terminated > 0, truncated > 0, info

    def profiles(self) -> TrueState:
        """The true fields with their grid, as `(x, {name: values})`."""
        return self.batch.true_state(0)

    def true_parameters(self) -> dict[str, float]:
        """The true plant's parameters now, mismatch and disturbances included."""
        return self.batch.true_parameters(0)

    def truth(self) -> Truth:
        """What only the oracle is given."""
        batch = self.batch
        values = batch.copies.values[0, : -len(batch.plant.outputs)].copy()
        left = batch.setup.steps - int(batch.copies.steps[0])
        resting = batch.resting_values(0)
        equipment = batch.true_equipment(0)
        grid = batch.solver.grid
        forecasts = batch.true_forecasts(0)
        return Truth(grid, batch.profiles(0), values, left, resting, *equipment, forecasts)

    def totals(self) -> Totals:
        """The parts of the loss, the IAE, and how each constraint has fared so far."""
        return self.batch.totals(0)

    def render(self) -> Frame | None:
        return None if self._screen is None else self._screen.frame(0)

    def close(self) -> None:
        if self._screen is not None:
            self._screen.close()
