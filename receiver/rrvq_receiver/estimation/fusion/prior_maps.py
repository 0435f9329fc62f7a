"""The maps that a tracked frame's prior reads: made for macroblocks, and averaged over blocks."""

from __future__ import annotations

from typing import Any

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_common.simd.building import WIDTH, inlined, kernel
from rrvq_common.simd.lanes import clip, load, store
from rrvq_receiver.estimation.fusion.evidence import Evidence
from rrvq_receiver.estimation.fusion.grids import pool_lines
from rrvq_receiver.tracking.motion import carry
from rrvq_receiver.tracking.track import Track

# The layers of what is gathered. A belief that prediction has carried in takes the first three.
CARRIED, _ROOT, _DEVIATION, _SPEED, _INTRA, _AHEAD, _PAST, _FUTURE, _EARLIER = range(9)
_LOST, _MARKS, _CHANGE, _NEXT_CHANGE, _ACTIVITY, _VARIANCE, _CORRELATION = range(9, 16)
_ACROSS, _DOWN, _LEFT, _TOP, _LAYERS = range(16, 21)
_SIZES, _SHARES = 24, 5


def gather(
    evidence: Evidence, track: Track, beliefs: tuple[np.ndarray, ...], next_change: np.ndarray
) -> np.ndarray:
    """All that is known of each macroblock: float32 (layers, rows, columns)."""
    (past, future, earlier), seen = beliefs, evidence.statistics
    rows, columns = track.lost.shape
    # A vector may be loaded at any place, so the end has room for one.
    room = np.empty(_LAYERS * rows * columns + WIDTH, np.float32)
    room[-WIDTH:], maps = 0, room[:-WIDTH].reshape(_LAYERS, rows, columns)
    if track.motion is None:
        maps[:_PAST], maps[_INTRA] = 0, 1
    else:
        maps[:_SPEED] = carry(track.motion, past, future)
        _describe_motion(track.motion.weights, track.motion.vectors, maps)
    known = past[0], future[0], earlier[0], track.lost, track.marks
    picture = seen.change, next_change, evidence.activity, seen.variance, seen.correlation
    steps = seen.across, seen.down, seen.left, seen.top
    for layer, source in enumerate((*known, *picture, *steps), _PAST):
        maps[layer] = source
    return maps


def block_means(gathered: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """From what `gather` gave: the sizes, which have no upper limit, and the shares."""
    found = _block_means(gathered, grid.block // MACROBLOCK)
    return found[:_SIZES], found[_SIZES:]


@kernel
def _describe_motion(weights: np.ndarray, vectors: np.ndarray, maps: np.ndarray) -> None:
    _, rows, columns = weights.shape
    for y in range(rows):
        for x in range(columns):
            back, ahead = weights[0, y, x], weights[1, y, x]
            speed = back * (abs(vectors[0, y, x, 0]) + abs(vectors[0, y, x, 1]))
            speed += ahead * (abs(vectors[1, y, x, 0]) + abs(vectors[1, y, x, 1]))
            maps[_SPEED, y, x], maps[_AHEAD, y, x] = speed, ahead
            maps[_INTRA, y, x] = np.float32(1) - (back + ahead)


@kernel
def _block_means(maps: np.ndarray, side: int) -> np.ndarray:
    _, rows, columns = maps.shape
    found = np.empty((_SIZES + _SHARES, -(-rows // side), -(-columns // side)), np.float32)
    lines = np.empty((side, len(found), columns + WIDTH), np.float32)
    for row in range(found.shape[1]):
        for line in range(side):
            y = min(side * row + line, rows - 1)
            for x in range(0, columns, WIDTH):
                for layer, value in enumerate(_values(maps, y * columns + x, rows * columns)):
                    store(lines, (line * len(found) + layer) * lines.shape[2] + x, value)
        for layer in range(len(found)):
            upper, lower = lines[0, layer, :columns], lines[side - 1, layer, :columns]
            if side == 1:
                for x in range(columns):
                    found[layer, row, x] = upper[x]
            else:
                pool_lines(upper, lower, found[layer, row])
    return found


@inlined
def _values(maps: np.ndarray, at: int, size: int) -> tuple[Any, ...]:
    """The sizes and shares of sixteen macroblocks, in the order that the networks expect."""

    def of(layer: int) -> Any:
        return load(maps, layer * size + at)

    def excess(edge: int, inside: int) -> Any:
        return clip(of(edge) - of(inside), np.float32(0), np.float32(np.inf))

    lost, marks, intra, speed = of(_LOST), of(_MARKS), of(_INTRA), of(_SPEED)
    change, following, activity = of(_CHANGE), of(_NEXT_CHANGE), of(_ACTIVITY)
    texture, variance = of(_ACROSS) * of(_ACROSS) + of(_DOWN) * of(_DOWN), of(_VARIANCE)
    step = excess(_LEFT, _ACROSS) + excess(_TOP, _DOWN)
    edges = step * step
    inherited = of(CARRIED), of(_ROOT), of(_DEVIATION), of(_PAST), of(_FUTURE), of(_EARLIER)
    moving = speed, lost * speed, intra * marks * variance
    picture = change, following, activity, variance, texture, edges
    lost_moving = lost * change, lost * following, lost * activity
    lost_detail = lost * variance, lost * texture, lost * edges
    touched = lost * of(_EARLIER), lost * of(CARRIED), marks * edges
    shares = lost, marks, intra, of(_AHEAD), of(_CORRELATION)
    return (*inherited, *moving, *picture, *lost_moving, *lost_detail, *touched, *shares)
