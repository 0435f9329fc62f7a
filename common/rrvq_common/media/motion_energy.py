"""Wolf's motion energy, TI2, which both ends compute, and the byte that it travels as."""

from __future__ import annotations

import math

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.kernels import compiled
from rrvq_common.media.blocks import flat_rows

# Wolf's M_image: a pixel that changes by no more than this has not moved.
NOISE_STEP = 30
# Steps of 9%, so that each frame's energy costs the side channel one byte.
_LEVELS_PER_OCTAVE, _UNIT_LEVEL, _TOP_LEVEL = 8, 127, 255


def motion_energy(luma: np.ndarray, before: np.ndarray) -> float:
    """The mean squared difference of two uint8 (rows, columns) planes, small ones counting as 0."""
    if luma.shape != before.shape or not luma.dtype == before.dtype == np.uint8:
        raise RrvqError("motion energy needs two 8-bit pictures of one size")
    if luma is before:
        return 0.0
    return _total(*flat_rows(luma), *flat_rows(before), *luma.shape) / luma.size


def to_level(energy: float) -> int:
    """An energy as one byte: 0 for none at all, and otherwise 1 to 255, within 4.5%."""
    if energy <= 0:
        return 0
    return min(max(round(_LEVELS_PER_OCTAVE * math.log2(energy)) + _UNIT_LEVEL, 1), _TOP_LEVEL)


def from_level(level: int) -> float:
    return 2 ** ((int(level) - _UNIT_LEVEL) / _LEVELS_PER_OCTAVE) if level else 0.0


@compiled()
def _total(
    now: np.ndarray, stride: int, before: np.ndarray, before_stride: int, height: int, width: int
) -> int:
    total, moved = 0, np.empty(width, np.uint8)
    for y in range(height):
        line = now[y * stride : y * stride + width]
        old = before[y * before_stride : y * before_stride + width]
        # Two loops, and the casts, keep the vector lanes narrow.
        for x in range(width):
            step = np.uint8(max(line[x], old[x]) - min(line[x], old[x]))
            moved[x] = step if step > np.uint8(NOISE_STEP) else np.uint8(0)
        row = np.int32(0)  # Enough for a row of 33,000 pixels.
        for x in range(width):
            row = np.int32(row + np.int32(moved[x]) * np.int32(moved[x]))
        total += int(row)
    return total
