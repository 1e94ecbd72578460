"""An agent's settings: frozen, and checked against their limits when they are made."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self, TypeVar

from dpsgym._support import checks
from dpsgym.tasks import Problem

T = TypeVar("T")


def setting(default: T, low: float | Sequence[object] = -math.inf, high: float = math.inf) -> T:
    """A setting with its limits. Whole limits ask for a whole number, and a list gives choices."""
    return field(default=default, metadata={"limits": (low, high)})


def _check(name: str, value: object, low: float | Sequence[object], high: float) -> None:
    if isinstance(low, Sequence):
        if value not in low:
            raise ValueError(checks.unknown(name, value, list(map(str, low))))
    elif isinstance(low, int) and isinstance(high, int):
        checks.whole(name, value, low, high)
    else:
        checks.number(name, value, low, high)


@dataclass(frozen=True, kw_only=True)
class Settings:
    def __post_init__(self) -> None:
        for entry in dataclasses.fields(self):
            value = getattr(self, entry.name)
            if "limits" in entry.metadata and not (value is None and entry.default is None):
                _check(entry.name, value, *entry.metadata["limits"])

    def resolved(self, problem: Problem) -> Self:
        """With those that were left at None worked out, where the problem decides them."""
        return self

    def or_else(self, **defaults: object) -> Self:
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **unset)
