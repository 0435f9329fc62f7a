"""Sixteen floats as one value."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from rrvq_common.simd.building import (
    WIDTH,
    Vector,
    call,
    holds,
    kernel,
    pointer,
    repeated,
    summed_across,
)

_LANES = Vector("Lanes", ir.FloatType())
_VECTOR = _LANES.form


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The lanes at this flat index of a contiguous float32 array. Nothing checks the bounds."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(pointer(context, builder, signature, arguments, _VECTOR), align=4)

    return (_LANES(array, index), code) if holds(array, types.float32) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = pointer(context, builder, signature, arguments, _VECTOR)
        builder.store(arguments[2], target, align=4)

    return (types.void(array, index, value), code) if holds(array, types.float32) else None


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _LANES(types.float32), lambda _, builder, __, arguments: repeated(builder, arguments[0])


@intrinsic
def total(_: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name, zero = f"llvm.vector.reduce.fadd.v{WIDTH}f32", ir.FloatType()(0)
        return call(builder, name, zero.type, zero, arguments[0], fastmath=("fast",))

    return types.float32(value), code


@intrinsic
def totals(_: Any, array: Any, index: Any) -> Any:
    """The totals of the sixteen vectors from this index on, for far less than each alone."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = pointer(context, builder, signature, arguments, _VECTOR)
        places = (builder.gep(first, [ir.IntType(32)(each)]) for each in range(WIDTH))
        return summed_across(builder, [builder.load(at, align=4) for at in places], builder.fadd)

    return (_LANES(array, index), code) if holds(array, types.float32) else None


@intrinsic
def pick(_: Any, array: Any, index: Any, mask: Any, yes: Any, no: Any) -> Any:
    """A choice in each lane: `yes` where the array's int32, from `index` on, meets the mask."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.IntType(32), WIDTH)
        flags = builder.load(pointer(context, builder, signature, arguments, kind), align=4)
        met = builder.icmp_signed(
            "!=", builder.and_(flags, repeated(builder, arguments[2])), kind(None)
        )
        return builder.select(met, *arguments[3:])

    return (_LANES(array, index, types.int32, yes, no), code) if holds(array, types.int32) else None


@intrinsic
def above(_: Any, left: Any, right: Any) -> Any:
    """A word with a 1 for each lane in which the left is greater, lowest bit first."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(WIDTH))

    return types.uint16(left, right), code


@intrinsic
def ones_in(_: Any, word: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return call(builder, f"llvm.ctpop.i{WIDTH}", arguments[0].type, *arguments)

    return types.uint16(types.uint16), code


@intrinsic
def clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = arguments[0]
        for order, limit in zip("><", arguments[1:], strict=True):
            limits = repeated(builder, limit)
            result = builder.select(builder.fcmp_ordered(order, result, limits), result, limits)
        return result

    return _LANES(value, types.float32, types.float32), code


@intrinsic
def clear_of_zero(_: Any, value: Any, least: Any) -> Any:
    """Lanes nearer to zero than `least` become `least`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = call(builder, f"llvm.fabs.v{WIDTH}f32", _VECTOR, arguments[0])
        limits = repeated(builder, arguments[1])
        clear = builder.fcmp_ordered(">", size, limits)
        return builder.select(clear, arguments[0], limits)

    return _LANES(value, types.float32), code


@kernel
def floats(count: int) -> np.ndarray:
    """An empty float32 array that begins a cache line, so that a vector spans as few as it can."""
    room = np.empty(count + WIDTH, np.float32)
    skipped = -(np.int64(room.ctypes.data) >> 2) & (WIDTH - 1)
    return room[skipped : skipped + count]


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # No "fast" here: it would trade exact division for an approximate reciprocal.
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _LANES(left, right), code

    @overload(operation, strict=False)
    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
