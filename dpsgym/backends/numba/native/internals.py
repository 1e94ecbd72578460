"""Every use of numba that its manual does not promise. Check this file against each new numba.

numba's own cache cannot serve. A truncated file in it raises at every start, and a changed byte
gives wrong numbers (`benchmarks/numba_cache.py`). It also misses edits in other files.
"""

import pickle
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
from llvmlite import ir
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.types.misc import unliteral
from numba.core.typing.templates import AttributeTemplate, infer_getattr

from dpsgym._support import cache, status
from dpsgym._support.digests import digest

# Kernels allocate nothing, so they run without reference counts. Rewrites serve array
# expressions, and only slow the compiler.
LEAN = {"_nrt": False, "no_rewrites": True}
NOT_FROM_C = {"no_cfunc_wrapper": True}
NOT_FROM_PYTHON = {"no_cpython_wrapper": True}


class _DiskCache(NullCache):
    """Takes the place of numba's, with a checksummed file for each signature."""

    def __init__(self, name: str, source: cache.SourceFiles) -> None:
        self._name = name
        self._source = source

    def _file_name(self, signature: object, codegen: Any) -> str:
        tools = sys.version, numba.__version__, llvmlite.__version__, codegen.magic_tuple()
        key = digest(self._name, self._source.digest, repr(signature), repr(tools))
        return f"{self._name.rpartition('.')[2]}-{key}.kernel"

    def load_overload(self, signature: object, context: Any) -> Any:
        stored = cache.read(self._file_name(signature, context.codegen()))
        if stored is None or self._source.is_edited():
            status.log.info("compiling %s", self._name.rpartition(".")[2].lstrip("_"))
            return None
        if b"NRT_" in stored:  # it calls numba's runtime
            rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, signature: object, compiled: Any) -> None:
        status.log.debug("done compiling")
        if not self._source.is_edited():
            cache.write(self._file_name(signature, compiled.codegen), dumps(compiled._reduce()))


def keep_on_disk(compiled: Any, function: Callable[..., object], source: cache.SourceFiles) -> None:
    compiled._cache = _DiskCache(f"{function.__module__}.{function.__qualname__}", source)


def compile_callback(
    function: Callable[..., None],
    signature: Any,
    options: dict[str, object],
    source: cache.SourceFiles,
) -> CFunc:
    """As `numba.cfunc`, which would compile before a cache could be given."""
    callback = CFunc(function, (signature.args, signature.return_type), {}, dict(options))
    keep_on_disk(callback, function, source)
    callback.compile()
    return callback


def ignore_literals(dispatcher: Any) -> None:
    """numba would compile a function anew for each constant that it is called with."""
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: resolve([*map(unliteral, kinds)], named)


def type_attributes(kind: type, type_of: Callable[[Any, str], object]) -> None:
    """Type every attribute of a class of types by one function of the type and the name."""

    @infer_getattr
    class Attributes(AttributeTemplate):
        key = kind

        def generic_resolve(self, owner: object, name: str) -> object:
            return type_of(owner, name)


def array_part(
    context: Any, builder: ir.IRBuilder, kind: object, array: ir.Value, name: str
) -> ir.Value:
    """An array's "data" or "shape"."""
    return context.data_model_manager[kind].get(builder, array, name)


def array_from_parts(
    context: Any, builder: ir.IRBuilder, kind: object, parts: dict[str, ir.Value]
) -> ir.Value:
    """Built as a value, which compiles much faster than numba's own way through the stack."""
    model = context.data_model_manager[kind]
    array = context.get_constant_null(kind)
    for name, value in parts.items():
        array = model.set(builder, array, value, name)
    return array
