"""Knows a capture card's noise, which is new in each pixel and frame whatever the scene.

An encoder's noise varies tenfold from frame to frame, and so hides slight damage. A hiss does not,
and a few quiet pictures between damaged ones are enough to learn it. One is enough where the hiss
can be seen in the picture itself, and explains all of that picture's error.
"""

from __future__ import annotations

from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK

# Above a hiss, this is an alarm.
HISS_RATIO = 10
# The quiet pictures are those within this ratio of the third quietest.
_QUIET_RATIO, _LEAST_PAIRS = 5, 3
# Of white noise, 1/256 shows in the macroblocks' means. The card's blur adds error to both.
_COARSE_SHARES = 0.0008, 0.009
_NEW_SHARE = 0.2
# Less noise than this cannot be told from a signature's own rounding, which is new too.
_LEAST_FINE_MSE, _ROUNDING_MSE = 0.8, 0.003
_SAMPLED_PICTURES = 5
# The flattest tenth of a picture shows noise alone, and chance takes it to this share of its mean.
_FLAT_SHARE, _FLAT_BIAS = 0.1, 0.78
# A hiss explains a picture whose coarse MSE is within this ratio: 8 values pass it once in 1,000.
_EXPLAINED_RATIO = 3.3


class Hiss(NamedTuple):
    """The MSE of a hiss, in the macroblocks' means and in the pixels."""

    coarse_mse: float
    fine_mse: float


def hiss_of(errors: np.ndarray, fine_mse: Callable[[int], float]) -> Hiss | None:
    """From a run's coarse errors, (pictures, values). `fine_mse` measures one of its pictures."""
    sizes = (errors**2).mean(axis=1)
    if len(sizes) <= _LEAST_PAIRS:
        return None
    quiet = sizes <= _QUIET_RATIO * np.sort(sizes)[2]
    pairs = quiet[1:] & quiet[:-1]
    if pairs.sum() < _LEAST_PAIRS:
        return None
    usual = float(np.median(sizes[quiet]))
    new = float(np.median((np.diff(errors, axis=0)[pairs] ** 2).mean(axis=1))) / 2 - _ROUNDING_MSE
    if new < _NEW_SHARE * usual:
        return None
    fine = fmean(map(fine_mse, np.flatnonzero(quiet)[:_SAMPLED_PICTURES].tolist()))
    white = _COARSE_SHARES[0] * fine < new and usual < _COARSE_SHARES[1] * fine
    return Hiss(usual, fine) if white and fine > _LEAST_FINE_MSE else None


def visible_hiss(luma: np.ndarray, least_mse: float) -> Hiss | None:
    """From a picture's own 8-bit luma. `least_mse` is the lowest coarse MSE of its run."""
    variance = _noise_floor(luma)
    coarse = variance / MACROBLOCK**2 + _ROUNDING_MSE
    if variance < _LEAST_FINE_MSE or least_mse > _EXPLAINED_RATIO * coarse:
        return None
    return Hiss(max(coarse, least_mse), variance)


def _noise_floor(luma: np.ndarray) -> float:
    """The variance of white noise, by the finest diagonal detail. An encoder leaves none of it."""
    rows, columns = (side // MACROBLOCK for side in luma.shape)
    part = luma[: rows * MACROBLOCK, : columns * MACROBLOCK].astype(np.int16)
    across = part[:, ::2] - part[:, 1::2]
    detail = (across[::2] - across[1::2]).astype(np.float32) ** 2 / 4
    blocks = detail.reshape(rows, MACROBLOCK // 2, columns, MACROBLOCK // 2).mean(axis=(1, 3))
    return float(np.quantile(blocks, _FLAT_SHARE)) / _FLAT_BIAS if blocks.size else 0
