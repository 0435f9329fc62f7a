"""What a picture looks like by itself: flat, black, frozen or coarse. Both ends judge alike."""

from __future__ import annotations

import av
import numpy as np
from av.sidedata.encparams import VideoEncParams, VideoEncParamsType

from rrvq_common.kernels import compiled
from rrvq_common.media.picture import side_data
from rrvq_common.media.statistics import Statistics

# An area with no more contrast than this, such as black, may be any channel's.
FLAT_LEVELS = 8
THIN_GRID_STEP = 8
BLACK_LEVEL, BLACK_VARIANCE, BLACK_SHARE = 24, 9, 0.98
# Much stricter than the published detector, which takes a quiet scene for a freeze.
STILL_MSE = 0.25
# Where AVVideoBlockParams keeps delta_qp. PyAV's own qp_map() takes milliseconds.
_DELTA_AT = 16


def has_contrast(luma: np.ndarray, bit_depth: int) -> bool:
    return int(luma.max() - luma.min()) >> (bit_depth - 8) > FLAT_LEVELS


def is_textured(luma: np.ndarray, bit_depth: int) -> bool:
    grid = luma[::THIN_GRID_STEP, ::THIN_GRID_STEP]
    # A few of its pixels nearly always settle it.
    few = grid[len(grid) // 2, ::THIN_GRID_STEP].tolist()
    return (max(few) - min(few)) >> (bit_depth - 8) > FLAT_LEVELS or has_contrast(grid, bit_depth)


def is_black(seen: Statistics) -> bool:
    return _dark_blocks(seen.mean, seen.variance) >= BLACK_SHARE * seen.mean.size


@compiled()
def _dark_blocks(mean: np.ndarray, variance: np.ndarray) -> int:
    count = 0
    for y in range(mean.shape[0]):
        for x in range(mean.shape[1]):
            count += (mean[y, x] <= BLACK_LEVEL) & (variance[y, x] <= BLACK_VARIANCE)
    return count


class Freezes:
    """Huynh-Thu and Ghanbari's detector of frozen frames, on luma statistics alone.

    It takes each frame in display order, with its MSE from the one before, if there is one.
    """

    def __init__(self, threshold_mse: float = STILL_MSE) -> None:
        self._threshold_mse = threshold_mse
        self._first: Statistics | None = None
        self._travelled = 0.0

    def is_frozen(self, seen: Statistics | None, change: float | None) -> bool:
        """Without the statistics of this picture or of the freeze's first, `change` decides."""
        # The MSE from the freeze's first picture, were the steps since then uncorrelated.
        frozen = change is not None and self._travelled + change < self._threshold_mse
        if frozen and change and seen and self._first:
            frozen = _least_mse(seen, self._first) < self._threshold_mse
        return self.follow(seen, change, frozen=frozen)

    def follow(self, seen: Statistics | None, change: float | None, *, frozen: bool) -> bool:
        """Take a frame whose verdict is known."""
        if frozen:
            self._travelled += change or 0
        else:
            # This is a new picture, so it may be the first of the next freeze.
            self._first, self._travelled = seen, 0.0
        return frozen


def _least_mse(a: Statistics, b: Statistics) -> float:
    """A lower bound on two pictures' MSE, which catches the drift of a fade or a slow pan."""
    return a.grid.mean((a.mean - b.mean) ** 2 + (np.sqrt(a.variance) - np.sqrt(b.variance)) ** 2)


def exported_quantiser(frame: av.VideoFrame, bit_depth: int) -> float | None:
    """The macroblocks' mean on H.264's 8-bit QP scale. FFmpeg has it for H.264 and MPEG-2."""
    exported = side_data(frame).get("VIDEO_ENC_PARAMS")
    if not isinstance(exported, VideoEncParams) or not exported.nb_blocks:
        return None
    offset, strides = exported.blocks_offset + _DELTA_AT, (exported.block_size,)
    data = memoryview(exported)  # type: ignore[arg-type]
    deltas = np.ndarray((exported.nb_blocks,), np.int32, data, offset, strides)
    if exported.codec_type == VideoEncParamsType.H264:
        # Each bit of depth beyond 8 adds 6 to H.264's scale.
        return exported.qp + float(deltas.mean()) - 6 * (bit_depth - 8)
    if exported.codec_type == VideoEncParamsType.MPEG2:
        # With a matrix entry of 16 the scale is the step, and H.264's step is 2^((QP - 4) / 6).
        steps = np.maximum(exported.qp + deltas, 1)
        return 4 + 6 * float(np.log2(steps, dtype=np.float32).mean())
    return None
