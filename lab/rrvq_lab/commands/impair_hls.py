"""`rrvq impair` with an http:// target: a file as a live HLS channel."""

from __future__ import annotations

import math
import signal
import tempfile
import time
from contextlib import ExitStack, suppress
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any

import click

from rrvq_common.errors import RrvqError
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_lab.impair.live_hls import WINDOW_SEGMENTS, Line, LiveOrigin, parse_step, serving
from rrvq_lab.impair.packaging import Packaged, package
from rrvq_lab.impair.playout import parse_outage

_HEIGHTS = range(32, 4321)


def serve_live(source: Path, target: str, live: dict[str, Any]) -> None:
    """`live` has the command's options. It ends with the file, its duration, or a signal."""
    steps = sorted(map(parse_step, live["line"]))
    line = Line(tuple(steps), tuple(map(parse_outage, live["outage"])))
    heights = _heights(live["renditions"]) if live["renditions"] else None
    origin: LiveOrigin | None = None
    began_s = math.inf

    def now_s() -> float:
        return time.monotonic() - began_s

    def answer(name: str) -> bytes | None:
        return origin.answer(name, now_s()) if origin else None

    # So that the folder is removed however it is stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        # A wrong address shows before the encoding, which may be long.
        home = stack.enter_context(serving(target, answer, lambda: line.kbps(now_s())))
        clean = [stack.enter_context(serving(url, answer)) for url in live["clean_copy"]]
        renditions = _package(source, folder, heights, live["segment"], live["duration"])
        began_s = time.monotonic()
        origin = LiveOrigin(folder, renditions, loop=live["loop"])
        for each in renditions:
            click.echo(f"{each.height}p needs {each.peak_bps / 1000:.0f} kbit/s")
        for url, what in ((home, "through the line"), *((url, "clean") for url in clean)):
            click.echo(f"{url}: {what}")
        while now_s() < min(origin.length_s, live["duration"] or math.inf):
            time.sleep(0.1)


def _heights(text: str) -> list[int]:
    words = [each.lower().removesuffix("p") for each in text.replace(",", " ").split()]
    if not words or not all(each.isdecimal() and int(each) in _HEIGHTS for each in words):
        raise click.UsageError(
            f"--renditions takes heights from {_HEIGHTS[0]} to {_HEIGHTS[-1]}, such as 720,360,144"
        )
    return list(map(int, words))


def _package(
    source: Path, folder: Path, heights: list[int] | None, segment_s: float, most_s: float | None
) -> list[Packaged]:
    with open_video(str(source)) as video:
        if video.live:
            raise RrvqError(f"{source} is live, and only a file can be packaged")
        first = next(video)
        rate = Fraction(CLOCK_HZ, first.usual_duration).limit_denominator(1001)
        most = None if most_s is None else math.ceil((most_s + WINDOW_SEGMENTS * segment_s) * rate)
        pictures = progress(islice(chain([first], video), most), "encoding", video.frame_count)
        return package((each.frame for each in pictures), folder, heights, rate, segment_s)
