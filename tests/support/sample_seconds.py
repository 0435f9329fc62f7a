"""Seconds of each kind, for the tests of storage, upload and reports."""

import numpy as np

from rrvq_common.results.second import BlockMap, Cause, Estimate, Second

T0 = 1_800_000_000


def clean(offset):
    return Second(T0 + offset, 25, 0, 0, 0, Estimate(0.0), 0.0, 0.0, Cause.NONE)


def unmeasured(offset, frames=25):
    estimate = Estimate(0.0) if frames < 25 else None
    return Second(T0 + offset, 25, 0, 0, frames, estimate, 0.0, 0.0, Cause.NONE)


def damaged(offset, mse=65.025, shape=(18, 22)):
    """A third of the map's rows are damaged, with levels that scatter by 6 dB."""
    blocks = np.zeros(shape, np.float32)
    band = blocks[: shape[0] // 3]
    band[:] = 10 ** np.random.default_rng(offset).normal(2, 0.6, band.shape)
    worst = BlockMap(25 * offset + 3, 32, blocks)
    return Second(T0 + offset, 25, 7, 2, 0, Estimate(mse), 0.1, 0.08, Cause.TRANSMISSION, worst)
