"""Eight float64 values as one number, so that short loops over nodes always use SIMD.

LLVM leaves loops of twenty or thirty nodes mostly scalar, and never vectorises `exp`. It lowers
these vectors to whatever width the processor has. A kernel uses them like this:

    for n in range(0, nodes, WIDTH):
        store(out, n, 2.0 * exp(load(profile, n)))

Arithmetic mixes lanes and plain numbers, and a comparison gives 1.0 or 0.0 in each lane. Except for
`pad` and `padded`, the functions here exist only in compiled code; `pointers.py` explains how such
intrinsics are defined. Generated routines import all of this module's names.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.native.internals import CallSignature, TargetContext
from dpsgym.backends.numba.native.pointers import CodeGenerator, TypedCall, element, intrinsic

WIDTH = 8  # the number of lanes

_LANE_INDEX = ir.IntType(32)
_LANE_INDICES = ir.VectorType(_LANE_INDEX, WIDTH)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)  # the same bits, read as integers
_ALIGNMENT = 8  # in bytes: a vector may start at any float64

# An emitter takes an LLVM builder and some vectors, adds instructions, and returns their result.
_Emitter: TypeAlias = Callable[..., ir.Value]


def padded(count: int) -> int:
    """Return `count` rounded up to whole vectors."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


def pad(rows: Array) -> Array:
    """Return a copy whose last axis is filled up with zeros to whole vectors."""
    result = np.zeros((*rows.shape[:-1], padded(rows.shape[-1])))
    result[..., : rows.shape[-1]] = rows
    return result


# The type, and its operators.


class LanesType(types.Type):
    """numba's type for a vector of `WIDTH` float64 values."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """In compiled code, lanes are one LLVM vector."""

    def __init__(self, manager: object, lanes_type: LanesType) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


def _constant(value: float, vector_type: ir.VectorType = _VECTOR) -> ir.Constant:
    """Return a constant that has this value in every lane."""
    return ir.Constant(vector_type, [value] * WIDTH)


def _as_vector(
    context: TargetContext, builder: ir.IRBuilder, value_type: types.Type, value: ir.Value
) -> ir.Value:
    """Return lanes as they are, or a plain number repeated in every lane."""
    if value_type == LANES:
        return value
    scalar = context.cast(builder, value, value_type, types.float64)
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, _LANE_INDEX(0))
    return builder.shuffle_vector(first, first, _constant(0, _LANE_INDICES))


def _generator(emit: _Emitter) -> CodeGenerator:
    """Return the code generator that applies an emitter to a call's arguments, as vectors."""

    def generate(
        context: TargetContext,
        builder: ir.IRBuilder,
        signature: CallSignature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        vectors = [
            _as_vector(context, builder, value_type, value)
            for value_type, value in zip(signature.args, args, strict=True)
        ]
        return emit(builder, *vectors)

    return generate


def _define_operator(function: Callable[..., object], emit: _Emitter) -> None:
    """Define a binary operator for lanes, with lanes or a plain number on the other side."""

    def result_type(left: types.Type, right: types.Type) -> LanesType | None:
        return LANES if LANES in (left, right) else None

    type_callable(function)(lambda _: result_type)
    for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *pair)(_generator(emit))


def _arithmetic(instruction: str) -> _Emitter:
    """Return the emitter of an instruction, which LLVM may fuse into a multiply-add."""
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _comparison(sign: str) -> _Emitter:
    """Return the emitter of a comparison, which gives 0.0 where either side is NaN."""
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), _VECTOR)


_define_operator(operator.add, _arithmetic("fadd"))
_define_operator(operator.iadd, _arithmetic("fadd"))
_define_operator(operator.sub, _arithmetic("fsub"))
_define_operator(operator.isub, _arithmetic("fsub"))
_define_operator(operator.mul, _arithmetic("fmul"))
_define_operator(operator.imul, _arithmetic("fmul"))
_define_operator(operator.truediv, _arithmetic("fdiv"))
_define_operator(operator.itruediv, _arithmetic("fdiv"))
_define_operator(operator.lt, _comparison("<"))
_define_operator(operator.le, _comparison("<="))
_define_operator(operator.gt, _comparison(">"))
_define_operator(operator.ge, _comparison(">="))


# Mathematical functions.

# The layout of a float64.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ONE = 0x3FF0000000000000
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_BITS_OF_TWO_TO_52 = 0x4330000000000000

# Below the first, exp would leave the normal numbers. At the second it has overflowed to infinity.
_LOWEST_EXP_ARGUMENT = -708.0
_HIGHEST_EXP_ARGUMENT = 710.0
_LARGEST_USUAL = 1e300


def _function(emit: _Emitter, arity: int = 1) -> Callable[..., Any]:
    """Return an intrinsic on lanes. Given only plain numbers, it returns a plain number."""
    generate = _generator(emit)

    def generate_first_lane(
        context: TargetContext,
        builder: ir.IRBuilder,
        signature: CallSignature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.extract_element(generate(context, builder, signature, args), _LANE_INDEX(0))

    def typed_call(*argument_types: types.Type) -> TypedCall:
        if LANES in argument_types:
            return LANES(*argument_types), generate
        return types.float64(*argument_types), generate_first_lane

    # numba reads the arity from the definition's parameters.
    if arity == 1:
        return intrinsic(lambda _, a: typed_call(a))
    if arity == 2:
        return intrinsic(lambda _, a, b: typed_call(a, b))
    return intrinsic(lambda _, a, b, c: typed_call(a, b, c))


def _llvm(name: str) -> _Emitter:
    """Return the emitter of one of LLVM's own vector functions."""

    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        function_type = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        full_name = f"llvm.{name}.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, function_type, full_name)
        return builder.call(function, vectors)

    return emit


def _libm(name: str) -> _Emitter:
    """Return the emitter of a C function that LLVM has no vector form of. It goes lane by lane."""

    def emit(builder: ir.IRBuilder, lanes: ir.Value) -> ir.Value:
        function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()])
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        for lane in range(WIDTH):
            value = builder.call(function, [builder.extract_element(lanes, _LANE_INDEX(lane))])
            lanes = builder.insert_element(lanes, value, _LANE_INDEX(lane))
        return lanes

    return emit


_multiply_add = _llvm("fmuladd")  # of a, b and c, it gives a b + c


def _larger(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """Emit max(a, b), which is `a` where either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


def _smaller(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """Emit min(a, b), which is `a` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), b, a)


def _where(builder: ir.IRBuilder, condition: ir.Value, a: ir.Value, b: ir.Value) -> ir.Value:
    """Emit `b` where the condition is 0 or NaN, and `a` elsewhere."""
    return builder.select(builder.fcmp_ordered("!=", condition, _constant(0.0)), a, b)


def _exp(builder: ir.IRBuilder, z: ir.Value) -> ir.Value:
    """Emit exp(z) = 2^k exp(r), with |r| ≤ ln(2) / 2 and a Taylor series that is good to 1e-14."""
    z = _larger(builder, z, _constant(_LOWEST_EXP_ARGUMENT))
    z = _smaller(builder, z, _constant(_HIGHEST_EXP_ARGUMENT))

    # Adding this rounds z / ln(2) to the whole number k, and leaves k + 1023 in the low bits.
    rounder = _constant(1.5 * 2.0**_MANTISSA_BITS + _EXPONENT_BIAS)
    shifted = _multiply_add(builder, z, _constant(1 / math.log(2)), rounder)
    k = builder.fsub(shifted, rounder)
    r = _multiply_add(builder, k, _constant(-math.log(2)), z)

    # Estrin's scheme joins the terms in pairs, which makes a shorter chain than Horner's.
    terms = [_constant(1 / math.factorial(n)) for n in range(12)]
    r_power = r
    while len(terms) > 1:
        pairs = [
            _multiply_add(builder, terms[n + 1], r_power, terms[n])
            for n in range(0, len(terms) - 1, 2)
        ]
        unpaired = terms[2 * len(pairs) :]
        terms = pairs + unpaired
        r_power = builder.fmul(r_power, r_power)

    # Shifted into the exponent's place, those low bits are the number 2^k.
    bits = builder.shl(builder.bitcast(shifted, _INTEGERS), _constant(_MANTISSA_BITS, _INTEGERS))
    return builder.fmul(terms[0], builder.bitcast(bits, _VECTOR))


def _log_of_positive(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Emit log(x) for x = 2^k m > 0, as k ln(2) + 2 atanh(s), where s = (m - 1) / (m + 1)."""
    mantissa_bits = _constant(_MANTISSA_BITS, _INTEGERS)
    bits = builder.bitcast(x, _INTEGERS)

    # The exponent is counted from sqrt(1/2), so that m lies within a factor of sqrt(2) of 1.
    offset_bits = builder.add(bits, _constant(_BITS_OF_ONE - _BITS_OF_ROOT_HALF, _INTEGERS))
    biased_k = builder.lshr(offset_bits, mantissa_bits)
    # These are the bits of the float 2^52 + k + 1023.
    shifted_k = builder.or_(biased_k, _constant(_BITS_OF_TWO_TO_52, _INTEGERS))
    shifted_k = builder.bitcast(shifted_k, _VECTOR)
    integer_k = builder.sub(biased_k, _constant(_EXPONENT_BIAS, _INTEGERS))
    m = builder.bitcast(builder.sub(bits, builder.shl(integer_k, mantissa_bits)), _VECTOR)

    # 2 atanh(s) = s (2 + 2 s² / 3 + 2 s⁴ / 5 + ... + 2 s¹⁶ / 17), by Horner's scheme.
    s = builder.fdiv(builder.fsub(m, _constant(1.0)), builder.fadd(m, _constant(1.0)))
    square = builder.fmul(s, s)
    series = _constant(2 / 17)
    for n in range(15, 0, -2):
        series = _multiply_add(builder, series, square, _constant(2 / n))

    k = builder.fsub(shifted_k, _constant(2.0**_MANTISSA_BITS + _EXPONENT_BIAS))
    return _multiply_add(builder, k, _constant(math.log(2)), builder.fmul(s, series))


def _quick_power(builder: ir.IRBuilder, base: ir.Value, exponent: ir.Value) -> ir.Value:
    """Emit exp(exponent log(base)), which stays in vectors whatever the base is.

    It is meant for roots: a base of 0 gives 0, and a negative base gives NaN.
    """
    result = _exp(builder, builder.fmul(exponent, _log_of_positive(builder, base)))
    is_positive = builder.fcmp_ordered(">", base, _constant(0.0))
    zero_or_nan = _llvm("sqrt")(builder, base)
    return builder.select(is_positive, result, zero_or_nan)


def _in_vectors_if_usual(quick: _Emitter, general: _Emitter) -> _Emitter:
    """Return an emitter that takes the `general` way only if a first argument is not usual.

    A usual number is positive, and far from overflow and from underflow.
    """

    def emit(builder: ir.IRBuilder, first: ir.Value, *others: ir.Value) -> ir.Value:
        is_usual = builder.and_(
            builder.fcmp_ordered(">", first, _constant(1 / _LARGEST_USUAL)),
            builder.fcmp_ordered("<", first, _constant(_LARGEST_USUAL)),
        )
        flags = builder.bitcast(is_usual, ir.IntType(WIDTH))
        results = []
        with builder.if_else(builder.icmp_signed("==", flags, flags.type(-1))) as branches:
            for branch, way in zip(branches, (quick, general), strict=True):
                with branch:
                    results.append((way(builder, first, *others), builder.block))
        result = builder.phi(_VECTOR)
        for value, block in results:
            result.add_incoming(value, block)
        return result

    return emit


where = _function(_where, arity=3)
larger = _function(_larger, arity=2)
smaller = _function(_smaller, arity=2)
power = _function(_in_vectors_if_usual(_quick_power, _llvm("pow")), arity=2)
quick_power = _function(_quick_power, arity=2)
exp = _function(_exp)
log = _function(_in_vectors_if_usual(_log_of_positive, _llvm("log")))
sin = _function(_llvm("sin"))
cos = _function(_llvm("cos"))
sqrt = _function(_llvm("sqrt"))
fabs = _function(_llvm("fabs"))
asin = _function(_libm("asin"))
acos = _function(_libm("acos"))
atan = _function(_libm("atan"))
erf = _function(_libm("erf"))


# Memory, and sums across the lanes.


def _vector_address(
    context: TargetContext,
    builder: ir.IRBuilder,
    signature: CallSignature,
    args: Sequence[ir.Value],
) -> ir.Value:
    """Return the address of the vector that a call's memory and index point to."""
    address = element(context, builder, signature.args[0], args[0], args[1])
    return builder.bitcast(address, _VECTOR.as_pointer())


@intrinsic
def load(_: object, memory: types.Type, index: types.Integer) -> TypedCall:
    """Return the `WIDTH` numbers of a pointer or an array from `index` on."""

    def generate(
        context: TargetContext,
        builder: ir.IRBuilder,
        signature: CallSignature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.load(_vector_address(context, builder, signature, args), align=_ALIGNMENT)

    return LANES(memory, types.int64), generate


@intrinsic
def store(_: object, memory: types.Type, index: types.Integer, value: types.Type) -> TypedCall:
    """Write lanes, or a plain number `WIDTH` times, into a pointer or an array from `index` on."""

    def generate(
        context: TargetContext,
        builder: ir.IRBuilder,
        signature: CallSignature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        lanes = _as_vector(context, builder, signature.args[2], args[2])
        builder.store(lanes, _vector_address(context, builder, signature, args), align=_ALIGNMENT)
        return context.get_dummy_value()

    return types.void(memory, types.int64, value), generate


@intrinsic
def broadcast(_: object, value: types.Type) -> TypedCall:
    """Return lanes that all hold one number."""
    return LANES(value), _generator(lambda builder, lanes: lanes)


def _reduction(join: _Emitter) -> Callable[..., Any]:
    """Return an intrinsic that joins the upper half of the lanes to the lower until one is left."""

    def generate(
        context: TargetContext,
        builder: ir.IRBuilder,
        signature: CallSignature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        parts = [builder.extract_element(args[0], _LANE_INDEX(n)) for n in range(WIDTH)]
        while len(parts) > 1:
            half = len(parts) // 2
            parts = [join(builder, parts[n], parts[n + half]) for n in range(half)]
        return parts[0]

    return intrinsic(lambda _, lanes: (types.float64(LANES), generate))


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest_lane = _reduction(_larger)


@intrinsic
def running_total(_: object, lanes: LanesType) -> TypedCall:
    """Return, in each lane, the sum of the lanes up to and including it."""

    def generate(
        context: TargetContext,
        builder: ir.IRBuilder,
        signature: CallSignature,
        args: Sequence[ir.Value],
    ) -> ir.Value:
        # The sums are added to themselves, shifted by 1, 2 and 4 lanes. In a shuffle, the index
        # WIDTH picks from the second vector, which is zero.
        sums = args[0]
        shift = 1
        while shift < WIDTH:
            sources = [n - shift if n >= shift else WIDTH for n in range(WIDTH)]
            order = ir.Constant(_LANE_INDICES, sources)
            sums = builder.fadd(sums, builder.shuffle_vector(sums, _constant(0.0), order))
            shift *= 2
        return sums

    return LANES(LANES), generate
