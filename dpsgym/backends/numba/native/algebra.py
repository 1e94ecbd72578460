"""Small dense algebra on rows padded to whole vectors."""

from dpsgym.backends.numba.native.jit import inner
from dpsgym.backends.numba.native.lanes import WIDTH, broadcast, load, store, total, where
from dpsgym.backends.numba.native.pointers import Pointer, at


@inner
def copy(source: Pointer, size: int, out: Pointer) -> None:
    for n in range(0, size, WIDTH):
        store(out, n, load(source, n))


@inner
def combine(a: float, first: Pointer, b: float, second: Pointer, size: int, out: Pointer) -> None:
    """out = a first + b second."""
    for n in range(0, size, WIDTH):
        store(out, n, a * load(first, n) + b * load(second, n))


@inner
def dot(weights: Pointer, values: Pointer, size: int) -> float:
    """A weighted sum that skips zero weights, since a row's padding may hold anything."""
    lanes = broadcast(0.0)
    for n in range(0, size, WIDTH):
        weight = load(weights, n)
        lanes += where(weight, weight * load(values, n), 0.0)
    return total(lanes)


@inner
def multiply_add(
    matrix: Pointer, vector: Pointer, columns: int, stride: int, start: Pointer, out: Pointer
) -> None:
    """out = start + matrix vector, for a matrix stored column by column."""
    for n in range(0, stride, WIDTH):
        # Two sums, so that each need not wait for the last.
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
    """out = left right, for square matrices stored column by column."""
    for j in range(columns):
        multiply_add(left, at(right, j * stride), columns, stride, zeros, at(out, j * stride))
