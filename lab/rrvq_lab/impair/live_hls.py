"""Serves packaged renditions as a live HLS channel, through a line that narrows and fails."""

from __future__ import annotations

import math
import socket
import threading
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import accumulate
from pathlib import Path
from urllib.parse import urlsplit

from rrvq_common.errors import RrvqError
from rrvq_common.notation import parse_duration, parse_number
from rrvq_lab.impair.packaging import MASTER, Packaged
from rrvq_lab.impair.playout import Outage

WINDOW_SEGMENTS = 6
# So many are there from the start, for a player's hold-back.
_READY_SEGMENTS = 3
_TICK_S = 0.02
_UNITS_KBPS = {"k": 1, "m": 1000}

Answer = Callable[[str], bytes | None]


class LiveOrigin:
    """A folder's renditions as they are published, from time 0 on. No clock.

    With `loop` they come again and again, with a discontinuity at each lap.
    """

    def __init__(self, folder: Path, renditions: Sequence[Packaged], *, loop: bool) -> None:
        self._folder = folder
        self._renditions = {each.playlist: each for each in renditions}
        self._loop = loop
        self._ends_s = list(accumulate(length_s for _, length_s in renditions[0].segments))
        self._head_start_s = self._ends_s[:_READY_SEGMENTS][-1]
        self._files = {each.name for each in folder.iterdir()}

    @property
    def length_s(self) -> float:
        """When a player that began at time 0 has shown it all."""
        return math.inf if self._loop else self._ends_s[-1]

    def answer(self, name: str, time_s: float) -> bytes | None:
        if rendition := self._renditions.get(name):
            return self._playlist(rendition, time_s).encode()
        return (self._folder / name).read_bytes() if name in self._files else None

    def _playlist(self, rendition: Packaged, time_s: float) -> str:
        count, segments = len(self._ends_s), rendition.segments
        laps, rest_s = divmod(time_s + self._head_start_s + 1e-6, self._ends_s[-1])
        end = int(laps) * count + bisect_right(self._ends_s, rest_s)
        end = end if self._loop else min(end, count)
        first = max(0, end - WINDOW_SEGMENTS)
        lines = [
            "#EXTM3U\n#EXT-X-VERSION:6",
            f"#EXT-X-TARGETDURATION:{max(1, round(max(each for _, each in segments)))}",
            f"#EXT-X-MEDIA-SEQUENCE:{first}",
            f"#EXT-X-DISCONTINUITY-SEQUENCE:{max(0, first - 1) // count}",
        ]
        if rendition.initialisation:
            lines.append(f'#EXT-X-MAP:URI="{rendition.initialisation}"')
        for number in range(first, end):
            name, length_s = segments[number % count]
            lines += ["#EXT-X-DISCONTINUITY"] * (number > 0 and number % count == 0)
            lines.append(f"#EXTINF:{length_s:.6f},\n{name}?n={number}")
        return "\n".join([*lines, ""])


@dataclass(frozen=True)
class Line:
    """A line's speed over time. Each step is a start in seconds and a speed in kbit/s, in order."""

    steps: tuple[tuple[float, float], ...] = ()
    outages: tuple[Outage, ...] = ()

    def kbps(self, time_s: float) -> float:
        if any(outage.covers(time_s) for outage in self.outages):
            return 0
        return next((kbps for at_s, kbps in reversed(self.steps) if at_s <= time_s), math.inf)


def parse_step(text: str) -> tuple[float, float]:
    """START:SPEED, where a bare speed is in kbit/s."""
    start, _, speed = text.strip().lower().rpartition(":")
    speed = speed.removesuffix("bit/s").removesuffix("bps").strip()
    unit = speed[-1:] if speed[-1:] in _UNITS_KBPS else ""
    with suppress(RrvqError):
        step = parse_duration(start or "0"), parse_number(speed.removesuffix(unit))
        if min(step) >= 0:
            return step[0], step[1] * _UNITS_KBPS.get(unit, 1)
    raise RrvqError(f"the line {text!r} is not START:SPEED in seconds and kbit/s, such as 30:500")


class _Server(ThreadingHTTPServer):
    """All its connections share one line."""

    def __init__(self, address: tuple[str, int], answer: Answer, kbps: Callable[[], float]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.answer, self.kbps = answer, kbps
        self.closing = threading.Event()
        self.turn = threading.Lock()
        super().__init__(address, _Handler)

    def handle_error(self, *_: object) -> None:
        """A player that gives up just hangs up."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 60

    def do_GET(self) -> None:
        self._wait_for_line()
        body = self.server.answer(urlsplit(self.path).path.rpartition("/")[2] or MASTER)
        if body is None:
            self.send_error(404)
            return
        self.send_response(200)
        if body.startswith(b"#EXTM3U"):
            self.send_header("Content-Type", "application/vnd.apple.mpegurl")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        while body:
            kbps = self._wait_for_line()
            size = max(1, int(min(len(body), 125 * kbps * _TICK_S)))
            with self.server.turn:
                time.sleep(min(size / 125 / kbps, 1))
            self.wfile.write(body[:size])
            body = body[size:]

    def log_message(self, *_: object) -> None:
        pass

    def _wait_for_line(self) -> float:
        while not self.server.closing.is_set():
            if kbps := self.server.kbps():
                return kbps
            time.sleep(_TICK_S)
        raise ConnectionAbortedError


@contextmanager
def serving(
    url: str, answer: Answer, kbps: Callable[[], float] = lambda: math.inf
) -> Iterator[str]:
    """Serve files by name at http://HOST:PORT, and yield the master playlist's URL."""
    try:
        parts = urlsplit(url)
        if parts.scheme != "http" or not parts.hostname or parts.port is None:
            raise ValueError
    except ValueError:
        raise RrvqError(f"{url} is not http://HOST:PORT, such as http://127.0.0.1:8080") from None
    if parts.path.strip("/") not in ("", MASTER):
        raise RrvqError(f"the playlist is served as /{MASTER}, and not as {parts.path}")
    try:
        server = _Server((parts.hostname, parts.port), answer, kbps)
    except OSError as error:
        raise RrvqError(f"cannot listen on {url}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://{parts.netloc.rpartition(':')[0]}:{server.server_address[1]}/{MASTER}"
        finally:
            server.closing.set()
            server.shutdown()
