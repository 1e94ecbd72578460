"""The types of the arrays that the package passes around, and a check on their shapes."""

from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
Signal: TypeAlias = NDArray[np.float32]  # an observation or an action
Integers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Frame: TypeAlias = NDArray[np.uint8]  # a picture, as rows of RGB pixels
Complexes: TypeAlias = NDArray[np.complex128]
Interval: TypeAlias = tuple[float, float]

# These also state their number of dimensions, which compiled code must know.
Vector: TypeAlias = Annotated[Array, 1]
Matrix: TypeAlias = Annotated[Array, 2]
SignalMatrix: TypeAlias = Annotated[Signal, 2]
Indices: TypeAlias = Annotated[Integers, 1]
IndexMatrix: TypeAlias = Annotated[Integers, 2]


def shaped(what: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return contiguous doubles of exactly this shape, which are safe to pass to compiled code.

    `what` names the values in the ValueError that any other shape raises.
    """
    array = np.asarray(values, np.float64, order="C")
    if array.shape != shape:
        raise ValueError(f"{what} must have shape {shape}, not {array.shape}.")
    return array
