"""The settings of a model-based agent, as a frozen dataclass that checks its values.

An agent's class of settings is composed of parts that several agents share, such as those of the
Kalman filter. Users give settings flat, as keywords, and each keyword goes to every part that has
a field of its name. `dpsgym.agents.settings` decides which source gives each value.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self, TypeGuard, TypeVar

from dpsgym._support import checks
from dpsgym.agents.protocol import SettingValues, Source
from dpsgym.tasks import Problem

T = TypeVar("T")
Number = TypeVar("Number", int, float)


def setting(default: T, low: float | Sequence[object] = -math.inf, high: float = math.inf) -> T:
    """Declare a setting with a fixed default, and its limits.

    Whole limits ask for a whole number. A list in place of `low` gives the allowed choices.
    """
    return field(default=default, metadata={"limits": (low, high)})


def derived(low: Number, high: float = math.inf) -> Number:
    """Declare a setting whose default `Settings.rule` derives from the problem, and its limits."""
    return field(metadata={"limits": (low, high)})


def because(reason: str, *names: str, when: object = True) -> dict[str, str]:
    """Return entries for `Settings.ignored`: the reason for each name, if `when` is true."""
    return dict.fromkeys(names, reason) if when else {}


def stated_only(settings: SettingValues) -> dict[str, object]:
    """Drop the settings that are None, which stands for "not given"."""
    return {name: value for name, value in settings.items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The base of every agent's settings. A field that is itself `Settings` is a part.

    Attributes:
        sources: where each value came from: "rule", "autotuning", "preset" or "user".
    """

    sources: Mapping[str, Source] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def rule(cls, problem: Problem, stated: SettingValues) -> SettingValues:
        """Derive defaults from the problem. They override the defaults of this class's parts."""
        return {}

    def ignored(self, problem: Problem) -> dict[str, str]:
        """Return the settings that have no effect on this problem, each with the reason."""
        reasons: dict[str, str] = {}
        for part in self._parts().values():
            reasons |= part.ignored(problem)
        return reasons

    @classmethod
    def names(cls) -> list[str]:
        """Return the names of the settings, with those of the parts."""
        names: list[str] = []
        for entry in cls._fields():
            names += entry.type.names() if _is_part(entry.type) else [entry.name]
        return list(dict.fromkeys(names))

    @classmethod
    def of(cls, problem: Problem, stated: SettingValues) -> Self:
        """Build the settings from the stated values, and leave the others to the rule."""
        settings = cls._from_values(problem, stated)
        return settings.with_sources(dict.fromkeys(stated, "user"))

    @property
    def values(self) -> dict[str, object]:
        """The value of every setting by its flat name, with those of the parts."""
        values: dict[str, object] = {}
        for entry in self._fields():
            value = getattr(self, entry.name)
            values |= value.values if isinstance(value, Settings) else {entry.name: value}
        return values

    def with_sources(self, sources: Mapping[str, Source]) -> Self:
        """Return a copy that records these sources. A setting with no source is the rule's."""
        known = {**self.sources, **sources}
        own_sources = {name: known.get(name, "rule") for name in self.names()}
        parts = {name: part.with_sources(known) for name, part in self._parts().items()}
        return dataclasses.replace(self, **parts, sources=own_sources)

    @classmethod
    def _from_values(cls, problem: Problem, stated: SettingValues) -> Self:
        values = {**cls.rule(problem, stated), **stated}
        arguments: dict[str, object] = {}
        for entry in cls._fields():
            if _is_part(entry.type):
                arguments[entry.name] = entry.type._from_values(problem, values)
            elif entry.name in values:
                arguments[entry.name] = values[entry.name]
                if entry.metadata:
                    _check(entry.name, values[entry.name], *entry.metadata["limits"])
        return cls(**arguments)  # type: ignore[arg-type]

    @classmethod
    def _fields(cls) -> list[dataclasses.Field[object]]:
        return [entry for entry in dataclasses.fields(cls) if entry.name != "sources"]

    def _parts(self) -> "dict[str, Settings]":
        return {name: part for name, part in vars(self).items() if isinstance(part, Settings)}


def _is_part(field_type: object) -> TypeGuard[type[Settings]]:
    return isinstance(field_type, type) and issubclass(field_type, Settings)


def _check(name: str, value: object, low: float | Sequence[object], high: float) -> None:
    if isinstance(low, Sequence):
        if value not in low:
            raise ValueError(checks.unknown(name, value, list(map(str, low))))
    elif isinstance(low, int) and isinstance(high, int):
        checks.whole(name, value, low, high)
    else:
        checks.number(name, value, low, high)
