"""Whether a picture is evidence of being the reference's, and not just alike by chance."""

from __future__ import annotations

import numpy as np

from rrvq_common.media.blocks import Grid
from rrvq_common.media.picture import Picture
from rrvq_common.reference.projections import sample, sampled_blocks
from rrvq_common.reference.scheme import Scheme

# An area with no more contrast than this, such as black, may be any channel's.
FLAT_LEVELS = 8
LEAST_EQUAL_BLOCKS = 3


def has_contrast(luma: np.ndarray, bit_depth: int) -> bool:
    return int(luma.max() - luma.min()) >> (bit_depth - 8) > FLAT_LEVELS


def partly_equal(picture: Picture, scheme: Scheme, frame: int, theirs: bytes) -> bool:
    """Whether some textured blocks are exactly the frame's, as none of a transcoded copy's are."""
    ours = sample(scheme.project(picture, frame))
    if len(theirs) != ours.nbytes:
        return False
    equal = (ours == np.frombuffer(theirs, ours.dtype).reshape(ours.shape)).all(axis=0)
    side = scheme.block
    grid = Grid(len(picture.luma), picture.luma.shape[1], side)
    tops, lefts = (side * n for n in np.divmod(sampled_blocks(grid.size)[equal], grid.shape[1]))
    textured = sum(
        has_contrast(picture.luma[top : top + side, left : left + side], picture.bit_depth)
        for top, left in zip(tops, lefts, strict=True)
    )
    # One or two projections of a block do agree by chance now and then.
    return textured >= max(LEAST_EQUAL_BLOCKS, len(equal) >> len(ours) + 1)
