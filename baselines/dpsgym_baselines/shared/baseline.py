"""The frame of every model-based agent: checked settings, presets, counters and a fallback."""

import dataclasses
import functools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np

from dpsgym import checks
from dpsgym.arrays import Array, Signal
from dpsgym.scenarios.problem import Problem, Reading

PRESETS = Path(__file__).parents[1] / "presets"

# By setting: a list of choices, (low, high), or (low, high, "log").
SearchSpace: TypeAlias = dict[str, Any]


def setting(default: Any, low: Any = -math.inf, high: float = math.inf) -> Any:
    """A setting with its limits. Whole limits ask for a whole number, and a list gives choices."""
    return field(default=default, kw_only=True, metadata={"limits": (low, high)})


def _check(name: str, value: Any, low: Any, high: Any) -> None:
    if isinstance(low, list):
        if value not in low:
            raise ValueError(checks.unknown(name, value, list(map(str, low))))
    elif isinstance(low, int) and isinstance(high, int):
        checks.whole(name, value, low, high)
    else:
        checks.number(name, value, low, high)


@functools.cache
def _presets(preset: str) -> dict[str, Any]:
    return json.loads((PRESETS / f"{preset}.json").read_text(encoding="utf-8"))


@dataclass(eq=False)
class Baseline:
    """Subclasses add settings as fields, and write `prepare`, `restart` and `move`."""

    problem: Problem

    name: ClassVar[str]
    knows: ClassVar[str] = "model"

    def __post_init__(self) -> None:
        self.check(self.problem, vars(self))
        self.plant, self.sample_time = self.problem.plant, self.problem.sample_time
        self.bounds = self.plant.bounds
        self.prepare()
        self.reset()

    @classmethod
    def check(cls, problem: Problem, settings: Mapping[str, Any]) -> None:
        """Refuse settings outside their limits, and a problem that does not fit."""
        for entry in dataclasses.fields(cls):
            value = settings.get(entry.name, entry.default)
            if "limits" in entry.metadata and not (value is None and entry.default is None):
                _check(entry.name, value, *entry.metadata["limits"])
        if reason := cls.misfit(problem):
            raise ValueError(f"{cls.name} does not fit {problem.name}: {reason}.")

    @classmethod
    def misfit(cls, problem: Problem) -> str | None:
        """Why the agent cannot run on this problem, or None."""
        return None

    @classmethod
    def search_space(cls, problem: Problem) -> SearchSpace:
        return {}

    @classmethod
    def presets(cls, problem: Problem) -> dict[str, Any]:
        """A scenario without an entry of its own takes the plant's first."""
        found = {}
        for preset in ("tuned", "paper"):
            if entries := _presets(preset).get(cls.name, {}).get(problem.name):
                usual = entries.get("track") or next(iter(entries.values()))
                found[preset] = entries.get(problem.scenario, usual)
        return found

    def prepare(self) -> None:
        """The off-line work."""

    def restart(self) -> None:
        """Forget the episode."""

    def move(self, reading: Reading) -> Array:
        """The next inputs, in physical units."""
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
        return self.problem.action(reading.inputs)
