"""Vectors of 4, 8 or 16 float32 lanes for numba kernels.

A row of a particle image is too short for LLVM's loop vectoriser, so the kernels spell their vectors out.
These are plain LLVM vectors, which it cuts to the processor's registers: AVX or AVX-512 on x86, NEON on ARM.
`+`, `-`, `*` and `/` work between two vectors of one width, or a vector and a number. Nothing here checks bounds.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8  # float32 values in an AVX register
WIDE = 16  # in an AVX-512 register, and in a line of the cache
_FUSABLE = ("contract",)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"float32x{lanes}")


_short = _VectorType(4)
_narrow = _VectorType(LANES)
_wide = _VectorType(WIDE)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _floats(kind))


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """A float32 array that starts on a line of the cache. A load that straddles two lines is slower."""
    size = math.prod(shape)
    room = np.zeros(size + WIDE, np.float32)
    start = -room.ctypes.data // room.itemsize % WIDE
    return room[start : start + size].reshape(shape)


def _floats(kind: _VectorType) -> Any:
    return ir.VectorType(ir.FloatType(), kind.lanes)


def _constant(value: float, like: Any) -> Any:
    return ir.Constant(like, [value] * like.count)


def _shuffled(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _widened(context: Any, builder: Any, value: Any, kind: Any, vector: _VectorType) -> Any:
    if kind == vector:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_constant(0.0, _floats(vector)), number, _INDEX(0))
    return _shuffled(builder, first, [0] * vector.lanes)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: _VectorType) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _floats(vector).as_pointer())


def _is_plain_float32(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _loading(vector: _VectorType, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, vector), align=4)

    return (vector(array, offset), build) if _is_plain_float32(array) else None


def _filling(vector: _VectorType, number: Any) -> Any:
    return vector(number), lambda context, builder, _, values: _widened(context, builder, values[0], number, vector)


def _shifting(vector: _VectorType, step: int) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = [n + step if 0 <= n + step < vector.lanes else vector.lanes for n in range(vector.lanes)]
        mask = ir.Constant(ir.VectorType(_INDEX, vector.lanes), order)
        return builder.shuffle_vector(arguments[0], _constant(0.0, _floats(vector)), mask)

    return vector(vector), build


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Eight values of a C-ordered float32 array, from a flat offset."""
    return _loading(_narrow, array, offset)


@intrinsic
def load_wide(typing: Any, array: Any, offset: Any) -> Any:
    """Load sixteen consecutive values, as `load` does eight."""
    return _loading(_wide, array, offset)


@intrinsic
def load_four(typing: Any, array: Any, offset: Any) -> Any:
    """Load four consecutive values, as `load` does eight."""
    return _loading(_short, array, offset)


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """The inverse of a load of any width."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, value), align=4)
        return context.get_dummy_value()

    return (types.void(array, offset, value), build) if _is_plain_float32(array) else None


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    """Put one number into eight lanes."""
    return _filling(_narrow, number)


@intrinsic
def filled_wide(typing: Any, number: Any) -> Any:
    """Put one number into sixteen lanes."""
    return _filling(_wide, number)


@intrinsic
def ramp(typing: Any) -> Any:
    """0, 1, ... 7."""
    return _narrow(), lambda *_: ir.Constant(_floats(_narrow), [float(n) for n in range(LANES)])


@intrinsic
def four(typing: Any, numbers: Any) -> Any:
    """The vector of a tuple of four float32."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = _constant(0.0, _floats(_short))
        for n in range(4):
            value = builder.insert_element(value, builder.extract_value(arguments[0], n), _INDEX(n))
        return value

    return _short(types.UniTuple(types.float32, 4)), build


@intrinsic
def next_lanes(typing: Any, value: Any) -> Any:
    """Lane i gets the value of lane i + 1, and the last gets 0."""
    return _shifting(value, 1)


@intrinsic
def previous_lanes(typing: Any, value: Any) -> Any:
    """Lane i gets the value of lane i - 1, and the first gets 0."""
    return _shifting(value, -1)


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        partial = arguments[0]
        while (half := partial.type.count // 2) > 0:
            halves = (_shuffled(builder, partial, list(range(start, start + half))) for start in (0, half))
            partial = builder.fadd(*halves)
        return builder.extract_element(partial, _INDEX(0))

    return types.float32(value), build


@intrinsic
def decay(typing: Any, value: Any) -> Any:
    """exp(-value) for value >= 0, to 4 parts in a million. It stays above 2**-24: denormals are slow."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = _floats(value)
        integers = ir.VectorType(_INDEX, value.lanes)
        lowest = _constant(-24.0, floats)
        power = builder.fmul(arguments[0], _constant(-1 / math.log(2), floats))
        power = builder.select(builder.fcmp_ordered(">", power, lowest), power, lowest)
        name = f"llvm.rint.v{value.lanes}f32"
        rint = cgutils.get_or_insert_function(builder.module, ir.FunctionType(floats, [floats]), name)
        whole = builder.call(rint, [power])
        rest = builder.fsub(power, whole)
        series = _constant(math.log(2) ** 5 / 120, floats)
        for order in (4, 3, 2, 1, 0):
            term = _constant(math.log(2) ** order / math.factorial(order), floats)
            series = builder.fadd(builder.fmul(series, rest, flags=_FUSABLE), term, flags=_FUSABLE)
        exponent = builder.shl(builder.fptosi(whole, integers), _constant(23, integers))
        return builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), floats)

    return value(value), build


@intrinsic
def stay_scalar(typing: Any) -> Any:
    """Keep LLVM from vectorising the loop around this. It would gather strided values, which is slower than a loop."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return context.get_dummy_value()

    return types.void(), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Lowered in place. An overload would be a function to compile for each pair of types."""

    def typer(left: Any, right: Any) -> Any:
        vectors = {operand for operand in (left, right) if not isinstance(operand, types.Number)}
        return vectors.pop() if vectors in ({_short}, {_narrow}, {_wide}) else None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        both = (_widened(context, builder, *pair, signature.return_type) for pair in pairs)
        return getattr(builder, instruction)(*both, flags=_FUSABLE)

    type_callable(operation)(lambda _: typer)
    for kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
        lower_builtin(operation, *kinds)(build)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.isub, "fsub")
_define(operator.mul, "fmul")
_define(operator.imul, "fmul")
_define(operator.truediv, "fdiv")
