"""The uses of numba that its manual does not promise. Check this and `linking` on each new numba.

numba's own cache cannot serve. A truncated file in it raises at every start, and a changed byte
gives wrong numbers (`benchmarks/numba_cache.py`). It also misses edits in other files.
"""

import pickle
import sys
from collections.abc import Callable
from typing import TypeAlias

import llvmlite
import numba
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.types.misc import unliteral
from numba.core.typing.templates import AttributeTemplate, Signature, infer_getattr

from dpsgym._support import cache, status
from dpsgym._support.digests import digest
from dpsgym.backends.numba.native.linking import KernelCompiler

# The types of what numba passes to a function that generates code.
TargetContext: TypeAlias = BaseContext
CallSignature: TypeAlias = Signature

# Kernels allocate nothing, so they run without reference counts. Rewrites serve array
# expressions, and only slow the compiler.
LEAN = {"_nrt": False, "no_rewrites": True}
# Each of these leaves out a wrapper that would take time to compile.
NOT_FROM_C = {"no_cfunc_wrapper": True}
NOT_FROM_PYTHON = {"no_cpython_wrapper": True}


class _DiskCache(NullCache):
    """The cache that takes the place of numba's, with a checksummed file for each signature.

    Once a source file has been edited under a running program, nothing is loaded or saved.
    """

    def __init__(self, qualified_name: str, source: cache.SourceFiles) -> None:
        self._qualified_name = qualified_name
        self._short_name = qualified_name.rpartition(".")[2]
        self._source = source

    def _file_name(self, signature: object, codegen: Codegen) -> str:
        """Return a name that changes with the source, the signature, the tools and the CPU."""
        tools = (sys.version, numba.__version__, llvmlite.__version__, codegen.magic_tuple())
        key = digest(self._qualified_name, self._source.digest, repr(signature), repr(tools))
        return f"{self._short_name}-{key}.kernel"

    def load_overload(self, signature: object, context: TargetContext) -> CompileResult | None:
        """Return the stored code for a signature, or None to have numba compile it."""
        stored = cache.read(self._file_name(signature, context.codegen()))
        if stored is None or self._source.is_edited():
            status.log.info("compiling %s", self._short_name.lstrip("_"))
            return None
        if b"NRT_" in stored:  # the code calls numba's runtime
            rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, signature: object, compiled: CompileResult) -> None:
        """Store the code that numba has just compiled."""
        status.end_of("compiling")
        if not self._source.is_edited():
            cache.write(self._file_name(signature, compiled.codegen), dumps(compiled._reduce()))


def keep_on_disk(
    compiled: Dispatcher | CFunc, function: Callable[..., object], source: cache.SourceFiles
) -> None:
    """Have the compiled form of a function cached on disk, until one of its `source` changes."""
    name = f"{function.__module__}.{function.__qualname__}"
    compiled._cache = _DiskCache(name, source)  # type: ignore[union-attr]


def compile_callback(
    function: Callable[..., None],
    signature: CallSignature,
    options: dict[str, object],
    source: cache.SourceFiles,
) -> CFunc:
    """Compile a function that has a C address, or load it from the cache.

    `numba.cfunc` does the same, but would compile before a cache could be given.
    """
    types_of_call = signature.args, signature.return_type
    callback = CFunc(function, types_of_call, {}, dict(options), KernelCompiler)
    keep_on_disk(callback, function, source)
    callback.compile()
    return callback


def ignore_literals(dispatcher: Dispatcher) -> None:
    """Stop numba from compiling a function anew for each constant that it is called with."""
    resolve = dispatcher.get_call_template

    def resolve_without_literals(
        positional: list[types.Type], named: dict[str, types.Type]
    ) -> object:
        return resolve([unliteral(argument) for argument in positional], named)

    dispatcher.get_call_template = resolve_without_literals  # type: ignore[assignment]


def type_attributes(type_class: type, type_of: Callable[[types.Type, str], object]) -> None:
    """Have `type_of(owner, name)` give the type of every attribute, for a class of numba types."""

    @infer_getattr
    class Attributes(AttributeTemplate):
        key = type_class

        def generic_resolve(self, owner: types.Type, name: str) -> object:
            return type_of(owner, name)


def array_part(
    context: TargetContext,
    builder: ir.IRBuilder,
    array_type: types.Array,
    array: ir.Value,
    name: str,
) -> ir.Value:
    """Return the part of an array's struct that has this name, such as "data" or "shape"."""
    return context.data_model_manager[array_type].get(builder, array, name)


def array_from_parts(
    context: TargetContext,
    builder: ir.IRBuilder,
    array_type: types.Array,
    parts: dict[str, ir.Value],
) -> ir.Value:
    """Return an array's struct, from its parts by name.

    It is built as a value, which compiles much faster than numba's own way through the stack.
    """
    model = context.data_model_manager[array_type]
    array = context.get_constant_null(array_type)
    for name, value in parts.items():
        array = model.set(builder, array, value, name)
    return array
