"""The frame of every model-based agent: its settings, presets, counters and a fallback."""

import math
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Signal
from dpsgym.agents.presets import PresetLibrary
from dpsgym.agents.protocol import Preset, SearchSpace
from dpsgym.agents.recipes import refuse_ignored
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.shared.settings import Given, Settings

_FOLDER = Path(__file__).parents[1] / "presets"
PRESETS = {name: PresetLibrary(_FOLDER / f"{name}.json") for name in ("tuned", "paper")}

S = TypeVar("S", bound=Settings)


class Baseline(Generic[S]):
    """A subclass names its `settings_type`, and writes `prepare`, `restart` and `move`."""

    name: ClassVar[str]
    knows: ClassVar[str] = "model"
    settings_type: type[S]

    def __init__(self, problem: Problem, **settings: object) -> None:
        if reason := self.misfit(problem):
            raise ValueError(f"{self.name} does not fit {problem.name}: {reason}.")
        refuse_ignored(self.name, self.ignored(problem, settings))
        self.problem, self.settings = problem, self._resolve(problem, settings)
        self.plant, self.sample_time = problem.plant, problem.sample_time
        self.bounds = self.plant.bounds
        self.prepare()
        self.reset()

    @classmethod
    def _resolve(cls, problem: Problem, settings: Given) -> S:
        checks.keywords(f"setting of {cls.name}", settings, cls.settings_type.names())
        given = {name: value for name, value in settings.items() if value is not None}
        return cls.settings_type.of(problem, {**cls.defaults(problem), **given})

    @classmethod
    def defaults(cls, problem: Problem) -> Given:
        """Where they differ from those of a settings class that it shares."""
        return {}

    @classmethod
    def ignored(cls, problem: Problem, settings: Given) -> dict[str, str]:
        """Those of these settings that would have no effect, each with the reason."""
        reasons = cls._resolve(problem, settings).ignored(problem) if settings else {}
        return {name: why for name, why in reasons.items() if settings.get(name) is not None}

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Why the agent cannot run on this problem, or None."""
        return None

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return {}

    @classmethod
    def presets(cls, problem: Problem) -> dict[str, Preset]:
        found = {name: library.find(cls.name, problem) for name, library in PRESETS.items()}
        return {name: preset for name, preset in found.items() if preset}

    def prepare(self) -> None:
        """The off-line work."""

    def restart(self) -> None:
        """Forget the episode."""

    def move(self, reading: Reading) -> Array:
        """The next commands, in physical units."""
        raise NotImplementedError

    def reset(self) -> None:
        self.operations, self.failures = 0.0, 0
        self.restart()

    def act(self, obs: Signal) -> Signal:
        """If the law is singular or a solve fails, hold the inputs, count it, and start afresh."""
        reading = self.problem.read(obs)
        try:
            with np.errstate(all="ignore"):
                inputs = self.move(reading)
            if math.isfinite(sum(inputs.tolist())):
                return self.problem.action(inputs)
        except (np.linalg.LinAlgError, ArithmeticError):
            pass
        self.failures += 1
        self.restart()
        return np.nan_to_num(self.problem.action(reading.inputs))
