"""The paper's model of how far a received projection lies from the reference's."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from rrvq_common.reference.projections import UNIT

# The paper's two levels. We fit the high one, among scales around its value.
LOW_VARIANCE = 0.016
HIGH_VARIANCE = 1600
_HIGH_SCALES = np.sqrt(HIGH_VARIANCE) * 2.0 ** np.arange(-8, 1.5, 0.5) / UNIT


class Prior(Protocol):
    """A distribution of each projection's distance from the reference's, in UNITs."""

    def below(self, distance: np.ndarray) -> np.ndarray:
        """The chance that the reference's value less our own is below this distance."""

    def learn(self, low: np.ndarray, high: np.ndarray) -> None:
        """Take in that the planes decoded so far put each difference between these two."""


class TwoLevelPrior:
    """The paper's prior: a high variance for marked blocks, and a low one for the rest.

    Without a tracker, mark them all.

    The paper takes the high level from the true error, which no receiver has. Here it starts low
    and follows the planes already decoded. It names no distribution: Student's t with two degrees
    of freedom has the long tails that unequal damage, and blocks missed by the tracker, need.
    """

    def __init__(self, marked: np.ndarray) -> None:
        self._marked = marked
        self._scale = np.where(marked, _HIGH_SCALES[8], np.sqrt(LOW_VARIANCE) / UNIT)

    def below(self, distance: np.ndarray) -> np.ndarray:
        return _student(distance / self._scale)

    def learn(self, low: np.ndarray, high: np.ndarray) -> None:
        low, high = low[self._marked], high[self._marked]
        scales = _HIGH_SCALES[:, None]
        fit = np.log(_student(high / scales) - _student(low / scales) + 1e-12).sum(axis=1)
        self._scale[self._marked] = _HIGH_SCALES[fit.argmax()]


def _student(x: np.ndarray) -> np.ndarray:
    return 0.5 + x / (2 * np.sqrt(2 + x * x))
