"""A teacher's answers to observations, and the file that keeps them."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpsgym._support import files
from dpsgym._support.arrays import Mask, Signal
from dpsgym.agents.protocol import Agent
from dpsgym.experiments.environments import Env


class Demonstrations(NamedTuple):
    """By step. `seconds` is what they took in all."""

    observations: Signal
    actions: Signal
    is_first: Mask  # of an episode
    seconds: float

    def then(self, more: "Demonstrations") -> "Demonstrations":
        return Demonstrations(
            np.concatenate([self.observations, more.observations]),
            np.concatenate([self.actions, more.actions]),
            np.concatenate([self.is_first, more.is_first]),
            self.seconds + more.seconds,
        )

    def save(self, path: Path) -> None:
        with files.replacing(path) as draft, draft.open("wb") as file:
            np.savez(file, **self._asdict())

    @classmethod
    def load(cls, path: Path) -> "Demonstrations":
        try:
            arrays = files.read_arrays(path)
            *columns, seconds = (arrays[name] for name in cls._fields)
        except (ValueError, KeyError) as error:
            raise ValueError(
                f"{path} is missing or damaged ({error}). Remove it and the run's folder."
            ) from error
        return cls(columns[0], columns[1], columns[2], float(seconds))


def demonstrate(
    env: Env,
    teacher: Agent,
    student: Agent | None,
    moves: int,
    seed: int,
    noise: float,
    on_move: Callable[[], None],
) -> Demonstrations:
    """The student drives, or else the teacher. Each action gets normal `noise`."""
    generator = np.random.default_rng([seed, 1])

    def steps() -> Iterator[tuple[Signal, Signal, bool]]:
        obs = env.reset(seed=seed)[0]
        is_first = True
        for _ in range(moves):
            for agent in filter(None, (teacher, student) * is_first):
                agent.reset()
            answer = np.array(teacher.act(obs), np.float32).reshape(-1)
            if not np.isfinite(answer).all():
                raise ValueError(f"The teacher gave the action {answer}. Choose another teacher.")
            yield obs, answer, is_first
            action = student.act(obs) if student else answer
            action = np.clip(action + generator.normal(0, noise, answer.shape), -1, 1)
            obs, _, terminated, truncated, _ = env.step(action)
            if is_first := terminated or truncated:
                obs, _ = env.reset()
            on_move()

    teacher.reset()
    teacher.act(env.reset(seed=seed)[0])  # so that no compilation is timed
    started = time.perf_counter()
    observations, actions, is_first = map(np.array, zip(*steps(), strict=True))
    return Demonstrations(observations, actions, is_first, time.perf_counter() - started)
