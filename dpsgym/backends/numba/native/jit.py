"""The three kinds of compiled function: kernels, inner functions and routines."""

import functools
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TypeVar, cast

import numba

from dpsgym._support import cache
from dpsgym._support.digests import digest
from dpsgym.backends.numba.native import internals

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "The solvers work on raw memory, and cannot run uncompiled. Unset NUMBA_DISABLE_JIT."
    )

Function = TypeVar("Function", bound=Callable[..., object])

# Full fastmath would drop the checks for NaN.
OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}, **internals.LEAN}
_GENERATED = "dpsgym_kernels_"
_NATIVE = cache.SourceFiles(Path(__file__).parent)


@functools.cache
def generated_module(source: str) -> ModuleType:
    """A module of kernels that has no file. It may import only from this folder."""
    name = _GENERATED + digest(source)
    module = sys.modules[name] = ModuleType(name)
    exec(compile(source, f"<{name}>", "exec"), vars(module))
    return module


def _source_of(function: Callable[..., object]) -> cache.SourceFiles:
    """All the files that a function could have been compiled from."""
    if function.__module__.startswith(_GENERATED):
        return _NATIVE  # its own source is in its module's name
    return cache.package_source(function.__module__.partition(".")[0])


def kernel(function: Function, *, check_bounds: bool = False) -> Function:
    """A compiled function that Python calls."""
    options = OPTIONS | internals.NOT_FROM_C
    dispatcher = numba.njit(nogil=True, boundscheck=check_bounds, **options)(function)
    internals.keep_on_disk(dispatcher, function, _source_of(function))
    return dispatcher


def inner(function: Function, **options: object) -> Function:
    """A compiled function that only other compiled functions call."""
    options |= OPTIONS | internals.NOT_FROM_C | internals.NOT_FROM_PYTHON
    dispatcher = numba.njit(**options)(function)
    internals.ignore_literals(dispatcher)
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

    def __init__(self, function: Callable[..., None], signature: object) -> None:
        self.function = function
        self.signature = signature
        self._source = _source_of(function)

    @functools.cached_property
    def address(self) -> int:
        compiled = internals.compile_callback(self.function, self.signature, OPTIONS, self._source)
        # Of two threads that compile it at once, both use the code that is kept.
        return cast(int, vars(self).setdefault("_compiled", compiled).address)

    def __reduce__(self) -> tuple[object, ...]:
        return _find_routine, (self.function.__module__, self.function.__name__)


def _find_routine(module: str, name: str) -> Routine:
    return getattr(importlib.import_module(module), name)
