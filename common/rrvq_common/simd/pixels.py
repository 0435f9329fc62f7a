"""A macroblock's line of 16 pixels as one value, in 16 bits each."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rrvq_common.simd.building import WIDTH, Vector, call, holds, pointer, summed_in_pairs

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
def squares(_: Any, line: Any) -> Any:
    """The pixels' squares, summed in pairs in 32 bits, for which processors have an instruction."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = builder.sext(arguments[0], ir.VectorType(ir.IntType(32), WIDTH))
        return summed_in_pairs(builder, builder.mul(wide, wide))

    return _SQUARES(line), code


@intrinsic
def total(_: Any, sums: Any) -> Any:
    """The sum of all lanes. It has to fit one lane, as a macroblock's sums do."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = sums.form.element
        name = f"llvm.vector.reduce.add.v{sums.form.count}{element}"
        return builder.zext(call(builder, name, element, arguments[0]), ir.IntType(64))

    return types.int64(sums), code
