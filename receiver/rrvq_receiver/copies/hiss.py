"""Knows a capture card's noise, which is new in each pixel and frame whatever the scene.

An encoder's noise varies tenfold from frame to frame, and so hides slight damage. A hiss does not,
and a few quiet pictures between damaged ones are enough to learn it.
"""

from __future__ import annotations

from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import numpy as np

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
