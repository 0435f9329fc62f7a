"""Encodes pictures as a ladder of HLS renditions, with FFmpeg's packager."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from pathlib import Path

import av
import m3u8

from rrvq_common.errors import RrvqError

USUAL_HEIGHTS = (1080, 720, 540, 360, 234, 144)
MASTER = "master.m3u8"
# 5 Mbit/s at 1080p. Small pictures need more bits for each pixel.
_HD_BPS, _HD_PIXELS, _RATE_POWER = 5_000_000, 1920 * 1080, 0.85
_LEAST_BPS = 30_000


@dataclass(frozen=True)
class Packaged:
    """One rendition in a folder: its playlist's name, and its segments' names and durations."""

    playlist: str
    width: int
    height: int
    peak_bps: int
    initialisation: str | None
    segments: tuple[tuple[str, float], ...]


def ladder_for(height: int, count: int = 3) -> list[int]:
    """A picture's own height, then usual ones, each at most three quarters of the one before."""
    heights = [height]
    for lower in USUAL_HEIGHTS:
        if lower <= 0.75 * heights[-1] and len(heights) < count:
            heights.append(lower)
    return heights


def package(
    frames: Iterable[av.VideoFrame],
    folder: Path,
    heights: Sequence[int] | None,
    rate: Fraction,
    segment_s: float,
    kind: str = "mpegts",
) -> list[Packaged]:
    """Write a finished presentation, worst rendition first. `kind` is "mpegts" or "fmp4"."""
    frames = iter(frames)
    if (first := next(frames, None)) is None:
        raise RrvqError("there is no picture to package")
    sizes = [
        (max(2, 2 * round(height * first.width / first.height / 2)), height)
        for height in sorted({each & ~1 for each in heights or ladder_for(first.height)})
    ]
    with ExitStack() as stack:
        streams = [_encoder(stack, folder, size, rate, segment_s, kind) for size in sizes]
        for index, frame in enumerate(chain([first], frames)):
            for container, stream in streams:
                scaled = frame.reformat(stream.width, stream.height, "yuv420p")
                # A decoded frame's own type would be forced on the encoder.
                scaled.pts, scaled.time_base, scaled.pict_type = index, 1 / rate, 0
                container.mux(stream.encode(scaled))
        for container, stream in streams:
            container.mux(stream.encode(None))
    renditions = [_read_back(folder, *size) for size in sizes]
    lines = (
        f"#EXT-X-STREAM-INF:BANDWIDTH={it.peak_bps},RESOLUTION={it.width}x{it.height}\n{it.playlist}\n"
        for it in renditions
    )
    (folder / MASTER).write_text("".join(["#EXTM3U\n#EXT-X-INDEPENDENT-SEGMENTS\n", *lines]))
    return renditions


def _encoder(
    stack: ExitStack,
    folder: Path,
    size: tuple[int, int],
    rate: Fraction,
    segment_s: float,
    kind: str,
) -> tuple[av.container.OutputContainer, av.VideoStream]:
    name, gop = f"{size[1]}p", max(1, round(segment_s * rate))
    options = {
        # Less than a GOP, so that each one makes a segment.
        "hls_time": f"{float(gop / rate / 2):.6f}",
        "hls_playlist_type": "vod",
        "hls_segment_type": kind,
        "hls_fmp4_init_filename": f"{name}-init.mp4",
    }
    path = folder / f"{name}-.m3u8"
    container = stack.enter_context(av.open(str(path), "w", format="hls", options=options))
    bit_rate = max(_LEAST_BPS, round(_HD_BPS * (size[0] * size[1] / _HD_PIXELS) ** _RATE_POWER))
    limits = {"g": gop, "sc_threshold": 0, "maxrate": bit_rate, "bufsize": bit_rate}
    settings = {"preset": "veryfast", **{key: str(value) for key, value in limits.items()}}
    stream = container.add_stream("libx264", rate=rate, options=settings)
    assert isinstance(stream, av.VideoStream)
    (stream.width, stream.height), stream.bit_rate = size, bit_rate
    stream.codec_context.thread_count = 1
    return container, stream


def _read_back(folder: Path, width: int, height: int) -> Packaged:
    name = f"{height}p-.m3u8"
    listed = m3u8.loads((folder / name).read_text()).segments
    segments = tuple((each.uri, each.duration) for each in listed)
    longest_s = max(duration_s for _, duration_s in segments)
    peak_bps = round(8 * max((folder / uri).stat().st_size for uri, _ in segments) / longest_s)
    head = listed[0].init_section
    return Packaged(name, width, height, peak_bps, head.uri if head else None, segments)
