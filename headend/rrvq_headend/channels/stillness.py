"""Whether a channel's picture stands still."""

from __future__ import annotations

from collections import deque

import numpy as np

# The receivers' limit for a still picture.
_STILL_MSE = 0.25
# Two codings of one picture, each at 36 dB, differ by this much.
_RECODED_MSE = 32
# Of the last so many pictures of a still, at most so many are coded anew.
_RECENT, _MOST_RECODED = 12, 3


class Stillness:
    """Tells whether pictures stand still.

    An encoder that is given a still codes it anew for each intra picture, with other noise. Such a
    change is no motion if it is rare, and leaves the picture close to the first of the still.
    """

    def __init__(self) -> None:
        self._before = self._first = np.zeros((0, 0), np.float32)
        self._changed = deque([True] * _RECENT, _RECENT)

    def push(self, grid: np.ndarray) -> bool:
        """Whether this picture, float32 (rows, columns), shows what the one before it did."""
        changed = not _within(grid, self._before, _STILL_MSE)
        self._changed.append(changed)
        still = not changed or (
            sum(self._changed) <= _MOST_RECODED and _within(grid, self._first, _RECODED_MSE)
        )
        self._before, self._first = grid, self._first if still else grid
        return still


def _within(grid: np.ndarray, other: np.ndarray, mse: float) -> bool:
    if grid.shape != other.shape:
        return False
    change = (grid - other).ravel()
    return bool(change @ change <= mse * grid.size)
