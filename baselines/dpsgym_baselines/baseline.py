"""The frame of every model-based agent: its settings, presets, counters and a fallback."""

import math
from pathlib import Path
from typing import ClassVar, Generic, Literal, TypeVar

import numpy as np

from dpsgym._support import checks
from dpsgym._support.arrays import Array, Signal
from dpsgym.agents.presets import PresetLibrary
from dpsgym.agents.protocol import DoesNotFit, Preset, SearchSpace
from dpsgym.agents.recipes import refuse_ignored
from dpsgym.tasks.problem import Problem, Reading
from dpsgym_baselines.autotuning.search import Choices, Performer, rehearsed
from dpsgym_baselines.nominal.limits import guarded, safe_bounds
from dpsgym_baselines.settings import Given, Settings

_FOLDER = Path(__file__).parent / "presets"
PRESETS = {name: PresetLibrary(_FOLDER / f"{name}.json") for name in ("tuned", "paper")}

S = TypeVar("S", bound=Settings)


def _stated(settings: Given) -> Given:
    return {name: value for name, value in settings.items() if value is not None}


class FromAppliedInputs:
    """It works from the inputs as they were applied, so it has no integral to set back."""

    def track(self, gap: Array) -> None:
        pass


class Baseline(Generic[S]):
    """A subclass names its `settings_type`, and writes `prepare`, `restart` and `move`."""

    name: ClassVar[str]
    knows: ClassVar[str] = "model"
    # How it keeps within the plant's limits: by `guarded`'s constraints, or by `safe_bounds`.
    safety: ClassVar[Literal["constraints", "bounds"] | None] = "bounds"
    tuning: ClassVar[tuple[str, ...]] = ()  # giving any of these settings replaces the rehearsal
    settings_type: type[S]

    def __init__(self, problem: Problem, **settings: object) -> None:
        if reason := self.misfit(problem):
            raise DoesNotFit(self.name, problem, reason)
        refuse_ignored(self.name, self.ignored(problem, settings))
        settings = {**self.checked_defaults(problem, settings), **_stated(settings)}
        self.settings = self._resolve(problem, settings)
        self.problem = guarded(problem) if self.safety == "constraints" else problem
        self.plant = self.problem.plant
        self.sample_time = problem.sample_time
        self.bounds = safe_bounds(problem) if self.safety == "bounds" else self.plant.bounds
        self._is_narrowed = bool((self.bounds != self.plant.bounds).any())
        self.prepare()
        self.reset()

    @classmethod
    def checked_defaults(cls, problem: Problem, settings: Given) -> Given:
        """The tuning that has passed its rehearsal, unless `settings` tune the agent already."""
        if not cls.tuning or _stated(settings).keys() & cls.tuning:
            return {}
        found = rehearsed(cls.ours(), problem)
        if isinstance(found, str):
            raise DoesNotFit(cls.name, problem, found)
        return found

    @classmethod
    def ours(cls) -> type[Performer]:
        """A user's subclass may be built in any way, so this stands in for it in a rehearsal."""
        return next(k for k in cls.__mro__ if k.__module__.startswith("dpsgym_baselines."))

    @classmethod
    def choices(cls, problem: Problem) -> Choices:
        """What the rehearsal chooses from, if it has `tuning`."""
        raise NotImplementedError

    @classmethod
    def _resolve(cls, problem: Problem, settings: Given) -> S:
        checks.keywords(f"setting of {cls.name}", settings, cls.settings_type.names())
        return cls.settings_type.of(problem, {**cls.defaults(problem), **_stated(settings)})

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
        self.operations = 0.0
        self.failures = 0
        self._action = np.zeros(len(self.plant.inputs), np.float32)
        self.restart()

    def read(self, obs: Signal) -> Reading:
        return self.problem.read(obs)

    def act(self, obs: Signal) -> Signal:
        """If the law is singular or a solve fails, hold the inputs, count it, and start afresh."""
        reading = self.read(obs)
        try:
            with np.errstate(all="ignore"):
                inputs = self.move(reading)
            if math.isfinite(sum(inputs.tolist())):
                safe = np.clip(inputs, *self.bounds) if self._is_narrowed else inputs
                self._action = self.problem.action(safe)
                return self._action
        except (np.linalg.LinAlgError, ArithmeticError):
            pass
        self.failures += 1
        self.restart()
        return self.problem.holding(obs, self._action)
