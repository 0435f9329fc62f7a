"""Brings a picture to another size or format, or makes a blank one."""

from __future__ import annotations

from dataclasses import replace

import av

from rrvq_common.media.picture import CLOCK_HZ, Picture
from rrvq_common.media.planes import read_planes


def scaled(picture: Picture, width: int, height: int, pixel_format: str | None = None) -> Picture:
    frame = picture.frame.reformat(width, height, pixel_format)
    planes, bit_depth = read_planes(frame)
    return replace(picture, planes=planes, bit_depth=bit_depth, frame=frame)


def black_picture(width: int, height: int) -> Picture:
    """What a screen shows before it has had any signal."""
    frame = av.VideoFrame(width, height, "yuv420p")
    for plane, level in zip(frame.planes, (16, 128, 128), strict=True):
        plane.update(bytes([level]) * plane.buffer_size)
    return Picture(*read_planes(frame), None, CLOCK_HZ // 25, "I", False, None, frame)
