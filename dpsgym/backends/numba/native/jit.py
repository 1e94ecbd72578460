"""The three kinds of compiled function.

- A `kernel` is called from Python, and is cached on disk.
- An `inner` function is called only by compiled code, and is cached as part of its callers.
  `inlined` and `pasted` mark inner functions that cost no call.
- A `Routine` is called by compiled code through its address, so its callers need not be compiled
  again for each one.
"""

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
from dpsgym.backends.numba.native.linking import InnerCompiler, KernelCompiler
from dpsgym.discretise import roots

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "The solvers work on raw memory, and cannot run uncompiled. Unset NUMBA_DISABLE_JIT."
    )

Function = TypeVar("Function", bound=Callable[..., object])

# A division by zero gives infinity or NaN, and does not raise. A multiplication and an addition may
# be fused, but full fastmath would drop the checks for NaN.
OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}, **internals.LEAN}
_GENERATED_PREFIX = "dpsgym_kernels_"
_NATIVE_SOURCE = cache.SourceFiles(Path(__file__).parent, Path(roots.__file__))


@functools.cache
def generated_module(source: str) -> ModuleType:
    """Return a module that has this source and no file. It may import only from this folder."""
    name = _GENERATED_PREFIX + digest(source)
    module = ModuleType(name)
    sys.modules[name] = module
    exec(compile(source, f"<{name}>", "exec"), vars(module))
    return module


def _source_of(function: Callable[..., object]) -> cache.SourceFiles:
    """Return all the files that a function could have been compiled from."""
    if function.__module__.startswith(_GENERATED_PREFIX):
        return _NATIVE_SOURCE  # its module's name has the digest of its own source
    package = function.__module__.partition(".")[0]
    return cache.package_source(package)


def kernel(function: Function, *, check_bounds: bool = False) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    options = OPTIONS | internals.NOT_FROM_C | {"pipeline_class": KernelCompiler}
    dispatcher = numba.njit(nogil=True, boundscheck=check_bounds, **options)(function)
    internals.keep_on_disk(dispatcher, function, _source_of(function))
    return dispatcher


def inner(function: Function, **options: object) -> Function:
    """Compile a function that only other compiled functions call."""
    options.setdefault("forceinline", False)  # or numba would take that from the first caller
    options |= OPTIONS | internals.NOT_FROM_C | internals.NOT_FROM_PYTHON
    dispatcher = numba.njit(pipeline_class=InnerCompiler, **options)(function)
    internals.ignore_literals(dispatcher)
    return dispatcher


def inlined(function: Function) -> Function:
    """Compile an inner function whose work is too short to pay for a call.

    It is compiled once, and LLVM copies the result into each caller.
    """
    return inner(function, forceinline=True)


def pasted(function: Function) -> Function:
    """Mark an inner function that is a named part of its one caller.

    numba copies its body into the caller before compiling, so it is never compiled by itself.
    """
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
        """The address of the compiled code, which stays valid as long as this routine lives."""
        compiled = internals.compile_callback(self.function, self.signature, OPTIONS, self._source)
        # Of two threads that compile it at once, both use the code that is kept.
        kept = vars(self).setdefault("_compiled", compiled)
        return cast(int, kept.address)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the routine by name, since an address means nothing in another process."""
        return _find_routine, (self.function.__module__, self.function.__name__)


def _find_routine(module: str, name: str) -> Routine:
    return getattr(importlib.import_module(module), name)
