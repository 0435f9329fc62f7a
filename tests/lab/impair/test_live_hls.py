"""A file as a live HLS channel, and the line that it comes through."""

import math
import subprocess

import httpx
import m3u8
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.sources.adaptive.model import Download
from rrvq_common.sources.adaptive.presentation import Presentation
from rrvq_lab.impair import live_dash, live_hls
from rrvq_lab.impair.live_hls import Line, LiveOrigin, parse_step, serving
from rrvq_lab.impair.packaging import ladder_for
from rrvq_lab.impair.playout import Outage
from support.ladders import SEGMENTS, T0, VirtualLine, ladder
from support.processes import RRVQ, TIMEOUT_S, error_line


@pytest.mark.parametrize(
    ("text", "step"),
    [("30:500", (30, 500)), ("1m:2.5M", (60, 2500)), ("0:300 kbit/s", (0, 300)), ("0", (0, 0))],
)
def test_a_line_is_written_in_several_ways(text, step):
    assert parse_step(text) == step


@pytest.mark.parametrize("text", ["", "fast", "30:", "30:-1", "-1:30", "30:5G"])
def test_a_wrong_line_is_refused(text):
    with pytest.raises(RrvqError, match="is not START:SPEED"):
        parse_step(text)


def test_a_line_keeps_each_speed_until_the_next_but_for_its_outages():
    line = Line(((10, 500), (20, 100)), (Outage(12, 1),))
    assert [line.kbps(at_s) for at_s in (0, 10, 12.5, 13, 99)] == [math.inf, 500, 0, 500, 100]


def test_the_usual_ladder_goes_down_from_the_files_own_height():
    assert [ladder_for(height) for height in (1080, 576, 96)] == [
        [1080, 720, 540],
        [576, 360, 234],
        [96],
    ]


@pytest.mark.parametrize("loop", [False, True])
def test_the_window_moves_with_the_time_and_each_lap_is_a_discontinuity(tmp_path, loop):
    low, _ = renditions = ladder(tmp_path / "site")
    origin = LiveOrigin(tmp_path / "site", renditions, loop=loop)
    first, later = (m3u8.loads(origin.answer(low.playlist, at).decode()) for at in (0, 11.5))
    assert (first.media_sequence, len(first.segments)) == (0, 3)
    assert later.media_sequence + len(later.segments) == (14 if loop else SEGMENTS)
    assert [each.discontinuity for each in later.segments] == [False] * 4 + [loop, False]
    assert origin.answer("../site/master.m3u8", 0) is None


def test_a_body_takes_as_long_as_its_bits_need(monkeypatch):
    slept_s = []
    monkeypatch.setattr(live_hls, "time", type("Clock", (), {"sleep": slept_s.append}))
    with serving("http://127.0.0.1:0", lambda _: bytes(100_000), lambda: 400) as url:
        assert len(httpx.get(url, trust_env=False, timeout=TIMEOUT_S).content) == 100_000
    assert sum(slept_s) == pytest.approx(2)


def test_the_command_serves_a_file_to_the_home_and_to_the_headend(stream):
    options = ("--clean-copy=http://127.0.0.1:0", "--line=0:9M", "--renditions=64p,32", "--loop")
    command = [RRVQ, "impair", stream("h264"), "http://127.0.0.1:0", "--segment=0.5", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            lines = [process.stdout.readline() for _ in range(4)]
            for url in (line.partition(": ")[0] for line in lines[2:]):
                master = m3u8.loads(httpx.get(url, trust_env=False, timeout=TIMEOUT_S).text)
                assert [each.stream_info.resolution[1] for each in master.playlists] == [32, 64]
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("http://127.0.0.1:0", "--loss=1"), "--loss does not apply to HLS"),
        (("udp://127.0.0.1:9", "--line=0:100"), "--line needs an http:// TARGET"),
    ],
)
def test_options_of_the_other_kind_of_target_are_refused(words, message):
    assert message in error_line("impair", "film.ts", *words)


def test_the_dash_channel_runs_on_from_lap_to_lap(tmp_path):
    renditions = ladder(tmp_path / "site", "fmp4")
    line = VirtualLine(LiveOrigin(tmp_path / "site", renditions, loop=True), Line())
    line.time_s = 100 * SEGMENTS + 2.5
    top = Download(live_dash.manifest(renditions, T0, line.now_s()), "http://origin/manifest.mpd")
    presentation = Presentation(top.url, top, line, line.now_s)
    listing = presentation.listing(presentation.renditions[0])
    segments = [listing.first()]
    while len(segments) < 20 and (following := listing.after(segments[-1])):
        segments.append(following)
    names = [each.resource.url.rpartition("-")[2] for each in segments]
    assert names[names.index(f"{SEGMENTS - 1}.m4s?lap=99") + 1] == "0.m4s?lap=100"
    assert presentation.fetch(segments[-1]).fault is None
