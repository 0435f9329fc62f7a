"""The cost of a bare decode, and of the FFmpeg filters that one would run instead of rrvq."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import av
from av.filter import Graph
from av.filter.context import FilterContext


class Filters(NamedTuple):
    """A chain of FFmpeg filters to time, on so many `frames`: fewer for the slow ones.

    Two `inputs` are the received stream and its whole reference.
    """

    chain: tuple[str, ...]
    inputs: int
    frames: int


FILTERS = {
    "FFmpeg psnr": Filters(("psnr",), 2, 150),
    "FFmpeg libvmaf": Filters(("libvmaf",), 2, 15),
    "FFmpeg's three detectors": Filters(("freezedetect", "blackdetect", "blockdetect"), 1, 60),
}


def cpu_ms_a_frame(stream: Path, filters: str | None = None) -> float:
    began = time.process_time()
    frames = _filter(stream, FILTERS[filters]) if filters else sum(1 for _ in _decoded(stream))
    return 1000 * (time.process_time() - began) / frames


def _decoded(stream: Path) -> Any:
    with av.open(str(stream)) as container:
        # As our own decoder does.
        container.streams.video[0].thread_count = 1
        yield from container.decode(video=0)


def _filter(stream: Path, filters: Filters) -> int:
    graph, count = Graph(), 0
    sources: list[FilterContext] = []
    for frames in islice(_in_step(stream, filters.inputs), filters.frames):
        if not sources:
            form = {key: getattr(frames[0], key) for key in ("width", "height", "format")}
            sources = [graph.add_buffer(**form, time_base=frames[0].time_base) for _ in frames]
            nodes = [graph.add(name) for name in (*filters.chain, "buffersink")]
            for pad, source in enumerate(sources):
                source.link_to(nodes[0], 0, pad)
            graph.link_nodes(*nodes).configure()
        for source, frame in zip(sources, frames, strict=True):
            source.push(frame)
        with suppress(av.BlockingIOError):
            graph.pull()
        count += 1
    return count


def _in_step(stream: Path, copies: int) -> Iterator[tuple[av.VideoFrame, ...]]:
    with closing(_decoded(stream)) as first, closing(_decoded(stream)) as second:
        yield from zip(*(first, second)[:copies], strict=True)
