"""Whether a picture is evidence of being the reference's, and not just alike by chance."""

from __future__ import annotations

import numpy as np

from rrvq_common.media.blocks import Grid
from rrvq_common.media.looks import THIN_GRID_STEP, has_contrast, is_textured
from rrvq_common.media.picture import Picture, eight_bit_luma
from rrvq_common.reference.digest import digest
from rrvq_common.reference.projections import sample, sampled_blocks
from rrvq_common.reference.scheme import Scheme
from rrvq_receiver.alignment.questions import Likeness, Sighting

LEAST_EQUAL_BLOCKS = 3
# The MSE between unrelated pictures is at least the sum of their variances.
SIMILAR_SHARE = 0.25


def sight(picture: Picture) -> tuple[int, bool]:
    """A picture's digest, and whether it is textured."""
    if picture.undecoded:
        return picture.undecoded.voucher.digest, picture.undecoded.voucher.synopsis.textured
    return digest(picture.planes), is_textured(picture.luma, picture.bit_depth)


def goes_on(before: Sighting, after: Sighting) -> bool:
    """Whether one picture is too like the other for a cut to lie between them."""
    if before.picture.shape != after.picture.shape:
        return False
    old, new = (
        each.picture.luma[::THIN_GRID_STEP, ::THIN_GRID_STEP].astype(np.float32)
        for each in (before, after)
    )
    return bool(np.mean((new - old) ** 2) < SIMILAR_SHARE * new.var())


def likeness(picture: Picture, scheme: Scheme, frame: int, theirs: bytes) -> Likeness:
    """From the headend's sample of the frame's projections."""
    ours = sample(scheme.project(picture, frame))
    if len(theirs) != ours.nbytes:
        return Likeness.UNRELATED
    differences = (ours - np.frombuffer(theirs, ours.dtype).reshape(ours.shape)).view(np.int16)
    equal = ~differences.any(axis=0)
    side = scheme.block
    grid = Grid(len(picture.luma), picture.luma.shape[1], side)
    tops, lefts = (side * n for n in np.divmod(sampled_blocks(grid.size)[equal], grid.shape[1]))
    textured = sum(
        has_contrast(picture.luma[top : top + side, left : left + side], picture.bit_depth)
        for top, left in zip(tops, lefts, strict=True)
    )
    # One or two projections of a block do agree by chance now and then.
    if textured >= max(LEAST_EQUAL_BLOCKS, len(equal) >> len(ours) + 1):
        return Likeness.PARTLY_EQUAL
    # Projections count quarters of a grey level.
    mse = np.mean((differences / 4) ** 2)
    variance = eight_bit_luma(
        picture.luma[::THIN_GRID_STEP, ::THIN_GRID_STEP], picture.bit_depth
    ).var()
    return Likeness.SIMILAR if mse < SIMILAR_SHARE * variance else Likeness.UNRELATED
