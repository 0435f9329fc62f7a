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
from functools import lru_cache

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid, flat_rows
from rrvq_common.media.motion_energy import NOISE_STEP
from rrvq_common.simd.building import inlined, kernel
from rrvq_common.simd.pixels import (
    add,
    beyond,
    distance,
    first,
    load,
    prefetch,
    shifted,
    squares,
    total,
    zeros,
)

_CACHE_LINE = 64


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
        if width % MACROBLOCK:
            luma = np.pad(luma, ((0, 0), (0, -width % MACROBLOCK)))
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

    Rows must be padded with zeros to whole macroblocks.
    """
    moved = 0
    for row in range(means.shape[1]):
        y = row * MACROBLOCK
        lines = min(MACROBLOCK, height - y)
        for column in range(means.shape[2]):
            x = column * MACROBLOCK
            wide = min(MACROBLOCK, width - x)
            at, pixels = y * stride + x, lines * wide
            # The processor cannot foresee a walk down the lines, so fetch the next row's now.
            for ahead in range(x * MACROBLOCK, (x + MACROBLOCK) * MACROBLOCK, _CACHE_LINE):
                prefetch(now, (y + MACROBLOCK) * stride + ahead)
                prefetch(before, (y + MACROBLOCK) * before_stride + ahead)
            levels, powers, change, large, across, down, left = _sums(
                now, at, stride, before, y * before_stride + x, before_stride, lines, has_left=x > 0
            )
            moved += large
            if wide < MACROBLOCK:
                # The step down to the padding is none of the picture's.
                across -= now[at + wide - 1 : at + lines * stride : stride].sum()
            mean = levels / pixels
            means[0, row, column] = mean
            means[1, row, column] = max(0, powers / pixels - mean * mean)
            means[2, row, column] = change / pixels
            means[4, row, column] = (across - left) / max(1, pixels - lines)
            means[5, row, column] = down / max(1, pixels - wide)
            means[6, row, column] = left / lines
            top = total(distance(load(now, at), load(now, at - stride))) if y else 0
            means[7, row, column] = top / wide
        _correlate(means, old, row)
    return moved


@inlined
def _sums(
    now: np.ndarray,
    at: int,
    stride: int,
    before: np.ndarray,
    before_at: int,
    before_stride: int,
    lines: int,
    has_left: bool,  # noqa: FBT001
) -> tuple[int, ...]:
    levels = across = down = zeros()
    powers = change = large = squares(zeros())
    above = load(now, at)
    for y in range(lines):
        line = load(now, at + y * stride)
        step = distance(line, load(before, before_at + y * before_stride))
        levels, powers = add(levels, line), add(powers, squares(line))
        change, large = add(change, squares(step)), add(large, squares(beyond(step, NOISE_STEP)))
        beside = load(now, at + y * stride - 1) if has_left else shifted(line)
        across = add(across, distance(line, beside))
        down, above = add(down, distance(line, above)), line
    sums = total(levels), total(powers), total(change), total(large), total(across), total(down)
    return (*sums, first(across))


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
