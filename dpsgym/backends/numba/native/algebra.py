"""Small dense algebra on rows that are padded to whole vectors.

Each function works on `WIDTH` numbers at a time, so it reads and writes up to the padded length.
"""

import math

from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.lanes import (
    WIDTH,
    broadcast,
    larger,
    largest_lane,
    load,
    store,
    total,
    where,
)
from dpsgym.backends.numba.native.pointers import Pointer, at


@inner
def copy(source: Pointer, size: int, out: Pointer) -> None:
    """Copy `size` numbers from `source` to `out`."""
    for n in range(0, size, WIDTH):
        store(out, n, load(source, n))


@inner
def combine(a: float, first: Pointer, b: float, second: Pointer, size: int, out: Pointer) -> None:
    """Write out = a first + b second. `out` may be either of the two."""
    for n in range(0, size, WIDTH):
        store(out, n, a * load(first, n) + b * load(second, n))


@inner
def dot(weights: Pointer, values: Pointer, size: int) -> float:
    """Return the weighted sum of the values.

    A value whose weight is 0 is skipped, since a row's padding may hold anything, NaN included.
    """
    sums = broadcast(0.0)
    for n in range(0, size, WIDTH):
        weight = load(weights, n)
        sums += where(weight, weight * load(values, n), 0.0)
    return total(sums)


@inner
def largest(values: Pointer, size: int) -> float:
    """Return the largest of the values, or NaN if any is NaN. This one reads no padding."""
    peak = values[0]
    whole = size // WIDTH * WIDTH
    if whole:
        peaks = load(values, 0)
        numbers = broadcast(0.0)  # Only NaN is not at least itself.
        for n in range(0, whole, WIDTH):
            lanes = load(values, n)
            peaks = larger(peaks, lanes)
            numbers += lanes >= lanes
        peak = largest_lane(peaks) if total(numbers) == whole else math.nan
    for n in range(whole, size):
        peak = peak if values[n] <= peak or math.isnan(peak) else values[n]
    return peak


@inner
def multiply_add(
    matrix: Pointer, vector: Pointer, columns: int, stride: int, start: Pointer, out: Pointer
) -> None:
    """Write out = start + matrix vector.

    The matrix is stored column by column, and each column is `stride` numbers long.
    """
    for n in range(0, stride, WIDTH):
        # The even and the odd columns are summed apart, so that neither sum waits for the other.
        even = load(start, n)
        odd = broadcast(0.0)
        for j in range(0, columns - 1, 2):
            even += load(matrix, j * stride + n) * vector[j]
            odd += load(matrix, (j + 1) * stride + n) * vector[j + 1]
        if columns % 2:
            even += load(matrix, (columns - 1) * stride + n) * vector[columns - 1]
        store(out, n, even + odd)


@inner
def product(
    left: Pointer, right: Pointer, columns: int, stride: int, zeros: Pointer, out: Pointer
) -> None:
    """Write out = left right, for square matrices that are stored column by column.

    `zeros` is a column of zeros.
    """
    for j in range(columns):
        multiply_add(left, at(right, j * stride), columns, stride, zeros, at(out, j * stride))
