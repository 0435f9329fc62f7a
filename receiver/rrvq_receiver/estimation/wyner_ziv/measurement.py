"""What a frame's decoded projections say about the error of each block."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from rrvq_common.reference.projections import UNIT
from rrvq_common.reference.syndrome_stream import Joint
from rrvq_common.simd.building import WIDTH, kernel
from rrvq_common.simd.lanes import load, spread, store
from rrvq_receiver.estimation.wyner_ziv.levels import LEVELS, OFFSETS, phases, transitions


@dataclass(frozen=True, eq=False)
class Measurement:
    """What one frame's projections say of each block's error level.

    `likelihood` is float32 (levels, blocks), at most 1. `energy` is float32 (blocks,): a noisy
    estimate of each block's level that owes nothing to any model, and is right on average.
    """

    likelihood: np.ndarray
    energy: np.ndarray
    count: int
    step: float

    def variance(self, energy: np.ndarray) -> float:
        """The variance of the sum of `self.energy`, if these were the blocks' true levels."""
        return float(energy @ (2 * energy + self.step * np.sqrt(energy))) / self.count


def measurement(word: Joint, own: np.ndarray, values: np.ndarray) -> Measurement:
    # Shifted up and back, so that the difference wraps where the stored values do.
    offsets = ((values - word.values(own)) << word.shift).view(np.int16) >> word.shift
    size = 1 << word.shift
    within = np.ascontiguousarray(own[: word.count].T) & size - 1
    table = _log_transitions(word.shift)
    scores, squares = _weigh(offsets, phases(word, own), within, size, table)
    step = UNIT * size
    return Measurement(np.exp(scores, out=scores), squares * step**2, word.count, step)


@kernel
def _weigh(
    offsets: np.ndarray, phases: np.ndarray, within: np.ndarray, size: int, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihoods below each block's best, and each block's mean square in steps."""
    blocks, count = offsets.shape
    scores, squares = np.empty((WIDTH, blocks), np.float32), np.empty(blocks, np.float32)
    sums = np.empty(WIDTH, np.float32)
    for block in range(blocks):
        score, square = spread(np.float32(0)), 0.0
        for index in range(count):
            offset = int(offsets[block, index])
            column = min(max(offset, -OFFSETS // 2), OFFSETS // 2 - 1) & OFFSETS - 1
            score = score + load(table, (phases[block, index] * OFFSETS + column) * WIDTH)
            # The squared distance to the middle of the reference's bin, less that to the middle of
            # our own: thanks to the dither, the quantiser adds the same to both.
            square += offset * (offset + (size - 1 - 2 * np.int64(within[block, index])) / size)
        store(sums, 0, score)
        best = sums[0]
        for level in range(WIDTH):
            best = max(best, sums[level])
        for level in range(WIDTH):
            scores[level, block] = max(sums[level] - best, -50)
        squares[block] = square / count
    return scores, squares


@cache
def _log_transitions(shift: int) -> np.ndarray:
    return np.log(transitions(shift)).reshape(-1, len(LEVELS))
