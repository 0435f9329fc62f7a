"""Random projections of each block of a picture, exact on every machine.

Each pixel gets a random sign, a block's signed pixels are summed in 16 groups of columns, and a
Hadamard transform mixes the groups. Every result is the product with a vector of ±1, as in the
paper, but one pass over the picture gives them all, and they are orthogonal.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from rrvq_common.kernels import compiled
from rrvq_common.media.blocks import Grid, flat_rows
from rrvq_common.reference.generator import Purpose, draw

GROUPS = 16
# A stored value counts quarters of a grey level, along a vector of length 1.
UNIT = 0.25
MAX_WIDTH = 4096
_OFFSET_BITS = 15

SAMPLED_BLOCKS = 64
SAMPLED_PROJECTIONS = 4


def project(
    luma: np.ndarray, bit_depth: int, seed: int, frame: int, block: int, count: int
) -> np.ndarray:
    """Dithered projections modulo 2^16, in UNITs on the 8-bit scale: uint16 (count, blocks)."""
    if luma.shape[1] > MAX_WIDTH:
        raise ValueError(f"pictures are at most {MAX_WIDTH} pixels wide")
    if bit_depth > 10:
        # Sums of 32 samples must fit 16 bits.
        luma, bit_depth = luma >> (bit_depth - 10), 10
    height, width = luma.shape
    blocks = Grid(height, width, block).size
    # Each row reads one fixed table of signs from an offset of its own, so a frame costs a draw for
    # each row and not for each pixel.
    offsets = draw(seed, Purpose.OFFSETS, height, frame) >> np.uint64(64 - _OFFSET_BITS)
    sums = _signed_sums(*flat_rows(luma), width, _signs(seed), offsets.astype(np.int64), block)
    # A vector of ±1 over a block has the length `block`. Two bits stay for the quarters.
    shift = block.bit_length() - 3 + bit_depth - 8
    # With dither, the quantiser's error does not depend on the picture. A draw gives four values.
    dither = draw(seed, Purpose.DITHER, -(-count * blocks // 4), frame).view("<u2")
    values = (sums[:count] >> shift).astype(np.uint16)
    return values + dither[: count * blocks].reshape(count, blocks)


@lru_cache(maxsize=64)
def _signs(seed: int) -> np.ndarray:
    top_bits = draw(seed, Purpose.SIGNS, (1 << _OFFSET_BITS) + MAX_WIDTH) >> np.uint64(63)
    return 1 - 2 * top_bits.astype(np.int16)


@compiled()
def _signed_sums(
    samples: np.ndarray, stride: int, width: int, signs: np.ndarray, offsets: np.ndarray, block: int
) -> np.ndarray:
    height = len(offsets)
    rows, columns = -(-height // block), -(-width // block)
    sums = np.empty((GROUPS, rows * columns), np.int32)
    down = np.empty(columns * block, np.int16)
    for row in range(rows):
        down[:] = 0
        y, end = row * block, min(height, (row + 1) * block)
        # Four lines at a time spare most of the sums' trips to memory.
        while y + 4 <= end:
            a, b, c, d = _four(
                samples, y * stride, (y + 1) * stride, (y + 2) * stride, (y + 3) * stride
            )
            p, q, r, s = _four(signs, offsets[y], offsets[y + 1], offsets[y + 2], offsets[y + 3])
            for x in range(width):
                down[x] += a[x] * p[x] + b[x] * q[x] + c[x] * r[x] + d[x] * s[x]
            y += 4
        for last in range(y, end):
            a, p = samples[last * stride :], signs[offsets[last] :]
            for x in range(width):
                down[x] += a[x] * p[x]
        for group in range(GROUPS):
            target, source = sums[group, row * columns :], down[group:]
            for column in range(columns):
                at = np.uint64(column * block)
                target[column] = source[at] + (
                    source[at + np.uint64(GROUPS)] if block > GROUPS else 0
                )
    span = 1
    while span < GROUPS:
        for group in range(GROUPS):
            if not group & span:
                upper, lower = sums[group], sums[group + span]
                for index in range(rows * columns):
                    a, b = upper[index], lower[index]
                    upper[index], lower[index] = a + b, a - b
        span *= 2
    return sums


@compiled(inline="always")
def _four(values: np.ndarray, a: int, b: int, c: int, d: int) -> tuple[np.ndarray, ...]:
    return values[a:], values[b:], values[c:], values[d:]


def sampled_blocks(blocks: int) -> np.ndarray:
    """The indices of the blocks by which a damaged picture is recognised.

    They are denser towards the top, which is what a loss spares of a picture with one slice.
    """
    count = min(blocks, SAMPLED_BLOCKS)
    index = np.arange(count)
    return index + index**2 * (blocks - count) // count**2


def sample(projections: np.ndarray) -> np.ndarray:
    """The few projections that let a receiver join at a damaged picture.

    From uint16 (projections, blocks) to little-endian uint16 (sampled projections, blocks).
    """
    return projections[:SAMPLED_PROJECTIONS, sampled_blocks(projections.shape[1])].astype("<u2")
