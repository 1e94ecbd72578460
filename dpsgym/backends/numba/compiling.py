"""Compiling a loop over plain arrays, for code outside the solvers."""

from dpsgym.backends.numba.native.jit import Function, kernel


def compiled(function: Function) -> Function:
    """Compile a function with every index checked, and cache it on disk.

    The function may not allocate arrays.
    """
    return kernel(function, check_bounds=True)
