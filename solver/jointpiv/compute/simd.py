"""A vector of eight float32 lanes for numba kernels.

A row of a particle image is too short for LLVM's loop vectoriser, so the kernels spell their vectors out.
These are plain LLVM vectors: AVX on x86, pairs of NEON registers on ARM. `+`, `-`, `*` and `/` work
between two vectors, or a vector and a number. Nothing here checks bounds.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8  # float32 values in an AVX register
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FUSABLE = ("contract",)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _constant(value: float, kind: Any = _FLOATS) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _shuffled(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(_INTEGERS, order))


def _widened(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _vector:
        return value
    number = context.cast(builder, value, kind, types.float32)
    return _shuffled(builder, builder.insert_element(_constant(0.0), number, ir.IntType(32)(0)), [0] * LANES)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _FLOATS.as_pointer())


def _is_plain_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Eight values of a C-ordered float32 array, from a flat offset."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_vector(array, offset), build) if _is_plain_float32(array) else None


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return (types.void(array, offset, _vector), build) if _is_plain_float32(array) else None


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    """The same number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _widened(context, builder, arguments[0], number)

    return _vector(number), build


@intrinsic
def ramp(typing: Any) -> Any:
    """0, 1, ... 7."""
    return _vector(), lambda *_: ir.Constant(_FLOATS, [float(n) for n in range(LANES)])


@intrinsic
def four(typing: Any, numbers: Any) -> Any:
    """A tuple of four float32 in the first lanes, and zero in the rest."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = _constant(0.0)
        for n in range(4):
            value = builder.insert_element(value, builder.extract_value(arguments[0], n), ir.IntType(32)(n))
        return value

    return _vector(types.UniTuple(types.float32, 4)), build


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        partial = arguments[0]
        for shift in (4, 2, 1):
            partial = builder.fadd(partial, _shuffled(builder, partial, [n ^ shift for n in range(LANES)]))
        return builder.extract_element(partial, ir.IntType(32)(0))

    return types.float32(_vector), build


@intrinsic
def decay(typing: Any, value: Any) -> Any:
    """exp(-value) for value >= 0, to 4 parts in a million. It stays above 2**-24: denormals are slow."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        power = builder.fmul(arguments[0], _constant(-1 / math.log(2)))
        power = builder.select(builder.fcmp_ordered(">", power, _constant(-24.0)), power, _constant(-24.0))
        rint = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_FLOATS, [_FLOATS]), "llvm.rint.v8f32")
        whole = builder.call(rint, [power])
        rest = builder.fsub(power, whole)
        series = _constant(math.log(2) ** 5 / 120)
        for order in (4, 3, 2, 1, 0):
            term = _constant(math.log(2) ** order / math.factorial(order))
            series = builder.fadd(builder.fmul(series, rest, flags=_FUSABLE), term, flags=_FUSABLE)
        exponent = builder.shl(builder.fptosi(whole, _INTEGERS), _constant(23, _INTEGERS))
        return builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _FLOATS)

    return _vector(_vector), build


def _define(operators: tuple[Callable[..., Any], ...], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            both = (_widened(context, builder, *pair) for pair in zip(arguments, signature.args, strict=True))
            return getattr(builder, instruction)(*both, flags=_FUSABLE)

        return _vector(left, right), build

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    def choose(left: Any, right: Any) -> Any:
        return implementation if _vector in (left, right) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")
