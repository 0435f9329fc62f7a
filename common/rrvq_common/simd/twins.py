"""A line of two neighbouring macroblocks as one value, and sums of such lines.

Nothing here moves a value between the two halves of a vector, which is slow on most processors.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rrvq_common.simd.building import (
    WIDTH,
    Vector,
    call,
    holds,
    pointer,
    shuffled,
    summed_across,
    summed_in_pairs,
)

_LINE = Vector("TwinLine", ir.IntType(8), 2 * WIDTH)
# Each lane holds the sum of two columns, or of the squares of four.
_SUMS = Vector("TwinSums", ir.IntType(16))
_SQUARES = Vector("TwinSquares", ir.IntType(32), WIDTH // 2)
_WIDE = ir.VectorType(ir.IntType(32), WIDTH)
TOTALS = 8


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The 32 pixels at this index of a flat uint8 array. Nothing checks the bounds."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(pointer(context, builder, signature, arguments, _LINE.form), align=1)

    return (_LINE(array, index), code) if holds(array, types.uint8) else None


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
def shifted(_: Any, line: Any) -> Any:
    """Each pixel's left neighbour; the first is its own."""
    lanes = [0, *range(2 * WIDTH - 1)]
    return line(line), lambda _, builder, __, arguments: shuffled(builder, arguments[0], lanes)


@intrinsic
def distance(_: Any, left: Any, right: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        names = (f"llvm.{which}.v{2 * WIDTH}i8" for which in ("umax", "umin"))
        return builder.sub(*(call(builder, name, _LINE.form, *arguments) for name in names))

    return _LINE(_LINE, _LINE), code


@intrinsic
def beyond(_: Any, line: Any, limit: Any) -> Any:
    """0 for the values that do not exceed the limit."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = builder.insert_element(_LINE.form(None), arguments[1], ir.IntType(32)(0))
        over = builder.icmp_unsigned(">", arguments[0], shuffled(builder, one, [0] * 2 * WIDTH))
        return builder.select(over, arguments[0], _LINE.form(None))

    return _LINE(_LINE, types.uint8), code


def _even_and_odd(builder: Any, line: Any) -> tuple[Any, Any]:
    both = builder.bitcast(line, _SUMS.form)
    return builder.and_(both, _SUMS.form(0xFF)), builder.lshr(both, _SUMS.form(8))


@intrinsic
def no_sums(_: Any) -> Any:
    return _SUMS(), lambda *_: _SUMS.form(None)


@intrinsic
def no_squares(_: Any) -> Any:
    return _SQUARES(), lambda *_: _SQUARES.form(None)


@intrinsic
def add(_: Any, sums: Any, line: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.add(arguments[0], builder.add(*_even_and_odd(builder, arguments[1])))

    return _SUMS(_SUMS, _LINE), code


@intrinsic
def add_first(_: Any, sums: Any, line: Any) -> Any:
    """Add only each macroblock's first column."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        firsts = _SUMS.form([0xFF * (lane % (WIDTH // 2) == 0) for lane in range(WIDTH)])
        kept = builder.and_(builder.bitcast(arguments[1], _SUMS.form), firsts)
        return builder.add(arguments[0], kept)

    return _SUMS(_SUMS, _LINE), code


@intrinsic
def add_squares(_: Any, sums: Any, line: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Processors have one instruction that multiplies, and adds neighbours.
        wide = [builder.sext(half, _WIDE) for half in _even_and_odd(builder, arguments[1])]
        even, odd = (summed_in_pairs(builder, builder.mul(half, half)) for half in wide)
        return builder.add(arguments[0], builder.add(even, odd))

    return _SQUARES(_SQUARES, _LINE), code


@intrinsic
def store_totals(_: Any, array: Any, index: Any, sums: Any) -> Any:
    """Store each macroblock's totals of a tuple of TOTALS sums, in a flat int32 array."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        each = [builder.extract_value(arguments[2], at) for at in range(TOTALS)]
        each = [
            summed_in_pairs(builder, builder.sext(value, _WIDE)) if kind == _SUMS else value
            for value, kind in zip(each, sums, strict=True)
        ]
        halves = [summed_across(builder, part, builder.add) for part in (each[:4], each[4:])]
        order = _WIDE([*range(4), *range(8, 12), *range(4, 8), *range(12, 16)])
        target = pointer(context, builder, signature, arguments, _WIDE)
        builder.store(builder.shuffle_vector(*halves, order), target, align=4)

    fits = holds(array, types.int32) and len(sums) == TOTALS
    return (types.void(array, index, sums), code) if fits else None
