"""Frozen dataclasses that compiled code reads by field name.

A block reaches a kernel as one pointer. A numba StructRef or a named tuple would cost reference
counts or unboxing that together take longer than a solver step.

The pointer leads to a table of 64-bit words, with three words for each field. The first holds a
number, or the address of an array's data, of a routine or of another block. The other two hold an
array's shape.
"""

import dataclasses
import functools
import typing
from typing import Annotated, Any, ClassVar, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox
from numpy.typing import NDArray

from dpsgym._support.digests import digest
from dpsgym.backends.numba.native import internals
from dpsgym.backends.numba.native.internals import TargetContext
from dpsgym.backends.numba.native.jit import Routine

_WORD = ir.IntType(64)
_WORDS_PER_FIELD = 3
_CACHE_LINE = 64  # bytes


class BlockType(types.Type):
    """numba's type for one subclass of `Block`. `members` has each field's name and type."""

    def __init__(self, name: str, members: tuple[tuple[str, types.Type], ...]) -> None:
        self.members = members
        # numba compares types by their names, so the name must change with the layout.
        super().__init__(name=f"{name}_{digest(repr(members))}")


@dataclass_transform(frozen_default=True, eq_default=False)
class Block:
    """The base of the structs that kernels read. Subclass it with annotated fields.

    A field is a float, an int, a bool, a `Routine`, another block, or an array whose annotation
    has its dimensions, such as `Vector` or `IndexMatrix`. A block keeps its own copy of each array,
    in the annotated type. Kernels may write into those arrays, but not rebind them.
    """

    _numba_type_: ClassVar[BlockType]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        hints = typing.get_type_hints(cls, include_extras=True)
        members = tuple((name, _numba_type(hints[name])) for name in _field_names(cls))
        cls._numba_type_ = BlockType(cls.__name__, members)

    def __post_init__(self) -> None:
        """Fill the table of words that kernels read."""
        attributes = vars(self)  # written directly, since the dataclass is frozen
        members = self._numba_type_.members
        table = np.zeros((len(members), _WORDS_PER_FIELD), np.int64)
        for words, (name, field_type) in zip(table, members, strict=True):
            value = getattr(self, name)
            if isinstance(field_type, types.Array):
                array = _aligned(np.asarray(value, field_type.dtype.name))
                dimensions = field_type.ndim
                assert array.ndim == dimensions, f"{name} must have {dimensions} dimensions"
                attributes[name] = array
                words[0] = array.ctypes.data
                words[1 : 1 + dimensions] = array.shape
            elif isinstance(value, Routine):
                words[0] = value.address
            elif isinstance(value, Block):
                words[0] = vars(value)["_address"]
            else:
                words.view(field_type.name)[0] = value
        attributes["_words"] = table  # which keeps the memory alive
        attributes["_address"] = table.ctypes.data

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the fields alone, since the table's addresses must be found again."""
        return type(self), tuple(getattr(self, name) for name in _field_names(type(self)))


def _field_names(block_class: type) -> list[str]:
    return [field.name for field in dataclasses.fields(block_class)]


def _aligned(array: NDArray[np.generic]) -> NDArray[np.generic]:
    """Return a contiguous copy that starts on a cache line, where vector loads are fastest."""
    memory = np.empty(array.nbytes + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def _numba_type(hint: type) -> types.Type:
    """Return the type that kernels see in a field with this annotation."""
    if typing.get_origin(hint) is Annotated:  # as in Annotated[NDArray[scalar], dimensions]
        array_hint, dimensions = typing.get_args(hint)
        _, dtype_hint = typing.get_args(array_hint)
        (scalar,) = typing.get_args(dtype_hint)
        return types.Array(numba.from_dtype(np.dtype(scalar)), dimensions, "C")
    if hint is float:
        return types.float64
    if hint in (int, bool, Routine, Block):  # a routine, or a block of any class, is its address
        return types.int64
    assert issubclass(hint, Block), f"a block cannot hold {hint}"
    return hint._numba_type_


# The rest teaches numba to pass a block, and to read its fields.


@register_model(BlockType)
class _BlockModel(models.PrimitiveModel):
    """In compiled code a block is one word, which is the address of its table."""

    def __init__(self, manager: object, block_type: BlockType) -> None:
        super().__init__(manager, block_type, _WORD)


@unbox(BlockType)
def _unbox(_: BlockType, block: ir.Value, unboxer: Any) -> NativeValue:
    """Generate the code that turns a Python block into its address."""
    address_object = unboxer.pyapi.object_getattr_string(block, "_address")
    address = unboxer.pyapi.long_as_longlong(address_object)
    unboxer.pyapi.decref(address_object)
    return NativeValue(address)


internals.type_attributes(BlockType, lambda block_type, name: dict(block_type.members).get(name))


@lower_getattr_generic(BlockType)
def _read_field(
    context: TargetContext,
    builder: ir.IRBuilder,
    block_type: BlockType,
    address: ir.Value,
    name: str,
) -> ir.Value:
    """Generate the code for `block.name`."""
    field_types = dict(block_type.members)
    field_type = field_types[name]
    first_word = _WORDS_PER_FIELD * list(field_types).index(name)
    table = builder.inttoptr(address, _WORD.as_pointer())

    def word(offset: int) -> ir.Value:
        value = builder.load(builder.gep(table, [_WORD(first_word + offset)]))
        # The table never changes, so LLVM may move this load out of loops.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(field_type, types.Array):
        return builder.bitcast(word(0), context.get_value_type(field_type))
    shape = [word(1 + axis) for axis in range(field_type.ndim)]
    itemsize = _WORD(field_type.dtype.bitwidth // 8)
    strides = [builder.mul(extent, itemsize) for extent in shape[1:]] + [itemsize]
    parts = {
        "data": builder.inttoptr(word(0), context.get_data_type(field_type.dtype).as_pointer()),
        "nitems": functools.reduce(builder.mul, shape),
        "itemsize": itemsize,
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    return internals.array_from_parts(context, builder, field_type, parts)
