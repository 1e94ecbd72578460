"""Raw pointers into arrays, and calls through a routine's address.

`at`, `row` and `call` are numba intrinsics, which only compiled code can call. numba calls each
definition here with a typing context and the *types* of the arguments. It returns the call's
signature, and a function that generates the call's LLVM code.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

from dpsgym.backends.numba.native.internals import CallSignature, TargetContext, array_part

# A pointer to float64, which exists only in compiled code and so has no Python type. Indexing it
# checks no bounds, and a negative index does not wrap around.
Pointer: TypeAlias = Any
POINTER = types.CPointer(types.float64)  # numba's type for a `Pointer`

CodeGenerator: TypeAlias = Callable[
    [TargetContext, ir.IRBuilder, CallSignature, Sequence[ir.Value]], ir.Value
]
TypedCall: TypeAlias = tuple[CallSignature, CodeGenerator]

# Compiled code calls an intrinsic with other arguments than its definition has.
intrinsic: Callable[[Callable[..., TypedCall]], Callable[..., Any]] = _intrinsic


def element(
    context: TargetContext,
    builder: ir.IRBuilder,
    memory_type: types.Type,
    memory: ir.Value,
    index: ir.Value,
) -> ir.Value:
    """Return the address of entry `index` of a pointer, or of a contiguous array taken as flat."""
    if isinstance(memory_type, types.Array):
        memory = array_part(context, builder, memory_type, memory, "data")
    return builder.gep(memory, [index])


@intrinsic
def at(_: object, memory: types.Type, index: types.Integer) -> TypedCall:
    """Return a pointer to entry `index` of an array or of another pointer."""

    def generate(
        context: TargetContext,
        builder: ir.IRBuilder,
        signature: CallSignature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        return element(context, builder, signature.args[0], *args)

    return POINTER(memory, types.int64), generate


@intrinsic
def row(_: object, matrix: types.Array, index: types.Integer) -> TypedCall:
    """Return a pointer to one row of a matrix."""

    def generate(
        context: TargetContext,
        builder: ir.IRBuilder,
        signature: CallSignature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        matrix_type = signature.args[0]
        matrix_value, row_index = args
        shape = array_part(context, builder, matrix_type, matrix_value, "shape")
        first_entry = builder.mul(row_index, builder.extract_value(shape, 1))
        return element(context, builder, matrix_type, matrix_value, first_entry)

    return POINTER(matrix, types.int64), generate


@intrinsic
def call(_: object, address: types.Integer, arguments: types.BaseTuple) -> TypedCall:
    """Call a `Routine` with a tuple of pointers, blocks and numbers. Nothing checks their types."""

    def generate(
        context: TargetContext,
        builder: ir.IRBuilder,
        signature: CallSignature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        address_value, argument_tuple = args
        values = cgutils.unpack_tuple(builder, argument_tuple)
        function_type = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(address_value, function_type.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), generate
