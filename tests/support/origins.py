"""Tiny packaged streams, a web server for them, and a site that needs no network."""

import re
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from rrvq_common.sources.adaptive.model import Download, Fault, Resource
from rrvq_common.sources.adaptive.presentation import Presentation
from support.processes import TIMEOUT_S
from support.programs import require_program

# Four segments of ten frames each.
SEGMENT_FRAMES, SEGMENT_S, SEGMENTS = 10, 0.4, 4
H264 = "-c:v libx264 -preset veryfast -g 10 -sc_threshold 0"
HEVC = "-c:v libx265 -preset ultrafast -x265-params log-level=none:pools=1:keyint=10:scenecut=0"
HLS = f"-hls_time {SEGMENT_S} -hls_playlist_type vod"
FMP4 = f"{HLS} -hls_segment_type fmp4"


@cache
def _packaged(options, pattern):
    source = f"-v error -f lavfi -i {pattern}=s=96x64:r=25:d={SEGMENTS * SEGMENT_S}"
    command = f"{source} -pix_fmt yuv420p -threads 1 {options}".split()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [require_program("ffmpeg"), *command], cwd=folder, check=True, timeout=TIMEOUT_S
        )
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def packaged(options, pattern="testsrc2"):
    """The files that FFmpeg writes with these options, by name."""
    return dict(_packaged(options, pattern))


def playlist(*entries, first=0, ended=True, duration_s=SEGMENT_S):
    """A media playlist of tags and segments' names."""
    lines = [each if each[0] == "#" else f"#EXTINF:{duration_s},\n{each}" for each in entries]
    head = ["#EXTM3U", f"#EXT-X-TARGETDURATION:{duration_s}", f"#EXT-X-MEDIA-SEQUENCE:{first}"]
    return "\n".join([*head, *lines, *["#EXT-X-ENDLIST"] * ended, ""]).encode()


class _Handler(BaseHTTPRequestHandler):
    """A page is bytes, the text of a redirect, a status, or a function that gives one of those."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        self.server.heard.append((self.path, self.headers, self.client_address))
        page = self.server.pages.get(self.path.partition("?")[0][1:], 404)
        page = page(self) if callable(page) else page
        if isinstance(page, str):
            self.answer(302, Location=page)
        elif isinstance(page, int):
            self.answer(page)
        elif page is not None:
            start, last = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"]).groups()
            part = page[int(start) : int(last or len(page)) + 1]
            span = f"bytes {start}-{int(start) + max(len(part) - 1, 0)}/{len(page)}"
            self.answer(206, part, Content_Range=span)

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in ({"Content_Length": len(body)} | headers).items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serving(pages=()):
    """A server on loopback, with its `url`, its `pages`, and the requests that it has `heard`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.pages, server.heard = dict(pages), []
        server.url, server.handle_error = f"http://127.0.0.1:{server.server_port}", lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.005,)).start()
        try:
            yield server
        finally:
            server.shutdown()


def broken_off(data):
    """A page whose connection ends half way."""

    def page(request):
        request.answer(200, data[: len(data) // 2], Content_Length=len(data))
        request.close_connection = True

    return page


class Site:
    """A Loader of the `pages` under ROOT, with a clock that a test sets. It never connects."""

    ROOT = "http://localhost/tv/"

    def __init__(self, pages, now_s=0.0):
        self.pages, self.now_s, self.server_s, self.asked = pages, now_s, None, []

    def open(self, name="top"):
        url = self.ROOT + name
        return Presentation(url, self.load(Resource(url), 0), self, lambda: self.now_s)

    def load(self, resource, limit_bytes, give_up=None):
        self.asked.append(name := resource.url.removeprefix(self.ROOT))
        if (page := self.pages.get(name)) is None:
            return Download(b"", resource.url, fault=Fault.MISSING, problem="there is none")
        data = page.encode() if isinstance(page, str) else page
        return Download(data[resource.start : resource.end], resource.url, server_s=self.server_s)

    def close(self):
        pass


def names(segments):
    return [each.resource.url.removeprefix(Site.ROOT) for each in segments]
