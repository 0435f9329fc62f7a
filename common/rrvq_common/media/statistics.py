"""No-reference statistics of each macroblock of the picture on screen, from one pass over it.

`rrvq lab no-reference CLIPS --loss PATTERN_FILE` measures what these clues in the picture are worth
to the damage maps. A clue is removed by giving every block its frame's mean. The models are not
retrained, which overstates its worth somewhat. Block correlation is a block's likeness to itself
one frame earlier, and dB the mean error of a frame's PSNR.

                       With a reference  Without
    Clue removed       Map r  dB         Map r  dB
    none               0.948  0.478      0.624  4.305
    block correlation  0.948  0.479      0.619  4.195
    edges and texture  0.947  0.505      0.594  3.979
    frame difference   0.936  0.506      0.379  3.683
    all three          0.934  0.515      0.229  4.547

The blocks that Neri's metric calls corrupted do not explain the map's remaining error: the
correlation is −0.021.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid, flat_rows
from rrvq_common.media.motion_energy import NOISE_STEP
from rrvq_common.simd.building import inlined, kernel
from rrvq_common.simd.twins import (
    TOTALS,
    add,
    add_first,
    add_squares,
    beyond,
    distance,
    load,
    no_squares,
    no_sums,
    prefetch,
    shifted,
    store_totals,
)

_CACHE_LINE = 64
# The sums that are taken of each macroblock.
_LEVELS, _POWERS, _CHANGE, _LARGE, _ACROSS, _DOWN, _LEFT, _TOP = range(TOTALS)


@dataclass(frozen=True, eq=False)
class Statistics:
    """Means over each macroblock's pixels, on the 8-bit scale: float32 (rows, columns).

    `change` is the squared difference from the picture before. `across` and `down` are the absolute
    differences from the pixel to the left and the one above, inside the macroblock; `left` and
    `top` are the same over its edges, and 0 at the picture's. `motion_energy` is Wolf's TI2.
    """

    grid: Grid
    mean: np.ndarray
    variance: np.ndarray
    change: np.ndarray
    correlation: np.ndarray
    across: np.ndarray
    down: np.ndarray
    left: np.ndarray
    top: np.ndarray
    motion_energy: float

    @cached_property
    def mean_change(self) -> float:
        """The whole picture's MSE from the one before."""
        return self.grid.mean(self.change)


@lru_cache(maxsize=16)
def unknown_statistics(height: int, width: int) -> Statistics:
    """All zeros, for an intact picture that was not decoded. Nothing is estimated from them."""
    grid = Grid(height, width, MACROBLOCK)
    zero = np.zeros(grid.shape, np.float32)
    zero.flags.writeable = False
    return Statistics(grid, zero, zero, zero, zero, zero, zero, zero, zero, 0.0)


class StatisticsMeter:
    """The maker of each picture's Statistics, which remembers the picture before.

    The first picture, and the first of a new size, is compared with itself.
    """

    def __init__(self) -> None:
        self._grid: Grid | None = None
        self._before: tuple[np.ndarray, int, np.ndarray] | None = None

    def measure(self, luma: np.ndarray) -> Statistics:
        height, width = luma.shape
        grid = Grid(height, width, MACROBLOCK)
        if padding := max(2, grid.shape[1]) * MACROBLOCK - width:
            luma = np.pad(luma, ((0, 0), (0, padding)))
        now = *flat_rows(luma), np.empty((8, *grid.shape), np.float32)
        before = self._before if self._before and self._grid == grid else now
        moved = _measure(*now, *before, height, width)
        self._grid, self._before = grid, now
        mean, variance, change, correlation, across, down, left, top = now[2]
        energy = moved / (height * width)
        return Statistics(
            grid, mean, variance, change, correlation, across, down, left, top, energy
        )


@kernel
def _measure(
    now: np.ndarray,
    stride: int,
    means: np.ndarray,
    before: np.ndarray,
    before_stride: int,
    old: np.ndarray,
    height: int,
    width: int,
) -> int:
    """Fill `means`, and return the sum of the motion energy.

    Rows must be padded with zeros to whole macroblocks, and at least two.
    """
    moved, columns = 0, means.shape[2]
    sums = np.empty((max(2, columns), TOTALS), np.int32)
    for row in range(means.shape[1]):
        y = row * MACROBLOCK
        lines = min(MACROBLOCK, height - y)
        for twins in range(0, columns, 2):
            # An odd last macroblock is taken with the one before it.
            column = min(twins, len(sums) - 2)
            x = column * MACROBLOCK
            # The processor cannot foresee a walk down the lines, so fetch the next row's now.
            for ahead in range(x * MACROBLOCK, (x + 2 * MACROBLOCK) * MACROBLOCK, _CACHE_LINE):
                prefetch(now, (y + MACROBLOCK) * stride + ahead)
                prefetch(before, (y + MACROBLOCK) * before_stride + ahead)
            found = _sums(now, stride, before, before_stride, y, x, lines)
            store_totals(sums, TOTALS * column, found)
        whole, rest = divmod(width, MACROBLOCK)
        if rest:
            # The step down to the padding is none of the picture's.
            at = y * stride + width - 1
            sums[whole, _ACROSS] -= now[at : at + lines * stride : stride].sum()
            moved += _average(sums, means, row, range(whole, columns), lines, rest)
        moved += _average(sums, means, row, range(whole), lines, MACROBLOCK)
        _correlate(means, old, row)
    return moved


@inlined
def _sums(
    now: np.ndarray, stride: int, before: np.ndarray, before_stride: int, y: int, x: int, lines: int
) -> tuple[Any, ...]:
    at, before_at = y * stride + x, y * before_stride + x
    levels = across = down = left = top = no_sums()
    powers = change = large = no_squares()
    above = load(now, at)
    if y:
        top = add(top, distance(above, load(now, at - stride)))
    for _ in range(lines):
        line = load(now, at)
        step = distance(line, load(before, before_at))
        levels, powers = add(levels, line), add_squares(powers, line)
        change, large = add_squares(change, step), add_squares(large, beyond(step, NOISE_STEP))
        step = distance(line, load(now, at - 1) if x else shifted(line))
        across, left = add(across, step), add_first(left, step)
        down, above = add(down, distance(line, above)), line
        at, before_at = at + stride, before_at + before_stride
    return levels, powers, change, large, across, down, left, top


@inlined
def _average(
    sums: np.ndarray, means: np.ndarray, row: int, columns: range, lines: int, wide: int
) -> int:
    """Fill `means` for macroblocks of one size, and return their motion energy."""
    pixels, moved, y = lines * wide, 0, np.uint64(row)
    pixel, line, column = 1 / pixels, 1 / lines, 1 / wide
    across, down = 1 / max(1, pixels - lines), 1 / max(1, pixels - wide)
    for each in columns:
        x = np.uint64(each)
        levels = np.int64(sums[x, _LEVELS])
        means[0, y, x] = levels * pixel
        means[1, y, x] = (sums[x, _POWERS] * pixels - levels * levels) * (pixel * pixel)
        means[2, y, x] = sums[x, _CHANGE] * pixel
        means[4, y, x] = (sums[x, _ACROSS] - sums[x, _LEFT]) * across
        means[5, y, x] = sums[x, _DOWN] * down
        means[6, y, x] = sums[x, _LEFT] * line
        means[7, y, x] = sums[x, _TOP] * column
        moved += sums[x, _LARGE]
    return moved


@inlined
def _correlate(means: np.ndarray, old: np.ndarray, row: int) -> None:
    one = np.float32(1)
    for column in range(means.shape[2]):
        variance, old_variance = means[1, row, column], old[1, row, column]
        shift = means[0, row, column] - old[0, row, column]
        twice = variance + old_variance + shift * shift - means[2, row, column]
        # Flat blocks have no correlation; the added unit makes an unchanged one count as 1.
        norm = np.sqrt((variance + one) * (old_variance + one))
        means[3, row, column] = (twice * np.float32(0.5) + one) / norm
