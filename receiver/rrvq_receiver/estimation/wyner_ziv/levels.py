"""The hidden error levels of a block, and how each moves a quantised projection."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from rrvq_common.kernels import compiled
from rrvq_common.reference.projections import UNIT
from rrvq_common.reference.syndrome_stream import JOINT_PLANES, Joint

# A level is a block's squared error divided by a whole block's pixels. The first is "untouched".
_POWERS = (-6, -3.5, -1.5, 0.25, 1.75, 3, 4.25, 5.5, 6.75, 8, 9.25, 10.5, 11.75, 13, 14.5)
LEVELS = np.array([0, *np.exp2(_POWERS)], np.float32)
OFFSETS = 1 << JOINT_PLANES
_PHASE_BITS = 5


def phases(word: Joint, own: np.ndarray) -> np.ndarray:
    """Where in its bin each of our own projections lies: uint8 (blocks, count)."""
    within = own[: word.count].T & (1 << word.shift) - 1
    return np.ascontiguousarray(within >> max(0, word.shift - _PHASE_BITS), np.uint8)


@cache
def transitions(shift: int, scale: float = 1) -> np.ndarray:
    """The chance that the reference lies so many bins from us: float32 (phases, OFFSETS, levels).

    Offsets count modulo OFFSETS. Projections of an error are Gaussian, with the level as variance.
    """
    count, samples = 1 << min(shift, _PHASE_BITS), 4
    position = (np.arange(count * samples) + 0.5) / (count * samples)
    offset = (np.arange(OFFSETS + 1) - OFFSETS // 2)[None, :, None]
    deviation = np.sqrt(scale * LEVELS + 1e-12) / (UNIT * (1 << shift))
    below = _normal_below((offset - position[:, None, None]) / deviation)
    chance = np.diff(below, axis=1).reshape(count, samples, OFFSETS, -1).mean(axis=1)
    # No offset may be impossible, or its logarithm would not be finite.
    return np.roll(chance + 1e-12, OFFSETS // 2, axis=1).astype(np.float32)


@compiled()
def _normal_below(limits: np.ndarray) -> np.ndarray:
    """The normal distribution function. SciPy's would add a quarter of a second to the start."""
    chances = np.empty(limits.size)
    for index, limit in enumerate(limits.ravel()):
        chances[index] = math.erfc(-limit / math.sqrt(2)) / 2 if abs(limit) < 9 else limit > 0
    return chances.reshape(limits.shape)


def information(shift: int) -> np.ndarray:
    """One projection's Fisher information about the logarithm of each level: (levels,)."""
    nudge = 0.1
    slope = (np.sqrt(transitions(shift, np.exp(nudge))) - np.sqrt(transitions(shift))) / nudge
    return 4 * (slope**2).sum(axis=1).mean(axis=0)


@cache
def entropies(shift: int) -> np.ndarray:
    """The bits that one projection takes at each level: float32 (levels,)."""
    chance = transitions(shift)
    return -(chance * np.log2(chance)).sum(axis=1).mean(axis=0)
