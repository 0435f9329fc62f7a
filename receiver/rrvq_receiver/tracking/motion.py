"""The decoder's motion vectors, and how damage spreads along them and within a picture."""

from __future__ import annotations

import av
import numpy as np
from av.sidedata.motionvectors import MotionVectors

from rrvq_common.kernels import compiled
from rrvq_common.media.blocks import MACROBLOCK
from rrvq_common.media.picture import side_data
from rrvq_common.simd.building import kernel
from rrvq_receiver.tracking.track import Motion

# A block is damaged if any part of its source is, so a mix counts for more than its share.
OVERLAP_GAIN = 1.5
# The share of the marks above and to the left that an intra macroblock takes on.
INTRA_SHARE = 0.9
# The share of a neighbour's loss that the deblocking filter brings across the edge.
DEBLOCKING_SHARE = 0.4
# Without vectors, the share of a neighbour's marks that each prediction may bring in.
GROWTH_SHARE = 0.9
_FAINTEST = 0.01


def read_motion(frame: av.VideoFrame, shape: tuple[int, int]) -> Motion | None:
    """The mean vectors of each macroblock, or None if the decoder exported none."""
    exported = side_data(frame).get("MOTION_VECTORS")
    if not isinstance(exported, MotionVectors):
        return None
    motion = _empty(shape)
    _gather(exported.to_ndarray(), motion.weights, motion.vectors)
    return motion


def still_motion(shape: tuple[int, int], *, both_ways: bool = False) -> Motion:
    """The motion in which every macroblock is predicted from the same spot."""
    motion = _empty(shape)
    motion.weights[:] = 0.5 if both_ways else np.reshape([1, 0], (2, 1, 1))
    return motion


def carry(motion: Motion, past: np.ndarray, future: np.ndarray) -> np.ndarray:
    """The weighted, bilinear, motion-compensated mix of two stacks of maps.

    `past`, `future` and the result are float32 (layers, macroblock rows, macroblock columns).
    Intra macroblocks get 0. Vectors that leave the picture read its edge.
    """
    if past.shape != future.shape or past.shape[1:] != motion.weights.shape[1:]:
        raise ValueError(f"maps of {past.shape} and {future.shape} do not fit the motion's grid")
    mixed = np.zeros(past.shape, np.float32)
    for way, maps in enumerate((past, future)):
        if motion.weights[way].any():
            source = np.ascontiguousarray(maps, np.float32)
            _add_moved(motion.weights[way], motion.vectors[way], source, mixed)
    return mixed


def moved(maps: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A stack of macroblock maps as read along one field of vectors: see `carry`."""
    if maps.shape[1:] != vectors.shape[:2]:
        raise ValueError(f"maps of {maps.shape} do not fit vectors of {vectors.shape}")
    result = np.zeros(maps.shape, np.float32)
    _add_moved(np.ones(maps.shape[1:], np.float32), vectors, np.array(maps, np.float32), result)
    return result


def _empty(shape: tuple[int, int]) -> Motion:
    return Motion(np.zeros((2, *shape), np.float32), np.zeros((2, *shape, 2), np.float32))


@kernel
def _gather(exported: np.ndarray, weights: np.ndarray, vectors: np.ndarray) -> None:
    _, rows, columns = weights.shape
    for index in range(len(exported)):
        item = exported[index]
        # A place before the picture becomes a very large one.
        y, x = np.uint64(item["dst_y"] // MACROBLOCK), np.uint64(item["dst_x"] // MACROBLOCK)
        if y < np.uint64(rows) and x < np.uint64(columns) and item["motion_scale"] > 0:
            way = np.uint64(item["source"] > 0)
            area = np.float32(item["w"]) * np.float32(item["h"])
            scale = area / np.float32(item["motion_scale"])
            weights[way, y, x] += area
            vectors[way, y, x, 0] += scale * np.float32(item["motion_x"])
            vectors[way, y, x, 1] += scale * np.float32(item["motion_y"])
    # An area is at least 1 unless it is 0, and then so is what it divides.
    areas, sums, one = weights.reshape(2, -1), vectors.reshape(2, -1), np.float32(1)
    for side in range(2):
        for at in range(rows * columns):
            sums[side, 2 * at] /= max(areas[side, at], one)
            sums[side, 2 * at + 1] /= max(areas[side, at], one)
    past, future = areas[0], areas[1]
    for at in range(rows * columns):
        total = max(past[at] + future[at], one)
        past[at], future[at] = past[at] / total, future[at] / total


@compiled(inline="always")
def _source(index: int, shift: float, count: int) -> tuple[np.int32, np.float32]:
    """The first of two cells that a moved cell overlaps along one axis, and the second's share."""
    coordinate = np.float32(np.int32(index)) + np.float32(shift) * np.float32(1 / MACROBLOCK)
    coordinate = min(coordinate, np.float32(count - 1)) if coordinate > 0 else np.float32(0)
    first = np.int32(coordinate)
    return first, coordinate - np.float32(first)


@kernel
def _add_moved(
    weights: np.ndarray, vectors: np.ndarray, maps: np.ndarray, mixed: np.ndarray
) -> None:
    layers, rows, columns = maps.shape
    # With a row and a column to spare, a cell's four sources are always side by side.
    padded, one, below = (
        np.zeros((rows + 1, columns + 1), np.float32),
        np.uint64(1),
        np.uint64(columns + 1),
    )
    places = np.empty((rows, columns), np.uint32)
    across, down = np.empty((rows, columns), np.float32), np.empty((rows, columns), np.float32)
    for y in range(rows):
        for x in range(columns):
            left, across[y, x] = _source(x, vectors[y, x, 0], columns)
            top, down[y, x] = _source(y, vectors[y, x, 1], rows)
            places[y, x] = top * np.int32(columns + 1) + left
    cells = padded.ravel()
    for layer in range(layers):
        for y in range(rows):
            for x in range(columns):
                padded[y, x] = maps[layer, y, x]
        for y in range(rows):
            for x in range(columns):
                at = np.uint64(places[y, x])
                upper, lower = cells[at], cells[at + below]
                upper += across[y, x] * (cells[at + one] - upper)
                lower += across[y, x] * (cells[at + below + one] - lower)
                mixed[layer, y, x] += weights[y, x] * (upper + down[y, x] * (lower - upper))


def predicted_marks(
    motion: Motion, past: np.ndarray, future: np.ndarray, *, guessed: bool
) -> np.ndarray:
    """The marks that prediction brings in. `guessed` motion stands in for unknown vectors."""
    marks = np.zeros_like(past)
    for source, weights, vectors in zip(
        (past, future), motion.weights, motion.vectors, strict=True
    ):
        if weights.any():
            # One damaged reference out of two is enough, so each counts in full.
            np.maximum(marks, moved(source[None], vectors)[0] * (weights > 0), out=marks)
    if guessed:
        return with_neighbours(marks, GROWTH_SHARE)
    # The gain must not make a doubtful mark certain, just by carrying it often.
    ceiling = with_neighbours(np.maximum(past, future), 1.0)
    return np.maximum(marks, np.minimum(marks * np.float32(OVERLAP_GAIN), ceiling))


def spread_within(carried: np.ndarray, lost: np.ndarray, intra: np.ndarray | None) -> np.ndarray:
    """A picture's marks, under intra prediction and deblocking across macroblock edges.

    `intra` is a bool map of the macroblocks that may be predicted from damaged neighbours.
    """
    marks = carried.copy()
    if intra is not None:
        _predict_intra(marks, intra, INTRA_SHARE)
    return combine(marks, with_neighbours(lost, DEBLOCKING_SHARE))


def combine(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The chance of either of two independent kinds of damage."""
    marks = np.minimum(first + second - first * second, np.float32(1))
    marks[marks < _FAINTEST] = 0
    return marks


@compiled()
def with_neighbours(marks: np.ndarray, share: float) -> np.ndarray:
    """Each mark, or `share` of the largest of its four neighbours if that is more."""
    rows, columns = marks.shape
    grown = np.empty_like(marks)
    for row in range(rows):
        above, here, below = marks[max(row - 1, 0)], marks[row], marks[min(row + 1, rows - 1)]
        for column in range(columns):
            beside = max(here[max(column - 1, 0)], here[min(column + 1, columns - 1)])
            near = max(beside, above[column], below[column])
            grown[row, column] = max(here[column], np.float32(share) * near)
    return grown


@compiled()
def _predict_intra(marks: np.ndarray, intra: np.ndarray, share: float) -> None:
    rows, columns = marks.shape
    for row in range(rows):
        for column in range(columns):
            if intra[row, column]:
                near = max(marks[max(row - 1, 0), column], marks[row, max(column - 1, 0)])
                marks[row, column] = max(marks[row, column], share * near)
