"""Checking a user's action before compiled code reads it."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

_REAL_KINDS = "fiu"  # NumPy's codes for floats, integers and unsigned integers


def bad_action(action: object, shape: tuple[int, ...]) -> ValueError:
    """Return the error for an action that is not finite numbers of this shape."""
    return ValueError(
        f"An action must be finite numbers of shape {shape}, normally in [-1, 1], "
        f"not {action!r}. The episode is as it was."
    )


def as_action(action: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.number]:
    """Return an action as an array of real numbers of this shape, which need not be finite."""
    try:
        array = np.asarray(action)
    except (TypeError, ValueError, RuntimeError):
        raise bad_action(action, shape) from None
    if array.shape != shape or array.dtype.kind not in _REAL_KINDS:
        raise bad_action(action, shape)
    return array
