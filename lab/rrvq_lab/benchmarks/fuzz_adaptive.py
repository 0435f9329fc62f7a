"""The fuzzer's cases for HLS playlists, DASH manifests, and their segments."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from functools import cache
from random import Random
from urllib.parse import urlsplit

import av

from rrvq_common.sources.adaptive.boxes import boxes
from rrvq_common.sources.adaptive.decoding import SegmentDecoder
from rrvq_common.sources.adaptive.model import Download, Fault, Fetched, GiveUp, Resource, Segment
from rrvq_common.sources.adaptive.presentation import Presentation
from rrvq_lab.benchmarks.mutation import mutated

_URL = "https://localhost/top?token=a"
_MASTER = b"""#EXTM3U
#EXT-X-DEFINE:QUERYPARAM="token"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="a",URI="sound"
#EXT-X-STREAM-INF:BANDWIDTH=900,RESOLUTION=64x36,CODECS="avc1.1,mp4a.2",FRAME-RATE=25.0
media?{$token}
#EXT-X-STREAM-INF:BANDWIDTH=400,RESOLUTION=32x18
//[::1]:80/media
#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9,URI="fast"
"""
_MEDIA = b"""#EXTM3U
#EXT-X-TARGETDURATION:2
#EXT-X-MEDIA-SEQUENCE:7
#EXT-X-DISCONTINUITY-SEQUENCE:1
#EXT-X-SERVER-CONTROL:HOLD-BACK=6.0
#EXT-X-MAP:URI="file",BYTERANGE="700@0"
#EXT-X-PROGRAM-DATE-TIME:2030-01-01T00:00:00.5Z
#EXTINF:2.0,
#EXT-X-BYTERANGE:900@700
file
#EXT-X-DISCONTINUITY
#EXT-X-KEY:METHOD=AES-128,URI="../key",IV=0x01
#EXTINF:1.5,title
file?a
#EXT-X-GAP
#EXTINF:2,
none
"""
_MANIFEST = b"""<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="dynamic" minimumUpdatePeriod="PT2S"
 availabilityStartTime="2030-01-01T00:00:00Z" timeShiftBufferDepth="PT1M"
 mediaPresentationDuration="PT40S">
<BaseURL>a/</BaseURL><Period start="PT0S" duration="PT8S"><AdaptationSet mimeType="video/mp4">
<SegmentTemplate timescale="10" media="$Time$-$Bandwidth%03d$" initialization="$RepresentationID$">
<SegmentTimeline><S t="0" d="20" r="1"/><S d="10" r="-1"/></SegmentTimeline></SegmentTemplate>
<Representation id="1" bandwidth="900" width="64" height="36" frameRate="25/1"/>
</AdaptationSet></Period>
<Period duration="PT4S"><AdaptationSet contentType="video"><Representation id="1">
<SegmentList duration="2" startNumber="1"><Initialization sourceURL="/file" range="0-699"/>
<SegmentURL media="/file" mediaRange="700-900"/></SegmentList>
</Representation></AdaptationSet></Period>
<Period duration="PT2S"><AdaptationSet contentType="video"><Representation id="1">
<BaseURL>/file</BaseURL>
<SegmentBase timescale="1" presentationTimeOffset="0"/></Representation></AdaptationSet></Period>
<Period><AdaptationSet contentType="video"><Representation id="1" codecs="hvc1">
<SegmentTemplate duration="2" endNumber="9" media="$Number$"/></Representation>
</AdaptationSet></Period>
</MPD>"""
_BEGAN_S = 1_893_456_000
_ODD_NUMBERS = (
    b"0",
    b"-1",
    b"",
    b"1",
    b"9" * 11,
    b"9" * 20,
    b"9" * 400,
    b"1e308",
    b"nan",
    b"0.0001",
)


class _Site:
    """A Loader that serves pages by their names, and spoils some."""

    def __init__(self, pages: Mapping[str, bytes], rng: Random) -> None:
        self._pages, self._rng = pages, rng

    def load(self, resource: Resource, limit_bytes: int, give_up: GiveUp | None = None) -> Download:
        data = self._pages.get(urlsplit(resource.url).path.rpartition("/")[2])
        if data is None:
            return Download(b"", resource.url, fault=Fault.MISSING, problem="there is none")
        if self._rng.random() < 0.5:
            data = _spoilt(data, self._rng)
        return Download(data[resource.start : resource.end], resource.url)

    def close(self) -> None:
        pass


def _spoilt(data: bytes, rng: Random) -> bytes:
    """Changed bytes mostly break a text's syntax, so half the time its numbers are changed."""
    if rng.random() < 0.5 or not data.isascii():
        return mutated(data, rng)
    return re.sub(
        rb"\d+", lambda found: rng.choice(_ODD_NUMBERS) if rng.random() < 0.04 else found[0], data
    )


@cache
def _as_mp4(stream: bytes) -> bytes:
    file = io.BytesIO()
    flags = "frag_keyframe+delay_moov+default_base_moof+dash+skip_trailer+negative_cts_offsets"
    options = {"movflags": flags, "frag_duration": "400000"}
    with av.open(io.BytesIO(stream), "r") as source, av.open(file, "w", "mp4", options) as target:
        track = target.add_stream_from_template(source.streams.video[0])
        for packet in source.demux(video=0):
            if packet.size:
                packet.stream = track
                target.mux(packet)
    return file.getvalue()


def feed_index(stream: bytes, rng: Random, *, dash: bool) -> None:
    """Open a presentation, and list and fetch from it while its time runs."""
    top = _MANIFEST.replace(b"dynamic", rng.choice((b"static", b"dynamic"))) if dash else _MASTER
    site = _Site({"top": top, "media": _MEDIA, "key": bytes(16), "file": _as_mp4(stream)}, rng)
    now_s = float(_BEGAN_S)
    presentation = Presentation(_URL, site.load(Resource(_URL), 0), site, lambda: now_s)
    for _ in range(3):
        now_s += rng.choice((1, 10, 1e7))
        listing = presentation.listing(rng.choice(presentation.renditions))
        if segment := listing.first():
            presentation.fetch(listing.after(segment) or segment)


def feed_segments(stream: bytes, decoder: SegmentDecoder, rng: Random) -> None:
    """Decode spoilt segments of TS or MP4, with switches, splices, holes and pauses."""
    head, data, cuts = b"", stream, list(range(0, len(stream), 188 * 70))
    if rng.random() < 0.5:
        data = _as_mp4(stream)
        cuts = [box.start for box in boxes(data) if box.kind == b"moof"]
        head = mutated(data[: cuts[0]], rng) if rng.random() < 0.2 else data[: cuts[0]]
    for number, (start, end) in enumerate(zip(cuts, [*cuts[1:], None], strict=True)):
        name, epoch = rng.choice("aaaab"), rng.choice((0, 0, 0, 1))
        segment = Segment(name, number, 0.4 * number, 0.4, Resource(_URL), epoch=epoch)
        part = mutated(data[start:end], rng) if rng.random() < 0.5 else data[start:end]
        fault = rng.choice((None, None, None, Fault.SHORT))
        if rng.random() < 0.9:
            list(decoder.push(Fetched(segment, part, head, fault=fault)))
        if rng.random() < 0.1:
            list(decoder.pause())
    list(decoder.flush())
    decoder.take_figures()
    decoder.diagnosis()
