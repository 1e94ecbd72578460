"""Names for the array types that the package passes around."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Signal: TypeAlias = NDArray[np.float32]  # an observation or an action
Interval: TypeAlias = tuple[float, float]
