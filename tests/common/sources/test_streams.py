"""Pipes and URLs."""

import base64
import json
import os
import subprocess
import threading
import time
from http.client import parse_headers
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import StreamRequestHandler, TCPServer

import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import SignalLoss
from rrvq_common.sources import live, pipe, streamed, url
from rrvq_common.sources.opening import open_video
from support.clocks import StillClock
from support.listening import MOST, assert_shows, digests, events_until, rtp_by_ffmpeg
from support.processes import RRVQ, TIMEOUT_S
from support.structures import FRAMES, coded, pictures_of

PLAYLIST = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:0\n#EXTINF:1,\none.ts\n"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(url, "RETRY_S", 0.05)
    monkeypatch.setattr(live, "SILENT_AFTER_S", 0.2)
    monkeypatch.setattr(live, "_EXPLAIN_AFTER_S", 0)


class Handler(BaseHTTPRequestHandler):
    """Under /live, a page has no length and is served once."""

    def do_GET(self):
        pages, is_live = self.server.pages, self.path.startswith("/live")
        body = pages.pop(self.path, None) if is_live else pages.get(self.path)
        password = "Basic " + base64.b64encode(b"me:secret").decode()
        locked = "locked" in self.path and self.headers["Authorization"] != password
        self.send_response(401 if locked else 200 if body else 404)
        if locked:
            self.send_header("WWW-Authenticate", 'Basic realm="tv"')
        elif body and not is_live:
            self.send_header("Content-Length", str(len(body) * (2 if "cut" in self.path else 1)))
        self.end_headers()
        self.wfile.write(body if body and not locked else b"")

    def log_message(self, *_):
        pass


@pytest.fixture
def web(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.pages, server.host = {"/one.ts": coded("sliced")}, f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    return tmp_path / "fifo"


def write_later(path, data):
    threading.Thread(target=path.write_bytes, args=(data,), daemon=True).start()


def assert_is_the_whole_file(source):
    with open_video(str(source)) as video:
        pictures = list(video)
        assert not video.live and digests(pictures) == digests(pictures_of(coded("sliced")))
    return pictures


def until_silence(video):
    return events_until(video, lambda events: isinstance(events[-1], SignalLoss))


@pytest.mark.parametrize("container", ["mpegts", "matroska", "mp4"])
def test_a_pipe_is_a_file(fifo, container):
    write_later(fifo, coded("sliced", container))
    assert_is_the_whole_file(fifo)


def test_a_stalled_pipe_can_be_stopped(fifo, monkeypatch):
    data, taken, read, stalled = coded("sliced"), bytearray(), pipe._Pipe._read, threading.Event()

    def watched(self, size):
        if taken == data:
            stalled.set()
        taken.extend(chunk := read(self, size))
        return chunk

    monkeypatch.setattr(pipe._Pipe, "_read", watched)
    with open(fifo, "r+b", buffering=0) as writer:
        threading.Thread(target=writer.write, args=(data,)).start()
        with open_video(str(fifo)) as video:
            first = next(video)
            threading.Thread(target=lambda: (stalled.wait(TIMEOUT_S), video.stop())).start()
            assert len([first, *video]) <= FRAMES and stalled.is_set()


def test_a_live_pipe_outlasts_its_writers(fifo, monkeypatch):
    closed_s, close = [], pipe._Pipe.close
    monkeypatch.setattr(
        pipe._Pipe, "close", lambda self: close(self) or closed_s.append(time.time())
    )

    def silent_since_the_writer_left(events):
        return closed_s and isinstance(events[-1], SignalLoss) and events[-1].until_s > closed_s[0]

    with open_video(f"{fifo}#live") as video:
        assert video.live and not digests(until_silence(video))
        for structure in ("sliced", "mpeg2"):
            closed_s.clear()
            write_later(fifo, coded(structure, "matroska"))
            assert_shows(video, coded(structure))
            events_until(video, silent_since_the_writer_left)


def test_a_receiver_reads_standard_input_for_a_duration(tmp_path):
    command = [RRVQ, "receiver", "-", "--duration=0.4", "--frames=frames.jsonl"]
    subprocess.run(command, input=coded("sliced"), cwd=tmp_path, check=True, timeout=TIMEOUT_S)
    lines = (tmp_path / "frames.jsonl").read_text().splitlines()
    assert [json.loads(line)["frame"] for line in lines] == list(range(10))


def test_what_has_an_end_over_http_is_a_file(web, caplog):
    web.pages["/locked.ts"] = web.pages["/cut.ts"] = coded("sliced")
    web.pages["/one.mkv"] = coded("sliced", "matroska")
    web.pages["/ended.m3u8"] = f"{PLAYLIST}#EXT-X-ENDLIST\n".encode()
    by_our_demultiplexer = assert_is_the_whole_file(f"http://me:secret@{web.host}/locked.ts")
    assert by_our_demultiplexer[0].coded.gaps == ()
    for name in ("one.mkv", "ended.m3u8"):
        assert_is_the_whole_file(f"http://{web.host}/{name}")
    assert not caplog.text
    with open_video(f"http://{web.host}/cut.ts") as video:
        assert len(list(video)) >= MOST and "only in part" in caplog.text


def test_a_live_url_is_called_again_and_is_silent_meanwhile(web, caplog):
    web.pages["/live"] = coded("sliced")
    with open_video(f"http://me:secret@{web.host}/live") as video:
        assert video.live
        assert_shows(video, coded("sliced"))
        events_until(video, lambda _: "404" in caplog.text)
        web.pages["/live"] = coded("mpeg2")
        wanted = digests(pictures_of(coded("mpeg2")))[:MOST]
        events_until(video, lambda events: digests(events)[-MOST:] == wanted)
    assert "secret" not in caplog.text


def test_a_live_playlist_is_played_at_its_own_pace(web, monkeypatch):
    StillClock(monkeypatch, streamed)
    web.pages["/open.m3u8"] = PLAYLIST.encode()
    with open_video(f"http://{web.host}/open.m3u8") as video:
        assert video.live
        arrivals_s = [picture.arrival_s for picture in assert_shows(video, coded("sliced"))]
    assert np.median(np.diff(arrivals_s)) == pytest.approx(0.04, abs=1e-3)


class Camera(StreamRequestHandler):
    """Just enough of RTSP to play once over the connection itself."""

    def handle(self):
        sdp = "v=0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:video\r\n"
        while request := self.rfile.readline():
            answer = f"RTSP/1.0 200 OK\r\nCSeq: {parse_headers(self.rfile)['CSeq']}\r\n"
            answer += "Session: 1\r\nTransport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n"
            body = sdp if request.startswith(b"DESCRIBE") else ""
            self.wfile.write(f"{answer}Content-Length: {len(body)}\r\n\r\n{body}".encode())
            if request.startswith(b"PLAY"):
                for datagram in self.server.datagrams:
                    self.wfile.write(b"$\0" + len(datagram).to_bytes(2) + datagram)
                return


def test_rtsp_is_live(tmp_path):
    (tmp_path / "sent.ts").write_bytes(coded("sliced"))
    with TCPServer(("127.0.0.1", 0), Camera) as server:
        server.datagrams = rtp_by_ffmpeg(tmp_path / "sent.ts")
        with open_video(f"rtsp://127.0.0.1:{server.server_address[1]}/one") as video:
            assert video.live and not digests(until_silence(video))
            threading.Thread(target=server.handle_request, daemon=True).start()
            assert_shows(video, coded("sliced"))


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("http://me:wrong-secret@{}/locked.ts", "401"),
        ("http://{}/none.ts?token=secret", "404"),
        ("http://{}/page.html", "not a video"),
        ("nonesuch://me:secret@{}", "has no nonesuch://"),
    ],
)
def test_an_unusable_url_names_its_cause_and_no_secret(web, source, cause):
    web.pages["/page.html"] = b"<p>Dear reader</p>"
    with pytest.raises(RrvqError, match=cause) as raised:
        open_video(source.format(web.host))
    assert "secret" not in str(raised.value)
