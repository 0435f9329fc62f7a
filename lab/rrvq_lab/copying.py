"""Makes copies of a stream, as a box, a capture card or a transcoder would."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import av
import numpy as np
from av.filter import Graph

from rrvq_lab.encoding import Setting, encode_pictures

# Softened and noisy.
CAPTURE_CARD = "gblur=sigma=0.5,noise=c0s=3:c0f=t"


def on_screen(
    stream: Path | BinaryIO, concealment: str = "guess_mvs+deblock"
) -> Iterator[np.ndarray]:
    """The yuv420p picture of each frame time, from a decoder that conceals in this way.

    A picture stays on screen over a gap.
    """
    with av.open(str(stream) if isinstance(stream, Path) else stream, "r") as container:
        video = container.streams.video[0]
        video.codec_context.thread_count = 1
        video.codec_context.options = {"ec": concealment, "flags": "+output_corrupt"}
        rate, shown, held, start_s = video.guessed_rate or Setting.fps, 0, None, None
        for frame in chain.from_iterable(map(_decoded, container.demux(video))):
            start_s = frame.time if start_s is None else start_s
            turn = shown if frame.pts is None else round((frame.time - start_s) * rate)
            if turn >= shown:
                yield from () if held is None else [held] * (turn - shown)
                held, shown = frame.to_ndarray(format="yuv420p"), turn + 1
                yield held


def _decoded(packet: av.Packet) -> list:
    with suppress(av.FFmpegError):
        return packet.decode()
    return []


def filtered(pictures: Iterable[np.ndarray], filters: str, fps: int) -> Iterator[np.ndarray]:
    """Pass yuv420p pictures through a chain of FFmpeg's filters, such as `scale=352:288,fps=15`."""
    graph = None
    for index, picture in enumerate(pictures):
        frame = av.VideoFrame.from_ndarray(picture, format="yuv420p")
        frame.pts, frame.time_base = index, Fraction(1, fps)
        graph = graph or _graph(frame, filters)
        graph.vpush(frame)
        yield from _pulled(graph)
    if graph:
        graph.vpush(None)
        yield from _pulled(graph)


def _graph(first: av.VideoFrame, filters: str) -> Graph:
    graph = Graph()
    form = {key: getattr(first, key) for key in ("width", "height", "format", "time_base")}
    steps = (each.partition("=") for each in filters.split(","))
    nodes = [graph.add(name, options or None) for name, _, options in steps]
    graph.link_nodes(graph.add_buffer(**form), *nodes, graph.add("buffersink")).configure()
    return graph


def _pulled(graph: Graph) -> Iterator[np.ndarray]:
    with suppress(av.BlockingIOError, av.EOFError):
        while True:
            yield graph.vpull().to_ndarray()


def write_copy(pictures: Iterable[np.ndarray], target: Path, setting: Setting) -> Path:
    """As a .y4m file at the setting's rate, or else encoded by it. The size is the pictures'."""
    rest = iter(pictures)
    first = next(rest)
    width, height = first.shape[1], len(first) * 2 // 3
    if target.suffix != ".y4m":
        own = replace(setting, width=width, height=height, frames=2**31)
        encode_pictures(chain([first], rest), target, own)
        return target
    with target.open("wb") as file:
        file.write(f"YUV4MPEG2 W{width} H{height} F{setting.fps}:1 Ip C420mpeg2\n".encode())
        file.writelines(b"FRAME\n" + picture.tobytes() for picture in chain([first], rest))
    return target
