"""An agent's settings: frozen, checked, and composed of parts that agents share.

Users give them flat, as keywords. Each goes to whichever part has a field of its name.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self, TypeAlias, TypeGuard, TypeVar

from dpsgym._support import checks
from dpsgym.tasks import Problem

T = TypeVar("T")
Number = TypeVar("Number", int, float)
Given: TypeAlias = Mapping[str, object]


def setting(default: T, low: float | Sequence[object] = -math.inf, high: float = math.inf) -> T:
    """A setting with its limits. Whole limits ask for a whole number, and a list gives choices."""
    return field(default=default, metadata={"limits": (low, high)})


def derived(low: Number, high: float = math.inf) -> Number:
    """A setting whose default follows from the problem; see `Settings.defaults`."""
    return field(metadata={"limits": (low, high)})


def _check(name: str, value: object, low: float | Sequence[object], high: float) -> None:
    if isinstance(low, Sequence):
        if value not in low:
            raise ValueError(checks.unknown(name, value, list(map(str, low))))
    elif isinstance(low, int) and isinstance(high, int):
        checks.whole(name, value, low, high)
    else:
        checks.number(name, value, low, high)


def _is_part(kind: object) -> "TypeGuard[type[Settings]]":
    return isinstance(kind, type) and issubclass(kind, Settings)


def because(reason: str, *names: str, when: object = True) -> dict[str, str]:
    """An entry of `Settings.ignored` for each of these names."""
    return dict.fromkeys(names, reason) if when else {}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A field that is itself `Settings` is a part."""

    @classmethod
    def names(cls) -> list[str]:
        """Its own and its parts'."""
        fields = dataclasses.fields(cls)
        return [*{n: 0 for f in fields for n in (f.type.names() if _is_part(f.type) else [f.name])}]

    @classmethod
    def defaults(cls, problem: Problem, given: Given) -> Given:
        """Those that the problem decides. They override the defaults of its parts."""
        return {}

    @classmethod
    def of(cls, problem: Problem, given: Given) -> Self:
        values = {**cls.defaults(problem, given), **given}
        found = dict[str, object]()
        for entry in dataclasses.fields(cls):
            if _is_part(entry.type):
                found[entry.name] = entry.type.of(problem, values)
            elif entry.name in values:
                found[entry.name] = values[entry.name]
                if entry.metadata:
                    _check(entry.name, values[entry.name], *entry.metadata["limits"])
        return cls(**found)

    def ignored(self, problem: Problem) -> dict[str, str]:
        """The settings that have no effect here, each with the reason."""
        parts = [part for part in vars(self).values() if isinstance(part, Settings)]
        return {name: why for part in parts for name, why in part.ignored(problem).items()}
