"""The native vector environment: many copies in one compiled call."""

import itertools
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Frame, Mask, Signal
from dpsgym._support.files import Json
from dpsgym.backends.numba.episodes.actions import as_action, bad_action
from dpsgym.backends.numba.episodes.batch import Batch, TrueState, step_function
from dpsgym.backends.numba.episodes.layout import (
    ALERTED,
    COST,
    ISM,
    LOSS,
    REWARD,
    TERMINATED,
    TIME,
    TRUNCATED,
)
from dpsgym.envs.env import (
    INFO,
    METADATA,
    PlantInterface,
    as_setup,
    checked_render_mode,
    screen_for,
)
from dpsgym.envs.screen import Screen
from dpsgym.tasks import Benchmark
from dpsgym.tasks.setup import Setup
from dpsgym.tasks.user_profiles import NodeValues

MAX_COPIES = 2**18
MAX_THREADS = 256


def _autoreset_mode(mode: object) -> AutoresetMode:
    if isinstance(mode, AutoresetMode):
        return mode
    return AutoresetMode(checks.choice("autoreset_mode", mode, [m.value for m in AutoresetMode]))


def _seeds(seed: object, count: int) -> list[int | None]:
    def whole(given: object) -> int:
        if not isinstance(given, int | np.integer) or given < 0:
            raise gym.error.Error(f"A seed must be an integer of at least 0, not {given!r}.")
        return int(given)

    if not checks.is_list(seed):
        return [None] * count if seed is None else [*range(whole(seed), whole(seed) + count)]
    if len(seed) != count:
        raise ValueError(f"Give one seed, or one for each of the {count} copies.")
    return [None if given is None else whole(given) for given in seed]


class PlantVectorEnv(PlantInterface, gym.vector.VectorEnv):
    """Equal to a `SyncVectorEnv` of `PlantEnv`s, step for step. `threads` share out the copies."""

    _STATE = "_generators", "_seeds", "_done", "_unstarted"

    def __init__(
        self,
        benchmark: str | Benchmark | Setup,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        state_in_info: bool = False,
        **keywords: object,
    ) -> None:
        self.state_in_info = state_in_info
        self._pool: ThreadPoolExecutor | None = None
        self._screen: Screen | None = None
        self._process = os.getpid()
        self.num_envs = checks.whole("num_envs", num_envs, 1, MAX_COPIES)
        self.threads = min(checks.whole("threads", threads, 1, MAX_THREADS), self.num_envs)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {**METADATA, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        collects = render_mode == "rgb_array_list"
        shown = checked_render_mode("rgb_array" if collects else render_mode)
        self._frames = [list[Frame | None]() for _ in range(self.num_envs if collects else 0)]
        self.batch = Batch(as_setup(benchmark, keywords), self.num_envs, self.threads)
        self.single_observation_space, self.single_action_space = self._spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = self.batch.copies.actions.shape
        self._generators: dict[int, np.random.Generator] = {}
        self._done = np.zeros(self.num_envs, bool)
        self._unstarted = {*range(self.num_envs)}
        self._seeds = [-1] * self.num_envs
        self._screen = screen_for(self.batch, shown)
        self._limit = None
        if max_episode_steps not in (None, -1):
            self._limit = checks.whole("max_episode_steps", max_episode_steps, 1, 2**62)

    def _generator(self, copy: int, seed: int | None = None) -> np.random.Generator:
        if seed is not None or copy not in self._generators:
            self._generators[copy], self._seeds[copy] = seeding.np_random(seed)
        return self._generators[copy]

    @property  # type: ignore[override]
    def np_random(self) -> tuple[np.random.Generator, ...]:
        """Each copy's."""
        return tuple(map(self._generator, range(self.num_envs)))

    @np_random.setter
    def np_random(self, given: np.random.Generator | Sequence[np.random.Generator]) -> None:
        each = given if isinstance(given, Sequence) else given.spawn(self.num_envs)
        self._generators = dict(zip(range(self.num_envs), each, strict=True))
        self._seeds = [-1] * self.num_envs

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self._seeds[copy] for copy, _ in enumerate(self.np_random))

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Json | None = None
    ) -> tuple[Signal, Json]:
        givens = self._given_states(options)
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, not {mask!r}.")
        seeds = _seeds(seed, self.num_envs)
        for copy in np.flatnonzero(mask).tolist():
            self._generator(copy, seeds[copy])
        self._unstarted = self._unstarted - {*np.flatnonzero(mask).tolist()}
        for k, given in enumerate(givens):
            self._mark(mask & (np.arange(self.num_envs) % len(givens) == k))
            self.batch.begin(given)
        self._done[mask] = False
        self._record(mask)
        return self.batch.copies.observations.copy(), self._info(mask)

    def _given_states(self, options: Json | None) -> list[Array]:
        """One for all the copies, or one for each if it is what `profiles` gave."""
        state = options.get("state") if isinstance(options, Mapping) else None
        fields = state.fields if isinstance(state, TrueState) else state
        if not isinstance(fields, NodeValues) or all(np.ndim(f) < 2 for f in fields.values()):
            return [self.batch.given_state(options)]
        if any(len(rows) != self.num_envs for rows in fields.values()):
            raise ValueError(f"The state must be of one copy, or of all {self.num_envs}.")
        each = [{name: rows[k] for name, rows in fields.items()} for k in range(self.num_envs)]
        return [self.batch.given_state({"state": NodeValues(fields.grid, one)}) for one in each]

    def step(self, actions: ArrayLike) -> tuple[Signal, Array, Mask, Mask, Json]:
        copies = self.batch.copies
        array = as_action(actions, copies.actions.shape)
        if waiting := self._done.any():  # a copy that has ended ignores its action
            array = np.where(self._done[:, None], 0, array)
        if not np.isfinite(array).all():
            raise bad_action(actions, copies.actions.shape)
        self._check_started()
        if waiting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"The copies {np.flatnonzero(self._done).tolist()} have ended, and autoreset is "
                'off. Call reset(options={"reset_mask": mask}).'
            )
        copies.actions[:] = array
        if waiting:
            self._mark(self._done)
        is_alerted = self._step_running()
        if waiting:
            self.batch.begin()
        rewards = copies.reports[:, REWARD].copy()
        terminated = copies.reports[:, TERMINATED] > 0
        truncated = copies.reports[:, TRUNCATED] > 0
        if self._limit is not None:
            truncated |= copies.steps >= self._limit
        everyone = np.ones(self.num_envs, bool)
        final = {}
        self._done = terminated | truncated
        if is_alerted:
            self.batch.attend()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._done.any():
            final = self._final(self._done)
            self._mark(self._done)
            self.batch.begin()
            self._done = ~everyone
        self._record(everyone)
        return (
            copies.observations.copy(),
            rewards,
            terminated,
            truncated,
            final | self._info(everyone),
        )

    def _check_started(self) -> None:
        if self._unstarted:
            raise gym.error.ResetNeeded("Call reset() before step().")

    def _mark(self, mask: Mask) -> None:
        for copy in np.flatnonzero(mask).tolist():
            self.batch.mark(copy, self._generators[copy])

    def _step_running(self) -> bool:
        """Gives whether any copy has an alert."""
        step = step_function()
        config = self.batch.config
        copies = self.batch.copies
        if self.threads == 1:
            return step(config, copies, 0, self.num_envs, 0) == ALERTED
        if self._pool is None or self._process != os.getpid():  # threads do not survive a fork
            self._pool = ThreadPoolExecutor(self.threads - 1)
            self._process = os.getpid()
        edges = [self.num_envs * k // self.threads for k in range(self.threads + 1)]
        first, *chunks = [(*span, k) for k, span in enumerate(itertools.pairwise(edges))]
        others = [self._pool.submit(step, config, copies, *chunk) for chunk in chunks]
        return ALERTED in [step(config, copies, *first), *(other.result() for other in others)]

    def _info(self, mask: Mask) -> Json:
        batch = self.batch
        reports = batch.copies.reports
        if not mask.all():
            reports = np.where(mask[:, None], reports, 0.0)
        columns: list[int | slice] = [
            TIME,
            batch.outputs,
            batch.setpoints,
            batch.inputs,
            ISM,
            COST,
            LOSS,
        ]
        info: Json = {}
        for key, column in zip(INFO, columns, strict=True):
            info[key], info[f"_{key}"] = reports[:, column].copy(), mask.copy()
        if self.state_in_info:
            info["state"], info["_state"] = {}, mask.copy()
            for key, rows in batch.true_arrays(slice(None)).items():
                rows[~mask] = 0.0
                info["state"] |= {key: rows, f"_{key}": mask.copy()}
        return info

    def _final(self, done: Mask) -> Json:
        observations = np.full(self.num_envs, None, object)
        for copy in np.flatnonzero(done).tolist():
            observations[copy] = self.batch.copies.observations[copy].copy()
        masks = {"_final_obs": done.copy(), "_final_info": done.copy()}
        return {"final_obs": observations, "final_info": self._info(done), **masks}

    def _record(self, mask: Mask) -> None:
        if self._screen is not None:
            self._screen.record(mask)
        for copy, frames in enumerate(self._frames):
            if mask[copy]:  # as in Gymnasium's `RenderCollection`, a reset clears them
                frames[:] = [*(frames if self.batch.copies.steps[copy] else []), self.frame(copy)]

    def profiles(self) -> TrueState:
        """The true fields with their grid; each has shape (copies, nodes)."""
        return self.batch.true_state(slice(None))

    def frame(self, copy: int) -> Frame | None:
        return None if self._screen is None else self._screen.frame(copy)

    def render(self) -> tuple[Frame | list[Frame | None], ...] | None:  # type: ignore[override]
        if collected := tuple(self._frames):
            self._frames = [[] for _ in collected]
            return collected
        frames = map(self.frame, range(self.num_envs))
        return tuple(frame for frame in frames if frame is not None) or None

    def close_extras(self, **_: object) -> None:
        if self._screen is not None:
            self._screen.close()
        if self._pool is not None:
            self._pool.shutdown(wait=False)

    def __getstate__(self) -> Json:
        return {**vars(self), "_pool": None}
