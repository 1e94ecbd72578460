"""The native vector environment, which steps many copies of a plant in one compiled call.

It drives the back end as `env.py` describes, with a `Batch` of many copies.
"""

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
from dpsgym.envs.display import Display
from dpsgym.envs.interface import (
    INFO_KEYS,
    METADATA,
    PlantInterface,
    as_setup,
    checked_render_mode,
    display_for,
)
from dpsgym.tasks import Benchmark
from dpsgym.tasks.setup import Setup
from dpsgym.tasks.user_profiles import NodeValues

MAX_COPIES = 2**18
MAX_THREADS = 256
_UNKNOWN_SEED = -1  # as Gymnasium reports it for a generator that was set directly


def _checked_autoreset_mode(mode: object) -> AutoresetMode:
    if isinstance(mode, AutoresetMode):
        return mode
    names = [known.value for known in AutoresetMode]
    return AutoresetMode(checks.choice("autoreset_mode", mode, names))


def _checked_seed(seed: object) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise gym.error.Error(f"A seed must be an integer of at least 0, not {seed!r}.")
    return int(seed)


def _seeds_by_copy(seed: object, count: int) -> Sequence[int | None]:
    """Return each copy's seed. One number seeds the first copy, and the others count on from it."""
    if seed is None:
        return [None] * count
    if not checks.is_list(seed):
        first = _checked_seed(seed)
        return range(first, first + count)
    if len(seed) != count:
        raise ValueError(f"Give one seed, or one for each of the {count} copies.")
    return [None if entry is None else _checked_seed(entry) for entry in seed]


class PlantVectorEnv(PlantInterface, gym.vector.VectorEnv):
    """Many copies of a plant, which equal a `SyncVectorEnv` of `PlantEnv`s step for step.

    Args:
        benchmark, state_in_info, keywords: as for `PlantEnv`.
        autoreset_mode: when a copy whose episode has ended starts its next, as in Gymnasium.
        threads: how many threads share out the copies.
        render_mode: as for `PlantEnv`, or "rgb_array_list" to collect a frame at every step.
        max_episode_steps: a limit that truncates episodes early. None and -1 set no limit.
    """

    _CHANGING_ATTRIBUTES = "_generators", "_seeds", "_done", "_unstarted"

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
        # These come first, so that an environment whose keywords are refused can still be closed.
        self._pool: ThreadPoolExecutor | None = None
        self._pool_process = os.getpid()
        self._display: Display | None = None

        self.state_in_info = state_in_info
        self.num_envs = checks.whole("num_envs", num_envs, 1, MAX_COPIES)
        self.threads = min(checks.whole("threads", threads, 1, MAX_THREADS), self.num_envs)
        self.autoreset_mode = _checked_autoreset_mode(autoreset_mode)
        self.metadata = {**METADATA, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self._frames: list[list[Frame | None]] = []  # by copy, if frames are collected
        if render_mode == "rgb_array_list":
            self._frames = [[] for _ in range(self.num_envs)]
            display_mode: str | None = "rgb_array"
        else:
            display_mode = checked_render_mode(render_mode)

        self.batch = Batch(as_setup(benchmark, keywords), self.num_envs, self.threads)
        self.single_observation_space, self.single_action_space = self._single_spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = self.batch.copies.actions.shape
        self._display = display_for(self.batch, display_mode)

        self._generators: dict[int, np.random.Generator] = {}  # by copy, made when first needed
        self._seeds = [_UNKNOWN_SEED] * self.num_envs
        self._done = np.zeros(self.num_envs, bool)  # the copies that have ended and await a reset
        self._unstarted = set(range(self.num_envs))  # the copies that have never been reset
        self._step_limit = None
        if max_episode_steps not in (None, -1):
            self._step_limit = checks.whole("max_episode_steps", max_episode_steps, 1, 2**62)

    def _generator(self, copy: int, seed: int | None = None) -> np.random.Generator:
        """Return a copy's generator, which is made anew if a seed is given or it has none."""
        if seed is not None or copy not in self._generators:
            self._generators[copy], self._seeds[copy] = seeding.np_random(seed)
        return self._generators[copy]

    @property  # type: ignore[override]
    def np_random(self) -> tuple[np.random.Generator, ...]:
        """Each copy's generator. Setting this to a single generator spawns one for each copy."""
        return tuple(self._generator(copy) for copy in range(self.num_envs))

    @np_random.setter
    def np_random(self, source: np.random.Generator | Sequence[np.random.Generator]) -> None:
        generators = source if isinstance(source, Sequence) else source.spawn(self.num_envs)
        self._generators = dict(zip(range(self.num_envs), generators, strict=True))
        self._seeds = [_UNKNOWN_SEED] * self.num_envs

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """The seed of each copy's generator, or -1 where the generator was set directly."""
        for copy in range(self.num_envs):
            self._generator(copy)  # A copy has no seed until it has a generator.
        return tuple(self._seeds)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Json | None = None
    ) -> tuple[Signal, Json]:
        """Start new episodes, in all the copies or in those of `options["reset_mask"]`.

        `options["state"]` gives profiles to start from, for all the copies or for each.
        """
        user_starts = self._user_starts(options)
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, not {mask!r}.")
        seeds = _seeds_by_copy(seed, self.num_envs)
        chosen = np.flatnonzero(mask).tolist()
        for copy in chosen:
            self._generator(copy, seeds[copy])
        self._unstarted = self._unstarted - set(chosen)

        if len(user_starts) == 1:
            self._mark_for_reset(mask)
            self.batch.begin(user_starts[0])
        else:
            for copy in chosen:
                self.batch.mark(copy, self._generators[copy])
                self.batch.begin(user_starts[copy])
        self._done[mask] = False
        self._record(mask)
        return self.batch.copies.observations.copy(), self._info(mask)

    def _user_starts(self, options: Json | None) -> list[Array]:
        """Return one start for all the copies, or one for each if it is what `profiles` gave."""
        state = options.get("state") if isinstance(options, Mapping) else None
        fields = state.fields if isinstance(state, TrueState) else state
        if not isinstance(fields, NodeValues) or all(np.ndim(rows) < 2 for rows in fields.values()):
            return [self.batch.given_state(options)]
        if any(len(rows) != self.num_envs for rows in fields.values()):
            raise ValueError(f"The state must be of one copy, or of all {self.num_envs}.")
        starts = []
        for copy in range(self.num_envs):
            own_fields = {name: rows[copy] for name, rows in fields.items()}
            starts.append(self.batch.given_state({"state": NodeValues(fields.grid, own_fields)}))
        return starts

    def step(self, actions: ArrayLike) -> tuple[Signal, Array, Mask, Mask, Json]:
        """Hold each copy's action for one sample. The actions have the shape (copies, inputs).

        By the `autoreset_mode`, a copy whose episode ends is reset in place of its next step, or
        within this step, or not at all.
        """
        copies = self.batch.copies
        array = as_action(actions, copies.actions.shape)
        any_awaits_reset = self._done.any()
        if any_awaits_reset:  # Such a copy ignores its action.
            array = np.where(self._done[:, None], 0, array)
        if not np.isfinite(array).all():
            raise bad_action(actions, copies.actions.shape)
        self._check_started()
        if any_awaits_reset and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"The copies {np.flatnonzero(self._done).tolist()} have ended, and autoreset is "
                'off. Call reset(options={"reset_mask": mask}).'
            )

        # The compiled step skips the copies that are marked for a reset, and `begin` resets them.
        copies.actions[:] = array
        if any_awaits_reset:
            self._mark_for_reset(self._done)
        is_alerted = self._step_running()
        if any_awaits_reset:
            self.batch.begin()

        rewards = copies.reports[:, REWARD].copy()
        terminated = copies.reports[:, TERMINATED] > 0
        truncated = copies.reports[:, TRUNCATED] > 0
        if self._step_limit is not None:
            truncated |= copies.steps >= self._step_limit
        self._done = terminated | truncated
        if is_alerted:  # A solver may have failed, or its grid may be too coarse.
            self.batch.attend()

        final_info = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._done.any():
            final_info = self._final_info(self._done)
            self._mark_for_reset(self._done)
            self.batch.begin()
            self._done = np.zeros(self.num_envs, bool)

        all_copies = np.ones(self.num_envs, bool)
        self._record(all_copies)
        info = final_info | self._info(all_copies)
        return copies.observations.copy(), rewards, terminated, truncated, info

    def _check_started(self) -> None:
        if self._unstarted:
            raise gym.error.ResetNeeded("Call reset() before step().")

    def _mark_for_reset(self, mask: Mask) -> None:
        """Draw the next episode of some copies, which the next `batch.begin` starts."""
        for copy in np.flatnonzero(mask).tolist():
            self.batch.mark(copy, self._generators[copy])

    def _step_running(self) -> bool:
        """Step the copies that are not marked for a reset, and return whether any has an alert."""
        step = step_function()
        config = self.batch.config
        copies = self.batch.copies
        if self.threads == 1:
            return step(config, copies, 0, self.num_envs, 0) == ALERTED

        if self._pool is None or self._pool_process != os.getpid():  # No thread survives a fork.
            self._pool = ThreadPoolExecutor(self.threads - 1)
            self._pool_process = os.getpid()
        # Thread k steps the copies from edges[k] up to edges[k + 1], and the caller is thread 0.
        edges = [self.num_envs * k // self.threads for k in range(self.threads + 1)]
        futures = [
            self._pool.submit(step, config, copies, edges[k], edges[k + 1], k)
            for k in range(1, self.threads)
        ]
        statuses = [step(config, copies, 0, edges[1], 0)]
        statuses += [future.result() for future in futures]
        return ALERTED in statuses

    def _info(self, mask: Mask) -> Json:
        """Return Gymnasium's batched info, with zeros for the copies outside the mask.

        Beside each key stands "_key", the mask of the copies that have a value for it.
        """
        batch = self.batch
        reports = batch.copies.reports
        if not mask.all():
            reports = np.where(mask[:, None], reports, 0.0)
        columns: list[int | slice]  # of a report, in the order of the keys
        columns = [TIME, batch.outputs, batch.setpoints, batch.inputs, ISM, COST, LOSS]
        info: Json = {}
        for key, column in zip(INFO_KEYS, columns, strict=True):
            info[key] = reports[:, column].copy()
            info[f"_{key}"] = mask.copy()
        if self.state_in_info:
            state: Json = {}
            for key, rows in batch.true_arrays(slice(None)).items():
                rows[~mask] = 0.0
                state[key] = rows
                state[f"_{key}"] = mask.copy()
            info["state"] = state
            info["_state"] = mask.copy()
        return info

    def _final_info(self, done: Mask) -> Json:
        """Return the info that keeps the last step of the copies that are about to be reset."""
        observations = np.full(self.num_envs, None, object)
        for copy in np.flatnonzero(done).tolist():
            observations[copy] = self.batch.copies.observations[copy].copy()
        return {
            "final_obs": observations,
            "final_info": self._info(done),
            "_final_obs": done.copy(),
            "_final_info": done.copy(),
        }

    def _record(self, mask: Mask) -> None:
        """Show some copies' reset or step to the display, and collect their frames if asked to."""
        if self._display is not None:
            self._display.record(mask)
        for copy, frames in enumerate(self._frames):
            if mask[copy]:
                if self.batch.copies.steps[copy] == 0:
                    frames.clear()  # A reset does so in Gymnasium's `RenderCollection` too.
                frames.append(self.frame(copy))

    def profiles(self) -> TrueState:
        """Return the true fields with their grid. Each field has the shape (copies, nodes)."""
        return self.batch.true_state(slice(None))

    def frame(self, copy: int) -> Frame | None:
        """Return one copy's picture, if the render mode gives one."""
        return None if self._display is None else self._display.frame(copy)

    def render(self) -> tuple[Frame | list[Frame | None], ...] | None:  # type: ignore[override]
        """Return each copy's picture, or its frames since the last call if they are collected."""
        if self._frames:
            collected = tuple(self._frames)
            self._frames = [[] for _ in collected]
            return collected
        frames = [self.frame(copy) for copy in range(self.num_envs)]
        return tuple(frame for frame in frames if frame is not None) or None

    def close_extras(self, **_: object) -> None:
        """Close the figures and let the threads end."""
        if self._display is not None:
            self._display.close()
        if self._pool is not None:
            self._pool.shutdown(wait=False)

    def __getstate__(self) -> Json:
        """Leave the threads out of a pickle or a copy, which starts its own."""
        return {**vars(self), "_pool": None}
