"""Guards against a prior that is confidently wrong, as it is where the tracker missed a loss.

The prior is mixed with copies of itself moved up and down the levels, and with flat bands.
"""

from __future__ import annotations

import numpy as np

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
    """The prior to decode with, when about this share of the blocks may be nothing like it."""
    worse = min(0.4, 5 * stray_share)
    weights = np.array([1 - worse, 0, 0.7 * worse, 0.3 * worse, *[stray_share / 5] * 5], np.float32)
    return np.tensordot(weights / weights.sum(), _ALTERNATIVES, 1) @ prior


def adapted(prior: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """The mixture that explains the frame's measurement best. Both are (levels, blocks)."""
    pairs = (_ALTERNATIVES.reshape(-1, len(LEVELS)) @ prior).reshape(len(_TRUST), *prior.shape)
    fits = np.einsum("alb,lb->ab", pairs, likelihood) + np.float32(1e-30)
    weights = _TRUST / _TRUST.sum()
    for _ in range(_EM_STEPS):
        counts = weights * (fits @ (1 / (weights @ fits))) + _TRUST
        weights = counts / counts.sum()
    return np.tensordot(weights, pairs, 1)
