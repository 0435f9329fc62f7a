"""A macroblock's line of 16 pixels as one value, in 16 bits each."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rrvq_common.simd.building import WIDTH, Vector, call, holds, pointer, repeated, shuffled

_BYTES = ir.VectorType(ir.IntType(8), WIDTH)
_PIXELS = Vector("Pixels", ir.IntType(16))
_SQUARES = Vector("Squares", ir.IntType(32), WIDTH // 2)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The pixels at this index of a flat uint8 array. Nothing checks the bounds."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        line = builder.load(pointer(context, builder, signature, arguments, _BYTES), align=1)
        return builder.zext(line, _PIXELS.form)

    return (_PIXELS(array, index), code) if holds(array, types.uint8) else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """A hint that this index will be read. It may lie outside the array."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = pointer(context, builder, signature, arguments, ir.IntType(8))
        to_read, into_second_level, as_data = map(ir.IntType(32), (0, 2, 1))
        call(
            builder, "llvm.prefetch.p0", ir.VoidType(), address, to_read, into_second_level, as_data
        )

    return types.void(array, index), code


@intrinsic
def zeros(_: Any) -> Any:
    return _PIXELS(), lambda *_: _PIXELS.form(None)


@intrinsic
def add(_: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda _, builder, __, arguments: builder.add(*arguments)


@intrinsic
def distance(_: Any, left: Any, right: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        step = builder.sub(*arguments)
        return call(builder, f"llvm.abs.v{WIDTH}i16", step.type, step, ir.IntType(1)(0))

    return _PIXELS(left, right), code


@intrinsic
def shifted(_: Any, line: Any) -> Any:
    """Each pixel's left neighbour; the first is its own."""
    lanes = [0, *range(WIDTH - 1)]
    return line(line), lambda _, builder, __, arguments: shuffled(builder, arguments[0], lanes)


@intrinsic
def beyond(_: Any, line: Any, limit: Any) -> Any:
    """0 for the values that do not exceed the limit."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        over = builder.icmp_signed(">", arguments[0], repeated(builder, arguments[1]))
        return builder.select(over, arguments[0], _PIXELS.form(None))

    return line(line, types.int16), code


@intrinsic
def squares(_: Any, line: Any) -> Any:
    """The pixels' squares, summed in pairs in 32 bits, for which processors have an instruction."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = builder.sext(arguments[0], ir.VectorType(ir.IntType(32), WIDTH))
        each = builder.mul(wide, wide)
        return builder.add(*(shuffled(builder, each, range(odd, WIDTH, 2)) for odd in (0, 1)))

    return _SQUARES(line), code


@intrinsic
def first(_: Any, line: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(
            builder.extract_element(arguments[0], ir.IntType(32)(0)), ir.IntType(64)
        )

    return types.int64(line), code


@intrinsic
def total(_: Any, sums: Any) -> Any:
    """The sum of all lanes. It has to fit one lane, as a macroblock's sums do."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = sums.form.element
        name = f"llvm.vector.reduce.add.v{sums.form.count}{element}"
        return builder.zext(call(builder, name, element, arguments[0]), ir.IntType(64))

    return types.int64(sums), code
