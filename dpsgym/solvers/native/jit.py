"""Compiling with numba into one disk cache that is never served stale."""

import functools
import hashlib
import os
import sys
import tempfile
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import platformdirs

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they run without reference counts. Full fastmath would drop the
# checks for NaN.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}

_source_hashes: dict[str, str] = {}


def digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]


@functools.cache
def native_hash() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    return digest(*(file.read_text(encoding="utf-8") for file in files))


@functools.cache
def cache_folder() -> Path | None:
    """Where kernels are kept, or None if it cannot be written."""
    folder = Path(os.environ.get("DPSGYM_CACHE") or platformdirs.user_cache_dir("dpsgym"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def _source_hash(function: Any) -> str:
    """A hash of the function's module and of every module of kernels that it imports from."""
    name = function.__module__
    if name not in _source_hashes:
        used = {getattr(entry, "__module__", "") for entry in function.__globals__.values()}
        hashes = [_source_hashes[module] for module in sorted(used & _source_hashes.keys())]
        source = Path(function.__code__.co_filename).read_text(encoding="utf-8")
        _source_hashes[name] = digest(source, native_hash(), *hashes)
    return _source_hashes[name]


def with_cache(decorator: Callable[..., Any], function: Any, **options: Any) -> Any:
    """Apply a numba decorator, caching on disk if the function has a file and there is room."""
    folder = cache_folder()
    if folder is None or not Path(function.__code__.co_filename).is_file():
        return decorator(**OPTIONS, **options)(function)
    # numba keys its cache on the name and on one file, so the name carries the other files.
    renamed = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    renamed.__qualname__ = f"{function.__name__}_{_source_hash(function)}"
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return decorator(cache=True, **OPTIONS, **options)(renamed)
    finally:
        config.CACHE_DIR = previous


def kernel(function: Function) -> Function:
    """A compiled function that Python calls."""
    return with_cache(numba.njit, function, nogil=True, no_cfunc_wrapper=True)


def inner(function: Function, *, inline: bool = False) -> Function:
    """A compiled function that only other compiled functions call."""
    _source_hash(function)
    compiler: Any = numba.njit
    hidden = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return compiler(forceinline=inline, **hidden, **OPTIONS)(function)


def inlined(function: Function) -> Function:
    """An inner function whose work is too short to pay for a call."""
    return inner(function, inline=True)


class Routine:
    """A function that kernels call through its address, compiled when that is first needed.

    Calling by address lets one compiled episode loop or optimiser serve every plant and solver.
    """

    def __init__(self, function: Callable[..., None], signature: Any) -> None:
        self.function, self.signature = function, signature

    @functools.cached_property
    def compiled(self) -> Any:
        return with_cache(functools.partial(numba.cfunc, self.signature), self.function)

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_routine, (self.function.__module__, self.function.__name__)


def _find_routine(module: str, name: str) -> Routine:
    __import__(module)
    return getattr(sys.modules[module], name)
