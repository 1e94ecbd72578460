"""What the single environment and the vector environment have in common."""

import copy
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Signal
from dpsgym._support.files import Json
from dpsgym.backends.numba.episodes.batch import Batch
from dpsgym.envs.branching import Rollouts, Snapshot, roll_out, task_of
from dpsgym.envs.display import Display
from dpsgym.plants.registry import find_benchmark
from dpsgym.tasks import Benchmark, Problem
from dpsgym.tasks.draw import EpisodeDraw
from dpsgym.tasks.sensors import CLIP
from dpsgym.tasks.setup import Setup, set_up

# The keys that every `info` has.
INFO_KEYS = "time", "outputs", "setpoints", "inputs", "ism", "cost", "loss"
METADATA: Json = {"render_modes": ["rgb_array", "human"], "render_fps": 15}


def as_setup(benchmark: str | Benchmark | Setup, keywords: Mapping[str, object]) -> Setup:
    """Return the task of a benchmark, or of its name, under the keywords of `gym.make`.

    A `Setup` is returned as it is, and the keywords are then not used.
    """
    if isinstance(benchmark, Setup):
        return benchmark
    return set_up(find_benchmark(benchmark), keywords)


def checked_render_mode(render_mode: object) -> str | None:
    """Return a render mode or None, and refuse an unknown mode."""
    if render_mode is None:
        return None
    return checks.choice("render_mode", render_mode, METADATA["render_modes"])


def display_for(batch: Batch, render_mode: str | None) -> Display | None:
    """Return a display of the batch's copies, or None if nothing is to be rendered."""
    return Display(batch, render_mode, METADATA["render_fps"]) if render_mode else None


class PlantInterface:
    """The methods beyond Gymnasium's that `PlantEnv` and `PlantVectorEnv` both offer.

    Attributes:
        batch: the back end, which holds the state of every copy's episode.
    """

    batch: Batch
    _action_shape: tuple[int, ...]  # (inputs,), or (copies, inputs) for a vector environment
    _display: Display | None
    # The environment's own attributes that change from step to step, which a snapshot must hold.
    _CHANGING_ATTRIBUTES: tuple[str, ...]

    @property
    def problem(self) -> Problem:
        """What an agent is built from: the nominal plant, the equipment and the objective."""
        return self.batch.setup.problem

    @property
    def observation_names(self) -> list[str]:
        """The name of each entry of an observation."""
        return list(self.problem.sensors.names)

    def to_physical(self, obs: ArrayLike) -> Array:
        """Return observations in physical units, in the order of `observation_names`."""
        return self.problem.sensors.physical(obs)

    def to_action(self, inputs: ArrayLike) -> Signal:
        """Return the action that commands physical `inputs`."""
        return self.problem.action(np.asarray(inputs, float))

    def draw(self, seed: int) -> EpisodeDraw:
        """Return all that is random in the episode of a single `reset(seed=seed)`."""
        generator, _ = seeding.np_random(seed)
        return self.batch.draw([generator]).entry(0)

    def get_state(self) -> Snapshot:
        """Return all that decides what comes next, in this episode and in those after it."""
        attributes = {name: getattr(self, name) for name in self._CHANGING_ATTRIBUTES}
        return Snapshot(task_of(self, self.batch), self.batch.snapshot(), copy.deepcopy(attributes))

    def set_state(self, state: Snapshot) -> Signal:
        """Go back to what `get_state` gave, here or in a twin, and return the observation."""
        if not isinstance(state, Snapshot) or state.task != task_of(self, self.batch):
            raise ValueError(
                "set_state takes what get_state gave, in an environment of the same plant, "
                "keywords and number of copies."
            )
        self.batch.restore(state.episodes)
        vars(self).update(copy.deepcopy(state.attributes))
        if self._display is not None:
            self._display.record([True] * self.batch.count)
        return self.batch.copies.observations.reshape(*self._action_shape[:-1], -1).copy()

    def rollout(self, actions: ArrayLike) -> Rollouts:
        """Try out plans from the present state, and leave the environment where it is.

        Each plan meets the very noise, drift and setpoints that the episode has in store.

        Args:
            actions: the plans, with the shape (rollouts, steps, *shape of an action).
        """
        self._check_started()
        return roll_out(self.batch, actions, self._action_shape)

    def _check_started(self) -> None:
        """Raise `ResetNeeded` unless there is an episode to go on with."""
        raise NotImplementedError

    def _single_spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        """Return the observation space and the action space of one copy."""
        problem = self.problem
        observation_space = gym.spaces.Box(-CLIP, CLIP, (len(problem.sensors.names),))
        action_space = gym.spaces.Box(-1.0, 1.0, (len(problem.plant.inputs),))
        # A saved Stable-Baselines3 model keeps its spaces, and so tells what it was trained on.
        for space in (observation_space, action_space):
            vars(space)["dpsgym_layout"] = problem.layout
        return observation_space, action_space
