"""Checks on what users type, with errors that name the cause and the fix."""

import difflib
import importlib.util
import math
import sys
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import TypeGuard, TypeVar, overload

import numpy as np

T = TypeVar("T")


def unknown(kind: str, name: object, valid: Collection[str]) -> str:
    """The message for a name that is not among the valid ones, with the nearest that is."""
    if not valid:
        return f"Unknown {kind} {name!r}: there are none to choose from."
    lowered = {choice.lower(): choice for choice in valid}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.0)[0]
    return (
        f"Unknown {kind} {name!r}. Did you mean {lowered[nearest]!r}? "
        f"Choose from: {', '.join(valid)}."
    )


def choice(kind: str, name: object, valid: Collection[str]) -> str:
    if not isinstance(name, str) or name not in valid:
        raise ValueError(unknown(kind, name, valid))
    return name


def keywords(kind: str, given: Collection[str], valid: Collection[str]) -> None:
    for name in given:
        if name not in valid:
            raise TypeError(unknown(kind, name, valid))


def number(what: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    try:
        real = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    except OverflowError:
        real = math.inf
    if not math.isfinite(real):
        raise ValueError(f"{what} must be a finite number, not {value!r}.")
    if not low <= real <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{what} must be {allowed}, not {value!r}.")
    return real


def positive(what: str, value: object) -> float:
    if (real := number(what, value)) <= 0:
        raise ValueError(f"{what} must be greater than 0, not {value!r}.")
    return real


def whole(what: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(
            f"{what} must be a whole number from {low:,} to the limit of {high:,}, not {value!r}."
        )
    return int(value)


def is_list(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def interval(what: str, value: object, *, strict: bool = True) -> tuple[float, float]:
    if not is_list(value) or len(value) != 2:
        raise ValueError(f"{what} must be a pair [low, high], not {value!r}.")
    low, high = (number(what, end) for end in value)
    if low > high or (strict and low == high):
        raise ValueError(f"{what} must be [low, high] with low under high, not {value!r}.")
    return low, high


def span(what: str, value: object) -> tuple[float, float]:
    """A range, or one number for both its ends."""
    return interval(what, value if is_list(value) else (value, value), strict=False)


@overload
def by_name(
    kind: str, value: Mapping[str, T] | None, valid: Collection[str], example: str
) -> dict[str, T]: ...
@overload
def by_name(
    kind: str, value: object, valid: Collection[str], example: str
) -> dict[str, object]: ...
def by_name(kind: str, value: object, valid: Collection[str], example: str) -> Mapping[str, object]:
    """A mapping whose keys are all valid names; None counts as empty."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ValueError(f"Expected a dict by {kind} name, such as {example}, not {value!r}.")
    return {choice(kind, name, valid): entry for name, entry in value.items()}


def installed(purpose: str, requirement: str, *modules: str) -> None:
    """Refuse work whose optional packages are missing. An extra is given as ".[rl]"."""
    if not all(map(importlib.util.find_spec, modules)):
        is_extra = requirement.startswith(".")
        place, flag = ("In a clone of dpsgym, run", "-e ") if is_extra else ("Run", "")
        raise ModuleNotFoundError(
            f"{purpose} needs more packages. {place}: "
            f'{sys.executable} -m pip install {flag}"{requirement}"'
        )
