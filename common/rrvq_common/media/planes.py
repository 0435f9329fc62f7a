"""A frame's pixels as planar YUV arrays."""

from __future__ import annotations

import re
from functools import cache

import av
import numpy as np
from av.video.plane import VideoPlane
from av.video.reformatter import Interpolation

_PLANAR_YUV = re.compile(r"yuv[ja]?4[0-4][0-4]p(?:(9|10|12|14|16)le)?")
# Both ends must get the same pixels, whatever their processors.
_EXACT = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.BITEXACT


def read_planes(frame: av.VideoFrame) -> tuple[tuple[np.ndarray, ...], int]:
    """Y, U and V as read-only (rows, columns) views, and their bit depth."""
    name, bit_depth = _planar_format(frame.format.name)
    if name != frame.format.name:
        frame = frame.reformat(format=name, interpolation=_EXACT)
    dtype = np.dtype(np.uint8 if bit_depth == 8 else "<u2")
    return tuple(_view(plane, dtype) for plane in frame.planes[:3]), bit_depth


@cache
def _planar_format(name: str) -> tuple[str, int]:
    """The planar YUV format that holds a format's pixels, and its bit depth."""
    if match := _PLANAR_YUV.fullmatch(name):
        return name, int(match[1] or 8)
    source = av.VideoFormat(name, 16, 16)
    if len(source.components) < 3 and not source.has_palette:
        sampling = "420"
    else:
        chroma = source.chroma_width(16), source.chroma_height(16)
        sampling = {(8, 8): "420", (8, 16): "422"}.get(chroma, "444")
    bits = max(component.bits for component in source.components)
    if bits <= 8:
        return f"yuv{sampling}p", 8
    bit_depth = bits if bits in (10, 12) else 16
    return f"yuv{sampling}p{bit_depth}le", bit_depth


def _view(plane: VideoPlane, dtype: np.dtype) -> np.ndarray:
    rows = np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)
    # The decoder still predicts from these pixels.
    rows.flags.writeable = False
    return rows[:: -1 if plane.line_size < 0 else 1, : plane.width]


def eight_bit_luma(luma: np.ndarray, bit_depth: int) -> np.ndarray:
    return luma if bit_depth == 8 else (luma >> (bit_depth - 8)).astype(np.uint8)
