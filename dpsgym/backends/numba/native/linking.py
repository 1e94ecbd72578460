"""Compiling a kernel together with its inner functions, in one pass of LLVM's optimiser.

Left to itself, numba optimises each function twice and makes machine code of it. It then does all
that again inside each caller, so a function that is four calls deep is compiled five times. Like
`internals`, this uses parts of numba that its manual does not promise.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
    """A function's code, which is not optimised until all of a kernel is linked."""

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout


class _InnerLibrary(_Library):
    """The code of an inner function, which is only ever linked into its callers."""

    def _optimize_final_module(self) -> None:
        """Leave that to the kernel."""

    def _finalize_final_module(self) -> None:
        """Make no machine code."""
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> "_InnerLibrary":
        """What numba calls `set_env` on."""
        return self

    def set_env(self, name: str, environment: object) -> None:
        """Do nothing, since there is no machine code to tell of its Python module."""


class _KernelLibrary(_Library):
    """The code of a kernel or a routine, with all that it calls."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # An inner function can then be dropped once it is copied into its callers.
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        # Long loops are written in `lanes` already. The rest are over a few fields or sensors, and
        # unrolling those doubles the time to compile, and gains nothing.
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = False
        options.loop_interleaving = False
        options.loop_unrolling = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause Python's collector, which would spend a seventh of the time on numba's objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class KernelCompiler(Compiler):
    """numba's pipeline, for a function that is called from Python or through its address."""

    library_class: type[_Library] = _KernelLibrary

    def compile_extra(self, function: Any) -> object:
        """Compile the function into a library of `library_class`."""
        library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        with _without_garbage_collection():
            return super().compile_extra(function)


class InnerCompiler(KernelCompiler):
    """numba's pipeline, for a function that only compiled code calls."""

    library_class = _InnerLibrary
