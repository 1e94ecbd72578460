"""Checks on what users type, with errors that name the cause and the fix.

In these functions `what` is the subject of the error message, such as "The range of T", and `noun`
says what a name stands for, such as "parameter". A check raises a ValueError unless it says
otherwise.
"""

import difflib
import importlib.util
import math
import sys
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import TypeGuard, TypeVar, overload

import numpy as np

T = TypeVar("T")


def unknown(noun: str, name: object, valid: Collection[str]) -> str:
    """Return the message for a name that is not valid, which suggests the nearest valid name."""
    if not valid:
        return f"Unknown {noun} {name!r}: there are none to choose from."
    by_lower_case = {option.lower(): option for option in valid}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.0)[0]
    return (
        f"Unknown {noun} {name!r}. Did you mean {by_lower_case[nearest]!r}? "
        f"Choose from: {', '.join(valid)}."
    )


def choice(noun: str, name: object, valid: Collection[str]) -> str:
    """Return the name, if it is one of the valid names."""
    if not isinstance(name, str) or name not in valid:
        raise ValueError(unknown(noun, name, valid))
    return name


def keywords(noun: str, names: Collection[str], valid: Collection[str]) -> None:
    """Raise a TypeError for a keyword that is not valid, as a call of a function would."""
    for name in names:
        if name not in valid:
            raise TypeError(unknown(noun, name, valid))


def number(what: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return the value as a float, if it is a finite number with low ≤ value ≤ high."""
    real = math.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            real = float(value)
        except OverflowError:  # an integer that is too large for a float
            real = math.inf
    if not math.isfinite(real):
        raise ValueError(f"{what} must be a finite number, not {value!r}.")
    if not low <= real <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{what} must be {allowed}, not {value!r}.")
    return real


def positive(what: str, value: object) -> float:
    """Return the value as a float, if it is a finite number above 0."""
    real = number(what, value)
    if real <= 0:
        raise ValueError(f"{what} must be greater than 0, not {value!r}.")
    return real


def whole(what: str, value: object, low: int, high: int) -> int:
    """Return the value as an int, if it is an integer with low ≤ value ≤ high."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(
            f"{what} must be a whole number from {low:,} to the limit of {high:,}, not {value!r}."
        )
    return int(value)


def is_list(value: object) -> TypeGuard[Sequence[object]]:
    """Return whether the value is a list, a tuple, or an array with at least one dimension."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def with_option(entry: object) -> tuple[object, object]:
    """Split an entry that is written as `value` or `(value, option)`. The option may be None."""
    if is_list(entry) and len(entry) == 2:
        return entry[0], entry[1]
    return entry, None


def interval(what: str, value: object, *, strict: bool = True) -> tuple[float, float]:
    """Return a pair of finite numbers with low < high, or with low ≤ high if not `strict`."""
    if not is_list(value) or len(value) != 2:
        raise ValueError(f"{what} must be a pair [low, high], not {value!r}.")
    low = number(what, value[0])
    high = number(what, value[1])
    if low > high or (strict and low == high):
        raise ValueError(f"{what} must be [low, high] with low under high, not {value!r}.")
    return low, high


def span(what: str, value: object) -> tuple[float, float]:
    """Return a pair with low ≤ high, from such a pair or from one number for both its ends."""
    ends = value if is_list(value) else (value, value)
    return interval(what, ends, strict=False)


@overload
def by_name(
    noun: str, value: Mapping[str, T] | None, valid: Collection[str], example: str
) -> dict[str, T]: ...
@overload
def by_name(
    noun: str, value: object, valid: Collection[str], example: str
) -> dict[str, object]: ...
def by_name(noun: str, value: object, valid: Collection[str], example: str) -> Mapping[str, object]:
    """Return a mapping as a dict, if all its keys are valid names. None counts as empty."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ValueError(f"Expected a dict by {noun} name, such as {example}, not {value!r}.")
    return {choice(noun, name, valid): entry for name, entry in value.items()}


def installed(purpose: str, requirement: str, *modules: str) -> None:
    """Raise a ModuleNotFoundError that says what to install, if one of the modules is missing.

    Args:
        purpose: the work that needs the modules, as the subject of the message.
        requirement: the argument for pip. An extra of dpsgym is written as ".[rl]".
    """
    if all(importlib.util.find_spec(module) for module in modules):
        return
    pip = f"{sys.executable} -m pip install"
    if requirement.startswith("."):
        advice = f'In a clone of dpsgym, run: {pip} -e "{requirement}"'
    else:
        advice = f'Run: {pip} "{requirement}"'
    raise ModuleNotFoundError(f"{purpose} needs more packages. {advice}")
