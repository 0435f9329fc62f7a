"""Motion from the pictures alone, for a source that has no vectors to export."""

from __future__ import annotations

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid, flat_rows
from rrvq_common.simd.building import inlined, kernel
from rrvq_common.simd.pixels import add, distance, load, squares, total, zeros

# A move must lower the sum of differences by this much, or noise would set flat areas adrift.
_LEAST_GAIN = 24
_STRIDES = (4, 1)
_MOST_MOVES = 6


def match_blocks(
    luma: np.ndarray, before: np.ndarray, earlier: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Where each macroblock was in the picture before, and the MSE that remains against that spot.

    The pictures are uint8 of one shape. The results are float32: (rows, columns, 2) with x and y in
    whole pixels, and (rows, columns). The search also starts from the `earlier` vectors.
    """
    shape = Grid(len(luma), luma.shape[1], MACROBLOCK).shape
    if min(luma.shape) < MACROBLOCK:
        room = [(0, max(0, MACROBLOCK - side)) for side in luma.shape]
        luma, before = (np.pad(picture, room, "edge") for picture in (luma, before))
    vectors = np.zeros((*shape, 2), np.float32)
    if earlier is not None and earlier.shape == vectors.shape:
        vectors[:] = earlier
    residual = np.empty(shape, np.float32)
    _search(*flat_rows(luma), *flat_rows(before), *luma.shape, vectors, residual)
    return vectors, residual


@kernel
def _search(
    now: np.ndarray,
    stride: int,
    before: np.ndarray,
    old_stride: int,
    height: int,
    width: int,
    vectors: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Take the best of the neighbours' vectors, and walk downhill from it."""
    rows, columns = residual.shape
    right, bottom = width - MACROBLOCK, height - MACROBLOCK
    for row in range(rows):
        for column in range(columns):
            # A partial macroblock is moved inwards until it is whole.
            x, y = min(column * MACROBLOCK, right), min(row * MACROBLOCK, bottom)
            at, best_x, best_y = y * stride + x, x, y
            least = _cost(now, at, stride, before, y * old_stride + x, old_stride)
            for down, across in ((0, -1), (-1, 0), (0, 0), (1, 1)):
                near = min(max(row + down, 0), rows - 1), min(max(column + across, 0), columns - 1)
                to_x = min(max(x + int(vectors[near[0], near[1], 0]), 0), right)
                to_y = min(max(y + int(vectors[near[0], near[1], 1]), 0), bottom)
                if to_x != best_x or to_y != best_y:
                    cost = _cost(now, at, stride, before, to_y * old_stride + to_x, old_stride)
                    if cost + _LEAST_GAIN < least:
                        least, best_x, best_y = cost, to_x, to_y
            for step in _STRIDES:
                for _ in range(_MOST_MOVES if least > _LEAST_GAIN else 0):
                    from_x, from_y = best_x, best_y
                    for down, across in ((0, -1), (0, 1), (-1, 0), (1, 0)):
                        to_x = min(max(from_x + across * step, 0), right)
                        to_y = min(max(from_y + down * step, 0), bottom)
                        cost = _cost(now, at, stride, before, to_y * old_stride + to_x, old_stride)
                        if cost + _LEAST_GAIN < least:
                            least, best_x, best_y = cost, to_x, to_y
                    if from_x == best_x and from_y == best_y:
                        break
            vectors[row, column, 0], vectors[row, column, 1] = best_x - x, best_y - y
            source = best_y * old_stride + best_x
            residual[row, column] = _mse(now, at, stride, before, source, old_stride)


@inlined
def _cost(
    now: np.ndarray, at: int, stride: int, before: np.ndarray, source: int, old_stride: int
) -> int:
    """The sum of absolute differences over every second line."""
    sums = zeros()
    for y in range(0, MACROBLOCK, 2):
        sums = add(
            sums, distance(load(now, at + y * stride), load(before, source + y * old_stride))
        )
    return total(sums)


@inlined
def _mse(
    now: np.ndarray, at: int, stride: int, before: np.ndarray, source: int, old_stride: int
) -> float:
    sums = squares(zeros())
    for y in range(MACROBLOCK):
        step = distance(load(now, at + y * stride), load(before, source + y * old_stride))
        sums = add(sums, squares(step))
    return total(sums) / MACROBLOCK**2
