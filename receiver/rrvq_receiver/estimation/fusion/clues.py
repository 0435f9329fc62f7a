"""What a picture shows of its own damage, for each macroblock: the no-reference metrics' part.

Min's and Neri's measures are taken as they are, before they are summed over the frame. Farias and
Morais compare the lines on either side of block borders by phase correlation, which needs a whole
picture; here the same lines are compared by their squared differences.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid, flat_rows
from rrvq_common.media.statistics import Statistics
from rrvq_common.simd.building import kernel
from rrvq_receiver.estimation.fusion.grids import beside, in_blocks
from rrvq_receiver.metrics.min import edge_excess
from rrvq_receiver.metrics.neri import corrupted_blocks
from rrvq_receiver.tracking.block_matching import match_blocks


@dataclass(frozen=True, eq=False)
class Clues:
    """One picture's signs of damage, all float32 on the macroblock grid.

    `vectors` (rows, columns, 2) lead to the picture before, and `residual` is the MSE that they
    leave. `borders` (4, rows, columns) holds the mean squared step across the top border, that
    between the lines next to it, and the same two for the left border. `blocky` is Min's excess at
    the lower edge, and `corrupted` is Neri's mark. `motion_gap` is by how much Wolf's motion energy
    exceeds the headend's, as a log ratio.
    """

    vectors: np.ndarray
    residual: np.ndarray
    borders: np.ndarray
    blocky: np.ndarray
    corrupted: np.ndarray
    motion_gap: float


def find_clues(
    luma: np.ndarray,
    before: np.ndarray,
    statistics: Statistics,
    source_motion_energy: float,
    earlier: Clues | None,
) -> Clues:
    """The clues of a uint8 picture. `before` and `earlier` are of the frame before it."""
    vectors, residual = match_blocks(luma, before, earlier.vectors if earlier else None)
    gap = np.log((statistics.motion_energy + 0.1) / (source_motion_energy + 0.1))
    return Clues(
        vectors,
        residual,
        border_steps(luma),
        edge_excess(luma),
        corrupted_blocks(statistics),
        float(np.clip(gap, -3, 3)),
    )


def clue_maps(clues: Clues, grid: Grid) -> np.ndarray:
    """A picture's clues as a network's inputs: float32 (layers, block rows, block columns)."""
    over_top, within_top, over_left, within_left = clues.borders
    top, left = np.maximum(over_top - within_top, 0), np.maximum(over_left - within_left, 0)
    # The first row and column are zero, so rolling them to the far end is right.
    bottom, right = np.roll(top, -1, axis=0), np.roll(left, -1, axis=1)
    vectors = np.moveaxis(clues.vectors, 2, 0).copy()
    rough = np.abs(beside(vectors).reshape(2, *vectors.shape) - vectors).sum(axis=(0, 1))
    blocky = np.maximum(clues.blocky, 0)
    sizes = [top, bottom, left + right, within_top + within_left, np.abs(vectors).sum(0), rough]
    sizes += [blocky, np.roll(blocky, 1, axis=0), clues.corrupted]
    return np.log(in_blocks(np.stack(sizes), grid) + np.float32(0.2))


def border_steps(luma: np.ndarray) -> np.ndarray:
    """The `borders` of Clues. They are 0 where the picture lacks two lines on either side."""
    return _border_steps(*flat_rows(luma), *luma.shape)


@kernel
def _border_steps(samples: np.ndarray, stride: int, height: int, width: int) -> np.ndarray:
    steps = np.zeros((4, -(-height // MACROBLOCK), -(-width // MACROBLOCK)), np.float32)
    for row in range(steps.shape[1]):
        for column in range(steps.shape[2]):
            y, x = row * MACROBLOCK, column * MACROBLOCK
            sides = (y, height - y, width - x, stride, 1), (x, width - x, height - y, 1, stride)
            for way, (start, depth, length, across, along) in enumerate(sides):
                if start == 0 or depth < 2:
                    continue
                count, over, within = min(length, MACROBLOCK), np.int64(0), np.int64(0)
                for index in range(count):
                    at = y * stride + x + index * along
                    first, last = np.int64(samples[at]), np.int64(samples[at - across])
                    over += (first - last) ** 2
                    within += (samples[at + across] - first) ** 2
                    within += (samples[at - 2 * across] - last) ** 2
                steps[2 * way, row, column] = over / count
                steps[2 * way + 1, row, column] = within / (2 * count)
    return steps
