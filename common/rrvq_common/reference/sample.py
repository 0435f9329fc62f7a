"""A few plain projections of a frame, by which a receiver recognises a damaged picture of it."""

from __future__ import annotations

import numpy as np

SAMPLED_BLOCKS = 64
SAMPLED_PROJECTIONS = 4


def sampled_blocks(blocks: int) -> np.ndarray:
    """Denser towards the top, which is what a loss spares of a picture with one slice."""
    count = min(blocks, SAMPLED_BLOCKS)
    index = np.arange(count)
    return index + index**2 * (blocks - count) // count**2


def sample(projections: np.ndarray) -> np.ndarray:
    """From uint16 (projections, blocks) to little-endian uint16 (sampled projections, blocks)."""
    return projections[:SAMPLED_PROJECTIONS, sampled_blocks(projections.shape[1])].astype("<u2")
