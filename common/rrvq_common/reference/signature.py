"""What a picture is known by when no digest can name it: its signature, and its sketch.

A signature has 8 coarse values and 8 fine ones, a byte each. The coarse ones are projections of the
macroblocks' means, which compression barely moves and concealment does. Their signs are the same in
every frame, so they also tell which frame a picture is. The fine ones are projections of all the
pixels, with new signs in each frame, and measure the MSE.

Each value is sent modulo 256. The receiver's own is near it, so the difference is all that counts.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rrvq_common.kernels import compiled
from rrvq_common.media.blocks import MACROBLOCK, Grid, flat_rows
from rrvq_common.reference.announcement import SIGNATURE_BYTES
from rrvq_common.reference.generator import Purpose, draw
from rrvq_common.reference.projections import UNIT, project

COARSE = FINE = SIGNATURE_BYTES // 2
SKETCH_SHAPE = 10, 14
# A sketch's values, and the coarse ones in a search, count sixteenths of a grey level.
SIXTEENTHS = 16
# Coarse values leave out so many pixels at each edge, which a shifted copy may lack.
MARGIN = 8
_FINE_BLOCK = 32
_AREA = MACROBLOCK**2


class Signed(NamedTuple):
    """All that the headend keeps of a frame for copies.

    `coarse` is float32 (COARSE,) in grey levels, and `sketch` uint16 in SKETCH_SHAPE or less.
    """

    signature: bytes
    coarse: np.ndarray
    sketch: np.ndarray


def sign(luma: np.ndarray, seed: int, frame: int, *, interlaced: bool = False) -> Signed:
    """From a frame's 8-bit luma."""
    sums = macroblock_sums(luma, interlaced=interlaced)
    totals = _signs(seed, sums.size) @ sums.ravel()
    values = totals >> _coarse_shift(sums.size), _fine(luma, seed, frame)
    signature = np.concatenate(values).astype(np.uint8).tobytes()
    return Signed(signature, _in_levels(totals, sums.size), _sketch(sums, luma.shape))


def coarse_values(luma: np.ndarray, seed: int, *, interlaced: bool = False) -> np.ndarray:
    """Their mean square is about that of the macroblocks' means: float32 (COARSE,)."""
    sums = macroblock_sums(luma, interlaced=interlaced)
    return _in_levels(_signs(seed, sums.size) @ sums.ravel(), sums.size)


def coarse_errors(ours: np.ndarray, theirs: np.ndarray, height: int, width: int) -> np.ndarray:
    """Our coarse values less those of signatures, in grey levels.

    `ours` is float32 (..., COARSE) and `theirs` uint8 (..., COARSE). They are broadcast.
    """
    blocks = Grid(height, width, MACROBLOCK).size
    step = np.float32((1 << _coarse_shift(blocks)) / _AREA / blocks**0.5)
    # The headend rounds down, so its value lies half a step higher on average.
    steps = ours / step - np.float32(0.5) - theirs
    return (steps - 256 * np.rint(steps / 256)) * step


def fine_mse(luma: np.ndarray, seed: int, frame: int, signature: bytes) -> float:
    """An unbiased estimate of the MSE against a frame, with FINE degrees of freedom.

    It saturates at about 2,000.
    """
    blocks = Grid(len(luma), luma.shape[1], _FINE_BLOCK).size
    theirs = np.frombuffer(signature, np.uint8, FINE, COARSE)
    steps = (_fine(luma, seed, frame).astype(np.uint8) - theirs).view(np.int8).astype(float)
    step = UNIT * (1 << _fine_shift(blocks)) * _FINE_BLOCK / luma.size**0.5
    # Both ends have rounded, which adds a sixth of a squared step.
    return max(0.0, float(steps @ steps) / FINE - 1 / 6) * step**2


def sketch_edges(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of pixels at which a sketch's cells meet.

    The outermost macroblocks are left out, since a shifted copy lacks part of them.
    """
    edges = []
    for side, most in zip((height, width), SKETCH_SHAPE, strict=True):
        whole = max(1, side // MACROBLOCK)
        margin = int(whole > 2)
        inner = whole - 2 * margin
        cells = min(most, inner)
        edges.append(MACROBLOCK * (margin + np.arange(cells + 1) * inner // cells))
    return edges[0], edges[1]


def macroblock_sums(luma: np.ndarray, *, interlaced: bool = False) -> np.ndarray:
    """int64 (rows, columns), with the partial macroblocks at the edges but without the MARGIN.

    Of an `interlaced` picture the top field counts twice, since a deinterlacer keeps only one.
    """
    return _macroblock_sums(*flat_rows(luma), *luma.shape, 1 + interlaced)


@compiled()
def _macroblock_sums(
    samples: np.ndarray, stride: int, height: int, width: int, every: int
) -> np.ndarray:
    rows, columns = -(-height // MACROBLOCK), -(-width // MACROBLOCK)
    sums = np.zeros((rows, columns), np.int64)
    down = np.empty(columns * MACROBLOCK, np.uint16)
    inner = down[MARGIN:]
    for row in range(rows):
        down[:] = 0
        top = max(MARGIN, row * MACROBLOCK)
        for y in range(top, min(height - MARGIN, (row + 1) * MACROBLOCK), every):
            line = samples[y * stride + MARGIN : y * stride + max(MARGIN, width - MARGIN)]
            for x in range(len(line)):
                inner[x] += line[x]
        for column in range(columns):
            total = 0
            for x in range(MACROBLOCK):
                total += down[column * MACROBLOCK + x]
            sums[row, column] = every * total
    return sums


@lru_cache(maxsize=16)
def _signs(seed: int, blocks: int) -> np.ndarray:
    top_bits = draw(seed, Purpose.SIGNATURE, COARSE * blocks) >> np.uint64(63)
    return (1 - 2 * top_bits.astype(np.int64)).reshape(COARSE, blocks)


def _in_levels(totals: np.ndarray, blocks: int) -> np.ndarray:
    return (totals / _AREA / blocks**0.5).astype(np.float32)


def _coarse_shift(blocks: int) -> int:
    """A step of about a quarter of a grey level."""
    return 6 + blocks.bit_length() // 2


def _fine_shift(blocks: int) -> int:
    """A step of about half a grey level."""
    return 1 + blocks.bit_length() // 2


def _fine(luma: np.ndarray, seed: int, frame: int) -> np.ndarray:
    """A sum of the blocks' projections is a projection of the whole picture."""
    projections = project(luma, 8, seed, frame, _FINE_BLOCK, FINE)
    return projections.sum(axis=1, dtype=np.int64) >> _fine_shift(projections.shape[1])


def _sketch(sums: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    down, across = (edges // MACROBLOCK for edges in sketch_edges(*shape))
    cells = np.add.reduceat(sums[: down[-1]], down[:-1], axis=0)
    cells = np.add.reduceat(cells[:, : across[-1]], across[:-1], axis=1)
    pixels = _AREA * np.outer(np.diff(down), np.diff(across))
    return ((SIXTEENTHS * cells + pixels // 2) // pixels).astype(np.uint16)
