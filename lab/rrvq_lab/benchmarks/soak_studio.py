"""Makes the soak's streams, and sends each of them in a loop, in real time."""

from __future__ import annotations

import itertools
import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import TypeVar

import av
import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_lab.copying import CAPTURE_CARD, filtered, on_screen, write_copy
from rrvq_lab.demo.transcoder import RATE_SHARE, SCALE
from rrvq_lab.encoding import SETTINGS, encode_pictures
from rrvq_lab.impair import live_dash
from rrvq_lab.impair.fec import Matrix
from rrvq_lab.impair.live_hls import LiveOrigin, serving
from rrvq_lab.impair.packaging import MASTER, package
from rrvq_lab.impair.playout import Impairments, Outage, Sender
from rrvq_lab.impair.schedule import scheduled
from rrvq_lab.rig.ports import free_ports
from rrvq_lab.scene import scene

Item = TypeVar("Item")

FPS, LAP_S = 5, 60
H264, HEVC, MPEG2 = (
    replace(SETTINGS[name], width=176, height=144, frames=FPS * LAP_S, bit_rate=80_000, fps=FPS)
    for name in ("sd", "hevc", "mpeg2")
)
CODECS = {"h264": H264, "hevc": HEVC, "mpeg2": MPEG2}
TRANSCODED = "transcoded"
_HEIGHTS, _SEGMENT_S = (144, 72), 2
# A player's line is too narrow for the best rendition, and at other times dead until it stalls.
_NARROW, _DEAD = Outage(40, 40, every_s=150), Outage(100, 20, every_s=300)
# All are found at once, so that none is given twice.
_PORTS = 20


class Studio:
    """Gives out sources. Those that are pushed stay silent until `go_live`."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self._folder, self._stack = folder, stack
        self._ports = iter(free_ports(_PORTS, fec=True))
        self._senders: dict[Path, list[Sender]] = {}
        self._pipes: list[Path] = []
        self._servers: dict[str, tuple[str, str]] = {}
        self._running: list[Future[None]] = []
        self._stopped = threading.Event()
        self._began_s = time.monotonic()

    def stream(self, name: str) -> Path:
        """A lap in one of the CODECS, or the H.264 one TRANSCODED."""
        path = self._folder / f"{name}.ts"
        if path.exists():
            return path
        if name == TRANSCODED:
            size = f"scale={SCALE * H264.width:.0f}:{SCALE * H264.height:.0f}"
            setting = replace(H264, bit_rate=round(RATE_SHARE * H264.bit_rate))
            return write_copy(filtered(on_screen(self.stream("h264")), size, FPS), path, setting)
        encode_pictures(_scene(), path, CODECS[name])
        return path

    def rtp(self, stream: str, faults: Impairments | None = None, fec: Matrix | None = None) -> str:
        url = f"rtp://127.0.0.1:{next(self._ports)}"
        sender = self._stack.enter_context(closing(Sender(url, faults or Impairments(), fec=fec)))
        self._senders.setdefault(self.stream(stream), []).append(sender)
        return url

    def pipe(self) -> str:
        """A named pipe with the H.264 stream's pictures, as a capture card gives them."""
        pictures = filtered(on_screen(self.stream("h264")), CAPTURE_CARD, FPS)
        write_copy(pictures, self._folder / "captured.y4m", H264)
        self._pipes.append(path := self._folder / f"pipe-{len(self._pipes)}")
        os.mkfifo(path)
        return f"{path.resolve()}#live"

    def adaptive(self, kind: str, *, through_line: bool = False) -> str:
        """The URL of the "hls" or "dash" channel, which is live from its first mention on."""
        if kind not in self._servers:
            self._servers[kind] = self._serve(kind)
        return self._servers[kind][through_line]

    def go_live(self) -> None:
        threads = self._stack.enter_context(ThreadPoolExecutor(len(CODECS) + 1 + len(self._pipes)))
        self._stack.callback(self._stopped.set)
        self._began_s = time.monotonic()
        self._running += [threads.submit(self._send, *each) for each in self._senders.items()]
        self._running += [threads.submit(self._write, each) for each in self._pipes]

    def check_sending(self) -> None:
        for each in self._running:
            if each.done():
                raise RrvqError(f"a stream is no longer sent: {each.exception()}")

    def _serve(self, kind: str) -> tuple[str, str]:
        (site := self._folder / kind).mkdir()
        frames = (av.VideoFrame.from_ndarray(each, format="yuv420p") for each in _scene())
        form, top = ("fmp4", live_dash.MANIFEST) if kind == "dash" else ("mpegts", MASTER)
        renditions = package(frames, site, _HEIGHTS, Fraction(FPS), _SEGMENT_S, form)
        origin, began_s = LiveOrigin(site, renditions, loop=True), time.time()
        narrow_kbps = sum(each.peak_bps for each in renditions) / len(renditions) / 1000

        def answer(name: str) -> bytes | None:
            if name == live_dash.MANIFEST:
                return live_dash.manifest(renditions, began_s - LAP_S, time.time())
            return origin.answer(name, time.time() - began_s)

        def kbps() -> float:
            at_s = time.time() - began_s
            return 0 if _DEAD.covers(at_s) else narrow_kbps if _NARROW.covers(at_s) else math.inf

        def url(speed: Callable[[], float]) -> str:
            served = self._stack.enter_context(serving("http://127.0.0.1:0", answer, speed))
            return served.replace(MASTER, top)

        return url(lambda: math.inf), url(kbps)

    def _when_due(self, items: Iterable[tuple[float, Item]]) -> Iterator[tuple[float, Item]]:
        for time_s, item in items:
            if self._stopped.wait(max(0, self._began_s + time_s - time.monotonic())):
                return
            yield time_s, item

    def _send(self, stream: Path, senders: list[Sender]) -> None:
        with stream.open("rb") as file:
            for time_s, datagram in self._when_due(scheduled(file, loop=True)):
                for sender in senders:
                    sender.send(time_s, datagram)

    def _write(self, path: Path) -> None:
        header, _, rest = (self._folder / "captured.y4m").read_bytes().partition(b"\n")
        size = len(rest) // H264.frames
        pictures = itertools.cycle(rest[at : at + size] for at in range(0, len(rest), size))
        due = self._when_due((number / FPS, each) for number, each in enumerate(pictures))
        # Opened for reading too, it waits for no receiver. Nor may a write, or it would never stop.
        with open(os.open(path, os.O_RDWR | os.O_NONBLOCK), "wb", buffering=0) as pipe:
            pipe.write(header + b"\n")
            for _, picture in due:
                while picture and not self._stopped.is_set():
                    if picture := picture[pipe.write(picture) or 0 :]:
                        time.sleep(0.02)


def _scene() -> Iterator[np.ndarray]:
    return scene(H264.width, H264.height, H264.frames)
