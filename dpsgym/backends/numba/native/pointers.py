"""Raw pointers into arrays, and calls through a routine's address."""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

from dpsgym.backends.numba.native.internals import array_part

intrinsic: Any = _intrinsic
Pointer: TypeAlias = Any  # to float64; indexing it checks no bounds and does not wrap around
POINTER = types.CPointer(types.float64)


def element(context: Any, builder: Any, kind: Any, memory: Any, index: Any) -> Any:
    """The address of entry `index` of a pointer, or of a contiguous array taken as flat."""
    if isinstance(kind, types.Array):
        memory = array_part(context, builder, kind, memory, "data")
    return builder.gep(memory, [index])


@intrinsic
def at(_: Any, memory: Any, index: Any) -> Any:
    """A pointer to entry `index` of an array or of another pointer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return element(context, builder, signature.args[0], *args)

    return POINTER(memory, types.int64), generate


@intrinsic
def row(_: Any, matrix: Any, index: Any) -> Any:
    """A pointer to one row of a matrix."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = signature.args[0]
        shape = array_part(context, builder, kind, args[0], "shape")
        first = builder.mul(args[1], builder.extract_value(shape, 1))
        return element(context, builder, kind, args[0], first)

    return POINTER(matrix, types.int64), generate


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a `Routine` with a tuple of pointers, blocks and numbers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[1])
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), generate
