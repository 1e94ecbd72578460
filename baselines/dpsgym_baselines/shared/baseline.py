"""The frame of every model-based agent: its settings, presets, counters and a fallback."""

import dataclasses
import inspect
import math
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Signal
from dpsgym.agents.presets import PresetLibrary
from dpsgym.agents.protocol import Preset, SearchSpace
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.shared.settings import Settings

_FOLDER = Path(__file__).parents[1] / "presets"
PRESETS = {name: PresetLibrary(_FOLDER / f"{name}.json") for name in ("tuned", "paper")}

S = TypeVar("S", bound=Settings)


class _Setting:
    """A setting as an attribute of its agent. Assigning one builds the agent anew."""

    def __init__(self, name: str, default: object) -> None:
        self.name, self.default = name, default

    def __get__(self, agent: "Baseline[Any] | None", kind: type) -> object:
        return self.default if agent is None else getattr(agent.settings, self.name)

    def __set__(self, agent: "Baseline[Any]", value: object) -> None:
        agent.configure(dataclasses.replace(agent.given, **{self.name: value}))


class Baseline(Generic[S]):
    """A subclass names its `settings_type`, and writes `prepare`, `restart` and `move`."""

    name: ClassVar[str]
    knows: ClassVar[str] = "model"
    settings_type: type[S]

    def __init_subclass__(cls) -> None:
        """Show the settings as attributes, and as keywords in the signature."""
        fields = dataclasses.fields(getattr(cls, "settings_type", Settings))
        for entry in fields:
            setattr(cls, entry.name, _Setting(entry.name, entry.default))
        _, *own = inspect.signature(cls.__init__).parameters.values()
        if cls.__init__.__module__.startswith("dpsgym_baselines."):
            keyword = inspect.Parameter.KEYWORD_ONLY
            own[-1:] = [inspect.Parameter(f.name, keyword, default=f.default) for f in fields]
        cls.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]

    def __init__(self, problem: Problem, **settings: object) -> None:
        names = [entry.name for entry in dataclasses.fields(self.settings_type)]
        checks.keywords(f"setting of {self.name}", settings, names)
        given = self.settings_type(**settings)
        if reason := self.misfit(problem):
            raise ValueError(f"{self.name} does not fit {problem.name}: {reason}.")
        self.problem, self.plant, self.sample_time = problem, problem.plant, problem.sample_time
        self.bounds = self.plant.bounds
        self.configure(given)

    def configure(self, given: S) -> None:
        self.given, self.settings = given, given.resolved(self.problem)
        self.prepare()
        self.reset()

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
