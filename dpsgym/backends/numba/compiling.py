"""Compiling a loop over plain arrays, for code outside the solvers."""

from dpsgym.backends.numba.native.jit import Function, kernel


def compiled(function: Function) -> Function:
    """Cached on disk, with every index checked. The function may not allocate arrays."""
    return kernel(function, check_bounds=True)
