"""Playlists and manifests as plain sources, and what is blamed on whom."""

import json
from itertools import groupby

import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import SignalLoss
from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources import live, url
from rrvq_common.sources.opening import open_video
from rrvq_lab.comparison import CHANNEL, run_both_ends
from rrvq_receiver.outputs import OutputPaths
from support.guarded import eventually
from support.listening import digests, events_until
from support.origins import FMP4, H264, HEVC, HLS, broken_off, packaged, playlist, serving
from support.structures import pictures_of, unit_rows, without

TS, MP4 = f"{H264} {HLS} s.m3u8", f"{H264} {FMP4} s.m3u8"
DASH = f"{H264} -seg_duration 0.4"


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with serving() as server:
        yield server


def read(source):
    with open_video(str(source)) as video:
        assert not video.live
        return digests(video)


def sent():
    return digests(pictures_of(packaged(f"{H264} a.ts")["a.ts"]))


def write(folder, files):
    folder.mkdir(exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        f"{H264} {HLS} -hls_segment_filename piece%d -f hls top",
        f"{H264} {FMP4} -hls_flags single_file -hls_segment_filename all -f hls top",
        f"{DASH} -f dash top",
        f"{DASH} -media_seg_name $Time$ -f dash top",
        f"{DASH} -use_timeline 0 -f dash top",
        f"{DASH} -use_template 0 -use_timeline 0 -f dash top",
        f"{DASH} -single_file 1 -global_sidx 1 -f dash top",
    ],
    ids=["bare names", "ranges", "timeline", "time", "number", "list", "one file"],
)
def test_ffmpegs_packages_read_as_the_plain_stream(server, tmp_path, caplog, options):
    server.pages = packaged(options)
    assert read(f"{server.url}/top") == read(write(tmp_path, server.pages) / "top") == sent()
    assert not caplog.text


def test_webm_segments_are_read(server):
    options = "-c:v libvpx-vp9 -deadline realtime -g 10 -seg_duration 0.4 -dash_segment_type webm"
    server.pages = packaged(f"{options} a.mpd")
    assert len(set(read(f"{server.url}/a.mpd"))) == 40


def test_a_playlist_on_disk_may_name_odd_files_and_the_web(server, tmp_path):
    files = server.pages = packaged(TS)
    links = "50%25 #1.ts", tmp_path / "b.ts", (tmp_path / "c d.ts").as_uri(), f"{server.url}/s3.ts"
    write(tmp_path, {links[0]: files["s0.ts"], "b.ts": files["s1.ts"], "c d.ts": files["s2.ts"]})
    (tmp_path / "top").write_bytes(playlist(*map(str, links), ended=False))
    assert read(tmp_path / "top") == sent()


def test_a_playlist_from_the_web_names_no_file_even_below_one_on_disk(server, tmp_path):
    master = f"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n{server.url}/b\n".encode()
    write(tmp_path, packaged(TS) | {"top": master})
    server.pages["b"] = playlist((tmp_path / "s0.ts").as_uri())
    with pytest.raises(RrvqError, match=r"^cannot open .*top: it names a local file.*may not$"):
        read(tmp_path / "top")


def test_the_cause_of_no_picture_is_the_segments_fault(server):
    tag = '#EXT-X-KEY:METHOD=AES-128,URI="key"'
    server.pages = {"top": playlist(tag, "a"), "a": bytes(1600), "key": bytes(16)}
    with pytest.raises(RrvqError, match=r"no picture: segment 0: .*does not decrypt"):
        read(f"{server.url}/top")


def statuses(reference, received, folder):
    scheme, frames = Scheme.for_channel(CHANNEL, "default", None, None), folder / "frames.jsonl"
    run_both_ends(reference, received, scheme, OutputPaths(frames=frames))
    return [json.loads(line)["status"] for line in frames.read_text().splitlines()]


def without_a_packet(data):
    return without(data, unit_rows(data, 0)[-2:-1])


@pytest.mark.parametrize(
    ("options", "name", "spoil", "fault"),
    [
        (f"{HEVC}:open-gop=0 {HLS} s.m3u8", "s1.ts", without_a_packet, "damaged"),
        (TS, "s1.ts", lambda _: 404, "missing"),
        (MP4, "s1.m4s", broken_off, "missing"),
        (MP4, "s3.m4s", lambda _: 404, "missing"),
    ],
    ids=["damaged", "missing", "short", "last"],
)
def test_a_homes_bad_segment_is_blamed_and_a_headends_is_not(
    server, tmp_path, options, name, spoil, fault
):
    files = packaged(options)
    server.pages = files | {name: spoil(files[name])}
    good, bad = f"{write(tmp_path / 'good', files)}/s.m3u8", f"{server.url}/s.m3u8"
    at_home, at_headend = statuses(good, bad, tmp_path), statuses(bad, good, tmp_path)
    first = 10 * int(name[1])
    for found in (at_home, at_headend):
        assert found[:first] + found[first + 10 :] == ["intact"] * 30
    assert fault in at_home and "unmeasured" not in at_home and len(at_home) == 40
    assert "unmeasured" in at_headend and set(at_headend) == {"intact", "unmeasured"}


def test_a_late_live_segment_is_an_outage_and_the_end_is_not_played_again(server, monkeypatch):
    def is_silent(events):
        return digests(events) and isinstance(events[-1], SignalLoss)

    monkeypatch.setattr(live, "SILENT_AFTER_S", 0.2)
    monkeypatch.setattr(url, "RETRY_S", 0.05)
    server.pages = packaged(TS) | {"top": playlist("s0.ts", ended=False)}
    with open_video(f"{server.url}/top") as video:
        events = events_until(video, is_silent)
        server.pages["top"] = playlist("s0.ts", "s1.ts")
        events += events_until(video, lambda later: len(digests(events + later)) >= 20)
        asked = len(server.heard)
        eventually(lambda: len(server.heard) > asked + 3)
    assert digests(events) == sent()[:20]
    assert [key for key, _ in groupby(path for path, *_ in server.heard if ".ts" in path)] == [
        "/s0.ts",
        "/s1.ts",
    ]
