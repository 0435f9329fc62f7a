"""Guards against a prior that is confidently wrong, as it is where the tracker missed a loss.

The prior is mixed with copies of itself moved up and down the levels, and with flat bands.
"""

from __future__ import annotations

import numpy as np

from rrvq_common.kernels import compiled
from rrvq_common.simd.building import kernel
from rrvq_receiver.estimation.wyner_ziv.levels import LEVELS

_MOVES = (0, -1, 1, 3)
_BANDS = ((0, 4), (4, 7), (7, 10), (10, 13), (13, 16))
# As many blocks' worth of trust in each alternative as the frame's own evidence has to outweigh.
_TRUST = np.array([12, 2, 2, 0.3, 0.02, 0.02, 0.02, 0.01, 0.01], np.float32)
_EM_STEPS = 6


def _alternatives() -> np.ndarray:
    """Matrices that turn a prior into each alternative: float32 (alternatives, levels, levels)."""
    count = len(LEVELS)
    matrices = np.zeros((len(_TRUST), count, count), np.float32)
    for matrix, move in zip(matrices, _MOVES, strict=False):
        # "Untouched" is no size of error, so it does not move with the others.
        matrix[[0, *np.clip(np.arange(1, count) + move, 1, count - 1)], np.arange(count)] = 1
    for matrix, (first, end) in zip(matrices[len(_MOVES) :], _BANDS, strict=True):
        matrix[first:end] = 1 / (end - first)
    return matrices


_ALTERNATIVES = _alternatives()


def hedged(prior: np.ndarray, stray_share: float) -> np.ndarray:
    """The prior to decode with, when about this share of the blocks may be nothing like it.

    It takes (levels, blocks), and gives (blocks, levels).
    """
    worse = min(0.4, 5 * stray_share)
    weights = np.array([1 - worse, 0, 0.7 * worse, 0.3 * worse, *[stray_share / 5] * 5], np.float32)
    return prior.T @ _mixture(weights / weights.sum()).T


def adapted(prior: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """The mixture that explains the frame's measurement best. Both are (levels, blocks)."""
    return _mixture(_best_weights(_fits(_ALTERNATIVES, prior, likelihood))) @ prior


def _mixture(weights: np.ndarray) -> np.ndarray:
    return (weights @ _ALTERNATIVES.reshape(len(weights), -1)).reshape(len(LEVELS), -1)


@kernel
def _fits(alternatives: np.ndarray, prior: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """How likely each block's measurement is under each alternative."""
    levels, blocks = prior.shape
    fits = np.full((len(alternatives), blocks), 1e-30, np.float32)
    for index in range(len(alternatives)):
        for level in range(levels):
            if index < len(_MOVES):
                for source in np.flatnonzero(alternatives[index, level]):
                    for block in range(blocks):
                        fits[index, block] += prior[source, block] * likelihood[level, block]
            elif alternatives[index, level, 0]:
                # A band is the same whatever the prior, whose chances add up to 1.
                share = alternatives[index, level, 0]
                for block in range(blocks):
                    fits[index, block] += share * likelihood[level, block]
    return fits


@compiled(error_model="numpy", fastmath={"reassoc", "contract"})
def _best_weights(fits: np.ndarray) -> np.ndarray:
    weights, mixed = _TRUST / _TRUST.sum(), np.empty(fits.shape[1], np.float32)
    for _ in range(_EM_STEPS):
        mixed[:] = 0
        for index, weight in enumerate(weights):
            for block in range(len(mixed)):
                mixed[block] += weight * fits[index, block]
        for block in range(len(mixed)):
            mixed[block] = np.float32(1) / mixed[block]
        for index in range(len(weights)):
            count = np.float32(0)
            for block in range(len(mixed)):
                count += fits[index, block] * mixed[block]
            weights[index] = weights[index] * count + _TRUST[index]
        weights /= weights.sum()
    return weights
