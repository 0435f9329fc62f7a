"""A rendition's quality against the best: each frame's luma MSE, and VMAF on a sample."""

from __future__ import annotations

import gc
import json
import logging
import math
import os
import tempfile
from contextlib import suppress
from fractions import Fraction

import av
import numpy as np
from av.filter import Graph
from av.video.reformatter import VideoReformatter

from rrvq_common.kernels import compiled
from rrvq_common.media.blocks import flat_rows
from rrvq_common.media.picture import Picture, eight_bit_luma
from rrvq_common.media.timestamps import CLOCK_HZ

# It falls in step with no usual GOP, whose first pictures are better than the rest.
VMAF_EVERY_S = 4.7
# VMAF's coarsest scale needs a picture of some size.
_LEAST_SIDE = 64
log = logging.getLogger(__name__)

# A picture's luma at the best's size, and the best's: uint8 (rows, columns).
Pair = tuple[np.ndarray, np.ndarray]


class QualityMeter:
    """Measures one rendition. `vmaf` is its latest sample."""

    def __init__(self) -> None:
        self.vmaf: float | None = None
        self._scaler = VideoReformatter()
        self._sampled_s = -math.inf
        self._before: tuple[float, Pair] | None = None

    def measure(self, picture: Picture, best: Picture, time_s: float) -> float:
        """The MSE of a picture, scaled up as a television would, on the 8-bit scale."""
        theirs = eight_bit_luma(best.luma, best.bit_depth)
        ours = self._scaled(eight_bit_luma(picture.luma, picture.bit_depth), theirs.shape)
        if time_s >= self._sampled_s + VMAF_EVERY_S and min(theirs.shape) >= _LEAST_SIDE:
            before, self._before = self._before, (time_s, (ours.copy(), theirs))
            # VMAF's measure of motion needs the picture before.
            follows = before and time_s - before[0] < 1.5 * picture.duration / CLOCK_HZ
            if before and follows and before[1][1].shape == theirs.shape:
                self.vmaf = vmaf([before[1], (ours, theirs)])
                self._sampled_s, self._before = time_s, None
        return _squared_error(*flat_rows(ours), *flat_rows(theirs), *theirs.shape) / theirs.size

    def _scaled(self, luma: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if luma.shape == shape:
            return luma
        frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(luma), "gray")
        scaled = self._scaler.reformat(
            frame, shape[1], shape[0], interpolation="BICUBIC", threads=1
        )
        return scaled.to_ndarray()


@compiled()
def _squared_error(
    ours: np.ndarray, stride: int, theirs: np.ndarray, their_stride: int, height: int, width: int
) -> int:
    total = 0
    for y in range(height):
        line = ours[y * stride : y * stride + width]
        other = theirs[y * their_stride : y * their_stride + width]
        row = np.int32(0)  # Enough for a row of 33,000 pixels.
        for x in range(width):
            step = np.int32(np.uint8(max(line[x], other[x]) - min(line[x], other[x])))
            row = np.int32(row + step * step)
        total += int(row)
    return total


def vmaf(pairs: list[Pair]) -> float | None:
    """The VMAF of the last of some consecutive pictures, or None if it cannot be had."""
    try:
        with tempfile.NamedTemporaryFile(suffix=".json") as file:
            _run_libvmaf(pairs, file.name)
            # The filter writes its scores when it is freed, and PyAV's graph refers to itself.
            for generation in range(3):
                if not os.path.getsize(file.name):
                    gc.collect(generation)
            score = json.load(file)["frames"][-1]["metrics"]["vmaf"]
    except (av.FFmpegError, OSError, ValueError, LookupError) as error:
        log.debug("no VMAF: %s", error)
        return None
    return None if score is None else min(max(score, 0), 100)


def _run_libvmaf(pairs: list[Pair], path: str) -> None:
    rows, columns = (side & ~1 for side in pairs[0][0].shape)
    graph = Graph()
    form = {"width": columns, "height": rows, "format": "yuv420p", "time_base": Fraction(1, 25)}
    sources = [graph.add_buffer(**form) for _ in range(2)]
    meter = graph.add("libvmaf", log_fmt="json", log_path=path)
    for pad, source in enumerate(sources):
        source.link_to(meter, 0, pad)
    meter.link_to(graph.add("buffersink"))
    graph.configure()
    grey = np.full((rows // 2, columns), 128, np.uint8)
    for index, pair in enumerate(pairs):
        for source, luma in zip(sources, pair, strict=True):
            frame = av.VideoFrame.from_ndarray(np.vstack([luma[:rows, :columns], grey]), "yuv420p")
            frame.pts = index
            source.push(frame)
    for source in sources:
        source.push(None)
    with suppress(av.BlockingIOError, av.EOFError):
        while True:
            graph.pull()
