"""The decoder's motion vectors on the macroblock grid, and maps carried along them."""

from __future__ import annotations

import av
import numpy as np
from av.sidedata.motionvectors import MotionVectors
from numba import njit

from rrvq_common.media.blocks import MACROBLOCK
from rrvq_receiver.tracking.track import Motion


def read_motion(frame: av.VideoFrame, shape: tuple[int, int]) -> Motion | None:
    """The mean vectors of each macroblock, or None if the decoder exported none."""
    exported = frame.side_data.get("MOTION_VECTORS")
    if not isinstance(exported, MotionVectors):
        return None
    motion = _empty(shape)
    _gather(exported.to_ndarray(), motion.weights, motion.vectors)
    return motion


def still_motion(shape: tuple[int, int], *, both_ways: bool = False) -> Motion:
    """Every macroblock predicted from its own place."""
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
        source = np.ascontiguousarray(maps, np.float32)
        _add_moved(motion.weights[way], motion.vectors[way], source, mixed)
    return mixed


def _empty(shape: tuple[int, int]) -> Motion:
    return Motion(np.zeros((2, *shape), np.float32), np.zeros((2, *shape, 2), np.float32))


@njit(nogil=True, cache=True)
def _gather(exported: np.ndarray, weights: np.ndarray, vectors: np.ndarray) -> None:
    _, rows, columns = weights.shape
    for index in range(len(exported)):
        item = exported[index]
        row, column = item["dst_y"] // MACROBLOCK, item["dst_x"] // MACROBLOCK
        if 0 <= row < rows and 0 <= column < columns and item["motion_scale"] > 0:
            way = 1 if item["source"] > 0 else 0
            area = np.float32(item["w"]) * np.float32(item["h"])
            scale = area / np.float32(item["motion_scale"])
            weights[way, row, column] += area
            vectors[way, row, column, 0] += scale * np.float32(item["motion_x"])
            vectors[way, row, column, 1] += scale * np.float32(item["motion_y"])
    for row in range(rows):
        for column in range(columns):
            total = weights[0, row, column] + weights[1, row, column]
            for way in range(2):
                area = weights[way, row, column]
                if area > 0:
                    vectors[way, row, column, 0] /= area
                    vectors[way, row, column, 1] /= area
                    weights[way, row, column] = area / total


@njit(nogil=True, cache=True, inline="always")
def _source(index: int, shift: float, count: int) -> tuple[int, int, np.float32]:
    """The two cells that a moved cell overlaps along one axis, and its share of the second."""
    place = np.float32(index) + np.float32(shift) * np.float32(1 / MACROBLOCK)
    place = min(place, np.float32(count - 1)) if place > 0 else np.float32(0)
    first = int(place)
    return first, min(first + 1, count - 1), place - np.float32(first)


@njit(nogil=True, cache=True)
def _add_moved(
    weights: np.ndarray, vectors: np.ndarray, maps: np.ndarray, mixed: np.ndarray
) -> None:
    layers, rows, columns = maps.shape
    for row in range(rows):
        for column in range(columns):
            weight = weights[row, column]
            if weight == 0:
                continue
            left, right, across = _source(column, vectors[row, column, 0], columns)
            top, bottom, down = _source(row, vectors[row, column, 1], rows)
            for layer in range(layers):
                upper, lower = maps[layer, top, left], maps[layer, bottom, left]
                upper += across * (maps[layer, top, right] - upper)
                lower += across * (maps[layer, bottom, right] - lower)
                mixed[layer, row, column] += weight * (upper + down * (lower - upper))
