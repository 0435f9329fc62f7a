"""What the vector types share, and the decorators of kernels that use them."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core.cgutils import get_or_insert_function
from numba.extending import models, register_model

from rrvq_common.kernels import compiled

# The bits of a code's word, the error levels and a macroblock's columns are all 16.
WIDTH = 16

# NumPy's error model does not test each divisor for zero, as Python's does.
kernel = compiled(error_model="numpy")
# Without reference counting, arrays pass through these small functions at no cost.
inlined = njit(nogil=True, error_model="numpy", forceinline=True, _nrt=False)


class Vector(types.Type):
    """A Numba type for `count` elements, held as one of LLVM's vectors."""

    def __init__(self, name: str, element: Any, count: int = WIDTH) -> None:
        super().__init__(name)
        self.form = ir.VectorType(element, count)


register_model(Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.form))


def holds(array: Any, kind: Any) -> bool:
    return array.dtype == kind and array.layout == "C"


def pointer(context: Any, builder: Any, signature: Any, arguments: Any, form: Any) -> Any:
    """A pointer into the first argument, at the flat index that is the second."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), form.as_pointer())


def shuffled(builder: Any, value: Any, lanes: Any) -> Any:
    order = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
    return builder.shuffle_vector(value, value, order)


def summed_in_pairs(builder: Any, value: Any) -> Any:
    return builder.add(*(shuffled(builder, value, range(odd, WIDTH, 2)) for odd in (0, 1)))


def summed_across(builder: Any, vectors: list[Any], add: Any) -> Any:
    """One vector with each of these vectors' sums, over each run of as many lanes as they are."""
    count, span = vectors[0].type.count, len(vectors)
    while span > 1:
        span //= 2
        # Each vector holds runs of partial sums. Two are folded to half the length, and merged.
        low = [lane - span + count if lane & span else lane for lane in range(count)]
        orders = (
            ir.VectorType(ir.IntType(32), count)([lane + shift for lane in low])
            for shift in (0, span)
        )
        near, far = orders
        vectors = [
            add(builder.shuffle_vector(a, b, near), builder.shuffle_vector(a, b, far))
            for a, b in zip(vectors[:span], vectors[span:], strict=True)
        ]
    return vectors[0]


def repeated(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, WIDTH)(ir.Undefined)
    return shuffled(builder, builder.insert_element(empty, value, ir.IntType(32)(0)), [0] * WIDTH)


def call(builder: Any, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
    """A call to one of LLVM's own functions."""
    form = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(get_or_insert_function(builder.module, form, name), arguments, **flags)
