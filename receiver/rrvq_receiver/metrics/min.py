"""Min et al.: the map of blocky blocks, and from its spread the kind of degradation.

Where we had to choose:

- Eq. 2 is |M_B − M_C| − 4 |M_B − M_A| > 6, since the printed form marks blocks without an edge. The
  floor of 6 was the best of 0 to 12 on the tuning clips, without a loop filter.
- T1 = 100 and T2 = 15 are counts, so pictures above 720×480 are scaled to its 1350 blocks.
- Blocks on a partition's border are shared, so an even map has no variance.
- The last row and partial blocks are never blocky, having nothing to compare.
- A second takes its samples' commonest verdict, and the graver in a tie.

Means, and correlations with the true damage, in the experiment of
docs/method/spatial-metrics.md#loss:

    Value                 No loss  8.1% loss    Pearson   Spearman  Pearson within a clip
    min_blocky_share        0.025      0.023      0.237      0.304                  0.129
    min_verdict             0.548      0.548      0.258      0.269                  0.045

In Min's experiment with lost datagrams, which that page describes too:

    Verdict       Frames  Sensitivity, %  Specificity, %
    none             180            48.3            50.9
    compression      180            43.3            48.9
    transmission     360             0.6            96.7
"""

from __future__ import annotations

from collections import Counter
from enum import IntEnum

import numpy as np

from rrvq_common.media.blocks import flat_rows
from rrvq_common.simd.building import inlined, kernel
from rrvq_common.simd.pixels import add, load, total, zeros
from rrvq_receiver.metrics.view import Samples, View

BLOCK = 16
ALPHA = 2
WEIGHT = 4
PARTITIONS = 4
T1, T2 = 100, 15
# T1 and T2 are counts for pictures of up to 720×480.
REFERENCE_BLOCKS = 45 * 30
# Ours, in grey levels: below it, rounding and the scene's own edges mark blocks of clean frames.
FLOOR = 6.0


class Verdict(IntEnum):
    """The kind of degradation that Min's method finds. The numbers are stored as `min_verdict`."""

    NONE = 0
    COMPRESSION = 1
    TRANSMISSION = 2


def edge_excess(luma: np.ndarray) -> np.ndarray:
    """Eq. 1 and 2: how far the step below each block exceeds the weighted one inside it.

    float32 (rows, columns) on the macroblock grid; 0 where no lines follow or the block is partial.
    The printed eq. 2 has the two steps swapped, and so marks blocks without an edge.
    """
    return _edge_excess(*flat_rows(luma), *luma.shape)


@kernel
def _edge_excess(samples: np.ndarray, stride: int, height: int, width: int) -> np.ndarray:
    excess = np.zeros((-(-height // BLOCK), -(-width // BLOCK)), np.float32)
    for row in range(max(0, height - ALPHA) // BLOCK):
        for column in range(width // BLOCK):
            at = (row * stride + column) * BLOCK
            inside = _mean(samples, at, stride, BLOCK - ALPHA)
            bottom = _mean(samples, at + (BLOCK - ALPHA) * stride, stride, ALPHA)
            below = _mean(samples, at + BLOCK * stride, stride, ALPHA)
            excess[row, column] = abs(bottom - below) - WEIGHT * abs(bottom - inside)
    return excess


@inlined
def _mean(samples: np.ndarray, at: int, stride: int, lines: int) -> float:
    sums = zeros()
    for line in range(lines):
        sums = add(sums, load(samples, at + line * stride))
    return total(sums) / (lines * BLOCK)


def blocky_map(luma: np.ndarray) -> np.ndarray:
    """Which macroblocks are blocky: bool (rows, columns)."""
    return edge_excess(luma) > FLOOR


def spread(blocky: np.ndarray) -> tuple[float, float]:
    """Eq. 3 to 5: TE and CE, scaled down to a picture of 720×480 if this one is larger."""
    scale = max(1, blocky.size / REFERENCE_BLOCKS)
    projections = np.array([_partition(blocky.sum(axis=axis)) for axis in (0, 1)]) / scale
    return float(projections.var(axis=1).sum()), float(projections.mean(axis=1).sum())


def verdict(blocky: np.ndarray) -> Verdict:
    variance, average = spread(blocky)
    if variance > T1:
        return Verdict.TRANSMISSION
    return Verdict.COMPRESSION if average > T2 else Verdict.NONE


def _partition(counts: np.ndarray) -> np.ndarray:
    # A line of blocks that straddles two partitions is shared, or an even map would have variance.
    borders = np.linspace(0, len(counts), PARTITIONS + 1)
    return np.diff(np.interp(borders, np.arange(len(counts) + 1), np.append(0, counts.cumsum())))


class Min:
    """Min's blocky share and verdict for each second, from sampled frames.

    The verdict is the commonest of theirs, and the graver in a tie.
    """

    def __init__(self, frames_per_second: int = 3) -> None:
        self._samples = Samples(blocky_map, frames_per_second)

    def push(self, view: View) -> None:
        self._samples.push(view)

    def take(self, second: int) -> dict[str, float]:
        maps = self._samples.take(second)
        if not maps:
            return {}
        votes = Counter(verdict(blocky) for blocky in maps)
        return {
            "min_blocky_share": float(np.mean([blocky.mean() for blocky in maps])),
            "min_verdict": float(max(votes, key=lambda kind: (votes[kind], kind))),
        }
