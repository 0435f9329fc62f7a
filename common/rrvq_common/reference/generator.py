"""The pseudo-random numbers that both ends derive from the seed, in integer arithmetic."""

from __future__ import annotations

from enum import IntEnum

import numpy as np
from numba import njit

from rrvq_common.kernels import compiled

_MASK = (1 << 64) - 1
# SplitMix64's constants. docs/reference/protocol.md fixes them, as both ends must draw alike.
_GOLDEN = 0x9E3779B97F4A7C15
_STEP = np.uint64(_GOLDEN)
_MULTIPLIERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))


class Purpose(IntEnum):
    """What random numbers are drawn for. Each purpose has its own sequence."""

    SIGNS = 1
    OFFSETS = 2
    DITHER = 3
    GRAPH = 4
    SIGNATURE = 5


def draw(seed: int, purpose: Purpose, count: int, frame: int = 0) -> np.ndarray:
    """The first outputs of SplitMix64, started from seed, purpose and frame: uint64 (count,)."""
    return _outputs(np.uint64((seed + _GOLDEN * (8 * frame + purpose)) & _MASK), count)


@compiled()
def _outputs(key: np.uint64, count: int) -> np.ndarray:
    start, outputs = _mix(key), np.empty(count, np.uint64)
    for index in range(count):
        outputs[index] = _mix(start + np.uint64(index + 1) * _STEP)
    return outputs


@njit(nogil=True, inline="always")
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ z >> np.uint64(30)) * _MULTIPLIERS[0]
    z = (z ^ z >> np.uint64(27)) * _MULTIPLIERS[1]
    return z ^ z >> np.uint64(31)
