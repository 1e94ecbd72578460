"""A teacher's actions for a series of observations, and the file that keeps them."""

import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpsgym._support import files
from dpsgym._support.arrays import Mask, Signal
from dpsgym.agents.protocol import Agent
from dpsgym.envs.loop import closed_loop
from dpsgym.experiments.environments import Env


class Demonstrations(NamedTuple):
    """Observations, each with the action that the teacher chose for it.

    Attributes:
        observations: the observations, with the shape (steps, entries).
        actions: the teacher's actions without noise, with the shape (steps, inputs).
        is_first: whether each step starts an episode.
        seconds: the wall time that all the steps took.
    """

    observations: Signal
    actions: Signal
    is_first: Mask
    seconds: float

    def followed_by(self, later: "Demonstrations") -> "Demonstrations":
        """Return these demonstrations and the `later` ones as one series."""
        return Demonstrations(
            np.concatenate([self.observations, later.observations]),
            np.concatenate([self.actions, later.actions]),
            np.concatenate([self.is_first, later.is_first]),
            self.seconds + later.seconds,
        )

    def save(self, path: Path) -> None:
        """Write an .npz file that has an array for each field."""
        with files.replacing(path) as draft, draft.open("wb") as file:
            np.savez(file, **self._asdict())

    @classmethod
    def load(cls, path: Path) -> "Demonstrations":
        """Read a file that `save` wrote."""
        try:
            arrays = files.read_arrays(path)
            observations = arrays["observations"]
            actions = arrays["actions"]
            is_first = arrays["is_first"]
            seconds = arrays["seconds"]
        except (ValueError, KeyError) as error:
            raise ValueError(
                f"{path} is missing or damaged ({error}). Remove it and the run's folder."
            ) from error
        return cls(observations, actions, is_first, float(seconds))


def demonstrate(
    env: Env,
    teacher: Agent,
    student: Agent | None,
    moves: int,
    seed: int,
    noise: float,
    on_move: Callable[[], None],
) -> Demonstrations:
    """Record the teacher's action at each of so many `moves`, over as many episodes as that takes.

    The student drives the plant, or the teacher does if there is no student. Each action that is
    applied gets normal noise with the standard deviation `noise`.
    """
    generator = np.random.default_rng([seed, 1])
    observations: list[Signal] = []
    teacher_actions: list[Signal] = []
    is_first = np.zeros(moves, bool)

    def record_and_act(obs: Signal) -> Signal:
        advice = np.array(teacher.act(obs), np.float32).reshape(-1)
        if not np.isfinite(advice).all():
            raise ValueError(f"The teacher gave the action {advice}. Choose another teacher.")
        observations.append(obs)
        teacher_actions.append(advice)
        action = advice if student is None else student.act(obs)
        return np.clip(action + generator.normal(0, noise, advice.shape), -1, 1)

    # One move comes before the clock starts, so that no compilation is timed.
    teacher.reset()
    teacher.act(env.reset(seed=seed)[0])

    started = time.perf_counter()
    while len(observations) < moves:
        done = len(observations)
        is_first[done] = True
        obs, _ = env.reset(seed=seed if done == 0 else None)
        teacher.reset()
        if student is not None:
            student.reset()
        for _step in itertools.islice(closed_loop(env, record_and_act, obs), moves - done):
            on_move()
    seconds = time.perf_counter() - started
    return Demonstrations(np.array(observations), np.array(teacher_actions), is_first, seconds)
