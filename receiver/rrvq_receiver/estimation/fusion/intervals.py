"""The 95% interval of a frame's MSE."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_common.results.second import Estimate
from rrvq_receiver.estimation.fusion.grids import pooled
from rrvq_receiver.estimation.fusion.network import Network
from rrvq_receiver.estimation.fusion.smoothing import Fused
from rrvq_receiver.estimation.wyner_ziv.measurement import Measurement

# Added before ratios are taken, so that an interval can reach down to no error at all.
OFFSET_MSE = 1e-3


def interval_features(grid: Grid, fused: Fused, measured: Measurement | None) -> np.ndarray:
    """The inputs of the interval's network for one frame: float32 (features, 1)."""
    total = fused.energy.sum()
    maps = np.stack([fused.deviation, fused.energy]).reshape(2, *grid.shape)
    # The models err alike in neighbouring macroblocks, so those count as one block.
    deviation, energy = 4 * pooled(maps) if grid.block == MACROBLOCK else maps
    sizes = [
        total / grid.fill.sum() + OFFSET_MSE,
        np.linalg.norm(deviation) / total + 0.01,
        fused.deviation.sum() / total + 0.01,
        np.linalg.norm(energy) / total,
        fused.energy @ fused.energy / total / measured.step**2 if measured else 1,
        measured.count if measured else 1,
        np.sqrt(measured.variance(fused.energy)) / total if measured else 1,
    ]
    moved = np.log(total / fused.filtered.sum())
    dissent = np.log(measured.energy.sum() / total + 0.05) if measured else 0
    others = [moved, dissent, abs(dissent), measured is None]
    return np.array([*np.log(sizes), *others], np.float32)[:, None]


def frame_estimate(network: Network, features: np.ndarray, mse: float) -> Estimate:
    """A frame's MSE with its interval.

    Each end lies at a log ratio from the MSE, and the network gives the logarithm of that.
    """
    down, up = np.exp(np.minimum(network(features)[:, 0], 2.5)).tolist()
    low, high = ((mse + OFFSET_MSE) * np.exp([-down, up]) - OFFSET_MSE).tolist()
    return Estimate(mse, max(low, 0.0), max(min(high, 255.0**2), mse))


def combined(estimates: Sequence[Estimate], shared_width: float) -> Estimate:
    """The mean of neighbouring frames, whose errors are partly the same and partly independent.

    A narrow interval is mostly the projections' noise, which is new in each frame. A wide one is
    mostly the models' doubt, which is not. From `shared_width` on, as a log ratio, all is shared.
    """
    ends = np.array([(e.mse, e.low, e.high) for e in estimates], float)
    mse = float(ends[:, 0].mean())
    if np.isnan(ends).any():
        return Estimate(mse)
    reach = np.abs(ends[:, 1:] - ends[:, :1]) / len(ends)
    width = np.log((ends[:, 2:] + OFFSET_MSE) / (ends[:, 1:2] + OFFSET_MSE))
    shared = np.clip(width / shared_width, 0, 1)
    down, up = np.sqrt(((1 - shared) * reach**2).sum(0) + (np.sqrt(shared) * reach).sum(0) ** 2)
    return Estimate(mse, max(mse - float(down), 0.0), mse + float(up))
