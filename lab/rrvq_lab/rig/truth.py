"""Ground truth from both pictures, which only the lab has."""

from __future__ import annotations

import numpy as np

from rrvq_common.media.blocks import Grid


def block_mse(reference_luma: np.ndarray, shown_luma: np.ndarray, block: int) -> np.ndarray:
    """The true map: float32 (block rows, block columns).

    Edge blocks are averaged over the pixels that they have.
    """
    grid = Grid(len(reference_luma), reference_luma.shape[1], block)
    rows, columns = grid.shape
    error = np.zeros((rows * block, columns * block), np.float32)
    inside = error[: grid.height, : grid.width]
    np.subtract(reference_luma, shown_luma, out=inside, dtype=np.float32)
    error *= error
    sums = error.reshape(rows, block, -1).sum(axis=1).reshape(rows, columns, block).sum(axis=2)
    return sums / (grid.fill * block**2)


def pearson(a: np.ndarray, b: np.ndarray) -> float:
    """Pearson's correlation, or 0 where either side is constant."""
    return float(np.corrcoef(a.ravel(), b.ravel())[0, 1]) if a.std() and b.std() else 0.0
