"""What a ladder of renditions costs a headend, and what a player's side channel carries."""

from __future__ import annotations

import json
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from statistics import median
from typing import NamedTuple

import av

from rrvq_common.reference.scheme import Scheme
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import Video, open_source
from rrvq_common.sources.source_spec import Source
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.adaptive.channel import AdaptiveChannel
from rrvq_lab.benchmarks.filters import cpu_ms_a_frame
from rrvq_lab.benchmarks.markdown import rows
from rrvq_lab.encoding import SETTINGS, clip_pictures
from rrvq_lab.impair.live_hls import Line, LiveOrigin, serving
from rrvq_lab.impair.packaging import MASTER, Packaged, package
from rrvq_lab.impair.playout import Outage
from rrvq_lab.impair.relay import HOST, Relay
from rrvq_lab.rig.children import running_headend, started
from rrvq_lab.scene import scene

LADDER = (1080, 720, 540, 360, 234)
# Two of the headend's samples of VMAF.
HD = replace(SETTINGS["hd"], frames=282)
_SMALL, _SMALL_LADDER, _LOOP_S = (192, 108), (108, 54), 12
PHASE_S = 20
PHASES = ("Ample line", "Narrow line", "Dead line")


class Packaging(NamedTuple):
    """What the side channel depends on. The size of the pictures does not matter to it."""

    rate: Fraction
    segment_s: float


PACKAGINGS = (
    Packaging(Fraction(25), 2),
    Packaging(Fraction(50), 6),
    Packaging(Fraction(60_000, 1001), 1.001),
)


def headend_cost(clips: Sequence[Path], repeats: int) -> str:
    lines = []
    for clip in progress(clips, "clips", len(clips)):
        with tempfile.TemporaryDirectory() as name:
            frames = (av.VideoFrame.from_ndarray(it, "yuv420p") for it in clip_pictures(clip, HD))
            streams = [
                _joined(Path(name), each)
                for each in package(frames, Path(name), LADDER, Fraction(HD.fps), 2)
            ]
            # The first reading loads the kernels. Decodes are timed around each, as speeds drift.
            _read_ms(Path(name))
            floors, costs = [sum(map(cpu_ms_a_frame, streams))], []
            for _ in range(repeats):
                cost_ms = _read_ms(Path(name))
                floors.append(sum(map(cpu_ms_a_frame, streams)))
                costs.append((cost_ms, 2 * cost_ms / sum(floors[-2:])))
        cost_ms, ratio = map(median, zip(*costs, strict=True))
        cores = cost_ms * HD.fps / 1000
        lines.append(
            [clip.stem, f"{median(floors):.1f}", f"{cost_ms:.1f}", f"{ratio:.2f}", f"{cores:.2f}"]
        )
    return rows(["Clip", "Five bare decodes, ms", "Headend, ms", "Ratio", "Cores"], lines)


def _joined(folder: Path, rendition: Packaged) -> Path:
    path = folder / f"{rendition.height}p.ts"
    path.write_bytes(b"".join((folder / name).read_bytes() for name, _ in rendition.segments))
    return path


def _read_ms(folder: Path) -> float:
    """The CPU time of all the channel's threads, for one frame of each rendition."""
    began_s = time.process_time()
    presented = open_source(Source(str(folder / MASTER)))
    assert not isinstance(presented, Video)
    with closing(
        AdaptiveChannel("one", presented, Scheme.for_channel("one", "default"))
    ) as channel:
        while channel.progress != pb.PROGRESS_ENDED:
            time.sleep(0.05)
        return 1000 * (time.process_time() - began_s) / channel.archive.end


def side_channel() -> str:
    lines = []
    for packaging in progress(PACKAGINGS, "live runs", len(PACKAGINGS)):
        with tempfile.TemporaryDirectory() as name:
            *rates_kbps, measured = _live_run(Path(name), packaging)
        words = f"{float(packaging.rate):.4g} frames/s, segments of {packaging.segment_s:.0f} s"
        lines.append([words, *(f"{each:.1f}" for each in rates_kbps), f"{measured:.0%}"])
    return rows(["kbit/s", *PHASES, "Frames measured"], lines)


def _live_run(folder: Path, packaging: Packaging) -> Iterator[float]:
    """Both directions' rate in each phase, uploads included, and then the measured share."""
    (site := folder / "site").mkdir()
    pictures = scene(*_SMALL, round(_LOOP_S * packaging.rate))
    frames = (av.VideoFrame.from_ndarray(each, "yuv420p") for each in pictures)
    renditions = package(frames, site, _SMALL_LADDER, *packaging)
    origin, began_s, line = LiveOrigin(site, renditions, loop=True), time.monotonic(), Line()

    def answer(name: str) -> bytes | None:
        return origin.answer(name, time.monotonic() - began_s)

    with ExitStack() as stack:
        clean = stack.enter_context(serving(f"http://{HOST}:0", answer))
        home = stack.enter_context(serving(f"http://{HOST}:0", answer, lambda: line.kbps(0)))
        _, address = stack.enter_context(running_headend(folder, f"--channel=one={clean}"))
        relay = stack.enter_context(Relay(int(address.rpartition(":")[2])))
        options = ("--channel=one", f"--headend={relay.address}", "--seconds=seconds.jsonl")
        receiver = stack.enter_context(started(folder, "receiver", home, *options))
        receiver.awaited("seconds.jsonl", "\n")
        narrow = Line(((0, 1.4 * renditions[0].peak_bps / 1000),))
        for line in (Line(), narrow, Line(outages=(Outage(0, 1),))):  # noqa: B007
            # The buffer first plays out what came before.
            time.sleep(4 * packaging.segment_s)
            before = relay.bytes
            time.sleep(PHASE_S)
            yield (relay.bytes - before) / 125 / PHASE_S
        receiver.check_running()
    seconds = [json.loads(each) for each in (folder / "seconds.jsonl").read_text().splitlines()]
    yield 1 - sum(it["unmeasured_frames"] for it in seconds) / sum(it["frames"] for it in seconds)
