"""Eight float64 values as one number, so that short loops over nodes always use SIMD.

LLVM leaves loops of twenty or thirty nodes mostly scalar, and never vectorises `exp`. It lowers
these vectors to whatever width the processor has. Arithmetic mixes lanes and plain numbers,
and a comparison gives 1.0 or 0.0 in each lane.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from dpsgym._support.arrays import Array
from dpsgym.backends.numba.native.pointers import element, intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)


def padded(count: int) -> int:
    """`count` rounded up to whole vectors."""
    return -(-count // WIDTH) * WIDTH


def pad(rows: Array) -> Array:
    """Rows filled up with zeros to whole vectors."""
    result = np.zeros((*rows.shape[:-1], padded(rows.shape[-1])))
    result[..., : rows.shape[-1]] = rows
    return result


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _constant(value: float, kind: Any = _VECTOR) -> Any:
    return ir.Constant(kind, [value] * WIDTH)


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _constant(0, ir.VectorType(ir.IntType(32), WIDTH)))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        return emit(builder, *(_spread(context, builder, kind, value) for kind, value in pairs))

    return generate


def _operator(function: Any, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        return LANES if LANES in (left, right) else None

    type_callable(function)(lambda _: typer)
    for pair in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *pair)(_lowering(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FUSE)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), _VECTOR)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _operator(getattr(operator, _name), _arithmetic(_instruction))
    _operator(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _operator(getattr(operator, _name), _comparison(_sign))


def _function(emit: Callable[..., Any], arity: int = 1) -> Any:
    """A function of lanes that also takes plain numbers, and then returns one."""

    def typed(*kinds: Any) -> Any:
        generate = _lowering(emit)
        if LANES in kinds:
            return LANES(*kinds), generate

        def first_lane(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            lanes = generate(context, builder, signature, args)
            return builder.extract_element(lanes, ir.IntType(32)(0))

        return types.float64(*kinds), first_lane

    # numba reads the arity from the signature.
    forms = (lambda _, a: typed(a), lambda _, a, b: typed(a, b), lambda _, a, b, c: typed(a, b, c))
    return intrinsic(forms[arity - 1])


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

    return emit


def _libm(name: str) -> Callable[..., Any]:
    """Lane by lane, for the functions that LLVM has no vector form of."""

    def emit(builder: Any, lanes: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        for index in map(ir.IntType(32), range(WIDTH)):
            value = builder.call(function, [builder.extract_element(lanes, index)])
            lanes = builder.insert_element(lanes, value, index)
        return lanes

    return emit


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), b, a)


def _where(builder: Any, condition: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("!=", condition, _constant(0.0)), a, b)


def _exp(builder: Any, z: Any) -> Any:
    """exp(z) = 2^k exp(r) with |r| ≤ ln(2)/2, and a Taylor series good to 1e-14."""
    fused = _llvm("fmuladd")
    z = _smaller(builder, _larger(builder, z, _constant(-708.0)), _constant(710.0))
    rounder = _constant(1.5 * 2.0**52 + 1023)  # adding it leaves k + 1023 in the low bits
    shifted = fused(builder, z, _constant(1 / math.log(2)), rounder)
    r = fused(builder, builder.fsub(shifted, rounder), _constant(-math.log(2)), z)
    terms = [_constant(1 / math.factorial(n)) for n in range(12)]
    while len(terms) > 1:  # Estrin's scheme: a shorter chain than Horner's
        pairs = [fused(builder, terms[n + 1], r, terms[n]) for n in range(0, len(terms) - 1, 2)]
        terms = pairs + terms[2 * len(pairs) :]
        r = builder.fmul(r, r)
    exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _constant(52, _INTEGERS))
    return builder.fmul(terms[0], builder.bitcast(exponent, _VECTOR))


def _quick_power(builder: Any, base: Any, exponent: Any) -> Any:
    """exp(exponent log(base)), with log(2^k m) = k log 2 + 2 atanh((m - 1) / (m + 1))."""
    fused = _llvm("fmuladd")
    bits = builder.bitcast(base, _INTEGERS)
    # Counted from sqrt(1/2), so that m lies within a factor of sqrt(2) of 1.
    past = builder.add(bits, _constant(0x3FF0000000000000 - 0x3FE6A09E667F3BCD, _INTEGERS))
    biased = builder.lshr(past, _constant(52, _INTEGERS))
    whole = builder.bitcast(builder.or_(biased, _constant(0x4330000000000000, _INTEGERS)), _VECTOR)
    shift = builder.shl(builder.sub(biased, _constant(1023, _INTEGERS)), _constant(52, _INTEGERS))
    m = builder.bitcast(builder.sub(bits, shift), _VECTOR)
    s = builder.fdiv(builder.fsub(m, _constant(1.0)), builder.fadd(m, _constant(1.0)))
    square = builder.fmul(s, s)
    series = _constant(2 / 17)
    for n in range(15, 0, -2):
        series = fused(builder, series, square, _constant(2 / n))
    k = builder.fsub(whole, _constant(2.0**52 + 1023))
    logarithm = fused(builder, k, _constant(math.log(2)), builder.fmul(s, series))
    result = _exp(builder, builder.fmul(exponent, logarithm))
    is_usual = builder.fcmp_ordered(">", base, _constant(0.0))
    return builder.select(is_usual, result, _llvm("sqrt")(builder, base))  # 0, or NaN


exp = _function(_exp)
where = _function(_where, 3)
larger = _function(_larger, 2)
smaller = _function(_smaller, 2)
log, sin, cos, sqrt, fabs = (_function(_llvm(n)) for n in ("log", "sin", "cos", "sqrt", "fabs"))
asin, acos, atan, erf = (_function(_libm(name)) for name in ("asin", "acos", "atan", "erf"))
power = _function(_llvm("pow"), 2)
quick_power = _function(_quick_power, 2)


def _vector_address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address = element(context, builder, signature.args[0], args[0], args[1])
    return builder.bitcast(address, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, memory: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_vector_address(context, builder, signature, args), align=8)

    return LANES(memory, types.int64), generate


@intrinsic
def store(_: Any, memory: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = _spread(context, builder, signature.args[2], args[2])
        builder.store(lanes, _vector_address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(memory, types.int64, value), generate


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    return LANES(value), _lowering(lambda builder, lanes: lanes)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], ir.IntType(32)(n)) for n in range(WIDTH)]
        while len(parts) > 1:
            half = len(parts) // 2
            parts = [builder.fadd(parts[n], parts[n + half]) for n in range(half)]
        return parts[0]

    return types.float64(LANES), generate


@intrinsic
def running_total(_: Any, lanes: Any) -> Any:
    """In each lane, the sum of the lanes up to it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        shift = 1
        while shift < WIDTH:
            sources = [n - shift if n >= shift else WIDTH for n in range(WIDTH)]
            order = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), sources)
            sums = builder.fadd(sums, builder.shuffle_vector(sums, _constant(0.0), order))
            shift *= 2
        return sums

    return LANES(LANES), generate
