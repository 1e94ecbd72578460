"""The three kinds of compiled function: kernels, inner functions and routines."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core.ccallback import CFunc
from numba.core.types.misc import unliteral

from dpsgym.solvers.native.stored import DiskCache, source_hash

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they run without reference counts. Full fastmath would drop the
# checks for NaN.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
OPTIONS["no_rewrites"] = True  # they serve array expressions, and only slow the compiler


def kernel(function: Function) -> Function:
    """A compiled function that Python calls."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    dispatcher._cache = DiskCache(function)
    return dispatcher


def inner(function: Function, **options: Any) -> Function:
    """A compiled function that only other compiled functions call."""
    source_hash(function)
    hidden = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options, **hidden, **OPTIONS)(function)
    # numba would compile it anew for each constant that it is called with.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: resolve([*map(unliteral, kinds)], named)
    return dispatcher


def inlined(function: Function) -> Function:
    """An inner function whose work is too short to pay for a call."""
    return inner(function, forceinline=True)


def pasted(function: Function) -> Function:
    """An inner function that is nearly all of its one caller, and so is compiled only there."""
    return inner(function, inline="always")


class Routine:
    """A function that kernels call through its address, compiled when that is first needed.

    Calling by address lets one compiled episode loop or optimiser serve every plant and solver.
    """

    def __init__(self, function: Callable[..., None], signature: Any) -> None:
        self.function, self.signature = function, signature

    @functools.cached_property
    def compiled(self) -> Any:
        types = self.signature.args, self.signature.return_type
        callback: Any = CFunc(self.function, types, locals={}, options=dict(OPTIONS))
        callback._cache = DiskCache(self.function)
        callback.compile()
        return callback

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_routine, (self.function.__module__, self.function.__name__)


def _find_routine(module: str, name: str) -> Routine:
    return getattr(importlib.import_module(module), name)
