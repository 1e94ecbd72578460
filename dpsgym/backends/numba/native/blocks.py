"""Frozen dataclasses that compiled code reads by field name.

A block reaches a kernel as one pointer. A numba StructRef or a named tuple would cost reference
counts or unboxing that together take longer than a solver step.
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
from dpsgym.backends.numba.native.jit import Routine

_WORD = ir.IntType(64)
_SLOT = 3  # words a field: a value or address, and up to two extents


class BlockType(types.Type):
    def __init__(self, name: str, members: tuple[tuple[str, Any], ...]) -> None:
        self.members = members
        super().__init__(name=f"{name}_{digest(repr(members))}")


@dataclass_transform(frozen_default=True, eq_default=False)
class Block:
    """Subclass it with annotated fields. Kernels may write into its arrays, but not rebind them."""

    _numba_type_: ClassVar[BlockType]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        hints = typing.get_type_hints(cls, include_extras=True)
        members = tuple((name, _numba_type(hints[name])) for name in _field_names(cls))
        cls._numba_type_ = BlockType(cls.__name__, members)

    def __post_init__(self) -> None:
        members = self._numba_type_.members
        words = np.zeros((len(members), _SLOT), np.int64)
        for slot, (name, kind) in zip(words, members, strict=True):
            value = getattr(self, name)
            if isinstance(kind, types.Array):
                value = vars(self)[name] = _aligned(np.asarray(value, kind.dtype.name))
                assert value.ndim == kind.ndim, f"{name} must have {kind.ndim} dimensions"
                slot[: 1 + value.ndim] = value.ctypes.data, *value.shape
            elif isinstance(value, Routine):
                slot[0] = value.address
            elif isinstance(value, Block):
                slot[0] = vars(value)["_address"]
            else:
                slot.view(kind.name)[0] = value
        vars(self).update(_words=words, _address=words.ctypes.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, name) for name in _field_names(type(self)))


def _field_names(block: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(block)]


def _aligned(array: NDArray[Any]) -> NDArray[Any]:
    """A contiguous copy that starts on a cache line, where vector loads are fastest."""
    memory = np.empty(array.nbytes + 64, np.uint8)
    start = -memory.ctypes.data % 64
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def _numba_type(hint: Any) -> Any:
    if typing.get_origin(hint) is Annotated:
        array, dimensions = typing.get_args(hint)
        (scalar,) = typing.get_args(typing.get_args(array)[1])
        return types.Array(numba.from_dtype(np.dtype(scalar)), dimensions, "C")
    if hint is float:
        return types.float64
    return types.int64 if hint in (int, bool, Routine, Block) else hint._numba_type_


@register_model(BlockType)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD)


@unbox(BlockType)
def _unbox(_: Any, block: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(block, "_address")
    value = c.pyapi.long_as_longlong(address)
    c.pyapi.decref(address)
    return NativeValue(value)


internals.type_attributes(BlockType, lambda block, name: dict(block.members).get(name))


@lower_getattr_generic(BlockType)
def _read(context: Any, builder: Any, block: BlockType, address: Any, name: str) -> Any:
    kind = dict(block.members)[name]
    first = _SLOT * list(dict(block.members)).index(name)
    words = builder.inttoptr(address, _WORD.as_pointer())

    def word(offset: int) -> Any:
        value = builder.load(builder.gep(words, [_WORD(first + offset)]))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(kind, types.Array):
        return builder.bitcast(word(0), context.get_value_type(kind))
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    itemsize = _WORD(kind.dtype.bitwidth // 8)
    strides = [builder.mul(extent, itemsize) for extent in shape[1:]] + [itemsize]
    parts = {
        "data": builder.inttoptr(word(0), context.get_data_type(kind.dtype).as_pointer()),
        "nitems": functools.reduce(builder.mul, shape),
        "itemsize": itemsize,
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    return internals.array_from_parts(context, builder, kind, parts)
