"""The grid of blocks over a picture. Partial blocks at the edges count."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import as_strided

MACROBLOCK = 16


@dataclass(frozen=True)
class Grid:
    """A picture's size in pixels, cut into square blocks with a side of `block`."""

    height: int
    width: int
    block: int

    @property
    def shape(self) -> tuple[int, int]:
        return -(-self.height // self.block), -(-self.width // self.block)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def fill(self) -> np.ndarray:
        """The share of each block that lies inside the picture: float32 (rows, columns)."""
        return _fill(self.height, self.width, self.block)[0]

    def mean(self, values: np.ndarray) -> float:
        """The mean over all pixels of a map that has one value for each block."""
        fill, total = _fill(self.height, self.width, self.block)
        return float((values * fill).sum() / total)


@lru_cache(maxsize=16)
def _fill(height: int, width: int, block: int) -> tuple[np.ndarray, np.float32]:
    down, across = (
        np.minimum(side - np.arange(0, side, block), block) / block for side in (height, width)
    )
    fill = np.outer(down, across).astype(np.float32)
    return fill, fill.sum()


def flat_rows(plane: np.ndarray) -> tuple[np.ndarray, int]:
    """A plane as one read-only run of samples, and the stride of its rows in that run.

    Numba vectorises only over arrays that it knows to be contiguous, and padded rows are not.
    """
    if plane.flags.c_contiguous:
        samples = plane.ravel()
        samples.flags.writeable = False
        return samples, plane.shape[1]
    if plane.strides[1] != plane.itemsize or plane.strides[0] < 0:
        plane = np.ascontiguousarray(plane)
    stride = plane.strides[0] // plane.itemsize
    length = (plane.shape[0] - 1) * stride + plane.shape[1]
    return as_strided(plane, (length,), (plane.itemsize,), writeable=False), stride
