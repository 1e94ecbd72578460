"""Compiled code on disk, under a name made of all that went into it.

numba's own cache watches only a function's own file, shares one index between processes, and
loads the whole compiler and SciPy before it reads anything.
"""

import functools
import pickle
import sys
import types
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from dpsgym import cache
from dpsgym.digests import digest

_source_hashes: dict[str, str] = {}  # by module


def source_hash(function: Any) -> str:
    """A hash of the function's module, its constants, and the modules of kernels that it uses."""
    name, namespace = function.__module__, function.__globals__
    if name not in _source_hashes:
        used = {getattr(entry, "__module__", "") for entry in namespace.values()}
        hashes = [_source_hashes[module] for module in sorted(used & _source_hashes.keys())]
        numbers = {k: v for k, v in namespace.items() if isinstance(v, int | float)}
        source = Path(function.__code__.co_filename).read_bytes()
        _source_hashes[name] = digest(source, repr(numbers), *hashes)
    return _source_hashes[name]


@functools.cache
def generated_module(source: str) -> types.ModuleType:
    """A module of kernels that has no file. It may import only from this folder."""
    name = f"dpsgym_kernels_{digest(source)}"
    module = sys.modules[name] = types.ModuleType(name)
    exec(compile(source, f"<{name}>", "exec"), vars(module))
    _source_hashes[name] = name
    return module


class DiskCache(NullCache):
    """Takes the place of numba's, with a file for each signature."""

    def __init__(self, function: Any) -> None:
        self._name, self._source_hash = function.__name__, source_hash(function)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        tools = sys.version, numba.__version__, llvmlite.__version__, codegen.magic_tuple()
        native = cache.code_digest("solvers/native")
        key = digest(self._source_hash, native, repr(signature), repr(tools))
        return f"{self._name}-{key}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        stored = cache.read(self._file_name(signature, context.codegen()))
        if stored is None:
            return None
        if b"NRT_" in stored:  # it calls numba's runtime
            rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        cache.write(self._file_name(signature, compiled.codegen), dumps(compiled._reduce()))
