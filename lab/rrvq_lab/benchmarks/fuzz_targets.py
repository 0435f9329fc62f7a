"""What the fuzzer feeds to each parser. To add a parser, add a line to TARGETS."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from random import Random
from typing import Any

import av
import numpy as np

from rrvq_common.bitstream.hevc_quantiser import HevcQuantiser
from rrvq_common.bitstream.outline import outline
from rrvq_common.bitstream.presentation import PresentationReader
from rrvq_common.decode.datagram_decoder import DatagramDecoder
from rrvq_common.decode.payload_decoders import TransportDecoder
from rrvq_common.decode.stamping import with_timestamps
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import CodedPicture, Picture
from rrvq_common.results.metrics import encode_metrics
from rrvq_common.sources.adaptive.decoding import SegmentDecoder
from rrvq_common.sources.capture.flows import video_flows
from rrvq_common.sources.capture.reader import flow_datagrams
from rrvq_common.sources.srt.address import parse_address as parse_srt_address
from rrvq_common.sources.udp.sdp import decode, is_sdp, parse_sdp
from rrvq_common.storage.database import split_options
from rrvq_common.transport.datagrams import Datagrams, RtpVideo
from rrvq_common.transport.figures import per_second
from rrvq_common.transport.flow import Flow
from rrvq_common.transport.mpegts.demultiplexer import Demultiplexer
from rrvq_common.transport.rtp.depacketiser import Depacketiser
from rrvq_common.transport.rtp.headers import read_rtp
from rrvq_lab.benchmarks.fuzz_adaptive import feed_index, feed_segments
from rrvq_lab.benchmarks.fuzz_light import feed_skimmer, feed_synopses
from rrvq_lab.benchmarks.fuzz_lists import feed_channels, feed_homes
from rrvq_lab.benchmarks.mutation import mistreated, mutated
from rrvq_lab.encoding import SETTINGS, encoded
from rrvq_lab.footage import sample_clip
from rrvq_lab.impair.fec import FecEncoder, Matrix
from rrvq_lab.impair.packetising import as_datagrams, cut, rtp_packet, video_packets
from rrvq_receiver.tracking.tracker import Tracker

_SETTING_OF = {"h264": "sd", "hevc": "hevc", "mpeg2": "mpeg2"}
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_SDP = (
    b"v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 232.0.0.1/4\r\n"
    b"a=source-filter: incl IN IP4 * 127.0.0.1\r\nm=video 5004 RTP/AVP 96 97 33\r\n"
    b"a=rtpmap:96 H264/90000\r\na=fmtp:96 packetization-mode=1;sprop-parameter-sets=Z00A,aO48\r\n"
    b"a=rtpmap:97 H265/90000\r\na=fmtp:97 sprop-vps=QAEM;sprop-sps=QgEB;sprop-max-don-diff=0\r\n"
)


@dataclass(frozen=True)
class Target:
    """A parser to fuzz: `make` gives one, and `feed` gives it a case.

    Only RrvqError may be raised.
    """

    make: Callable[[], Any]
    feed: Callable[[Any, Random], None]


@cache
def _stream(codec: str) -> bytes:
    setting = replace(SETTINGS[_SETTING_OF[codec]], width=176, height=144, frames=30)
    return encoded(sample_clip(), replace(setting, bit_rate=300_000)).read_bytes()


@cache
def _datagrams(codec: str, carriage: str) -> list[bytes]:
    # Sequence numbers begin just below 2¹⁶, so that they wrap.
    if carriage == "video":
        return video_packets(_stream(codec), 400, first=65_500)
    parts = cut(_stream(codec), {"packets": 188, "loose": 1472}.get(carriage, 1316))
    if carriage == "rtp":
        return [rtp_packet(part, 65_520 + n, 900 * n) for n, part in enumerate(parts)]
    return parts


def _batches(codec: str, carriages: tuple[str, ...], rng: Random) -> Iterator[Datagrams]:
    payloads = mistreated(
        _datagrams(codec, rng.choice(carriages)), rng, keep_size=rng.random() < 0.5
    )
    pauses_s = rng.choices((0, 0.01, 0.3, 5, -3, 1e6), (20, 70, 3, 1, 0.3, 0.1), k=len(payloads))
    arrival_s, size = 1.9e9 + np.cumsum(pauses_s), rng.choice((2, 10, 1000))
    for at in range(0, len(payloads), size):
        part = slice(at, at + size)
        yield as_datagrams(payloads[part], arrival_s[part], overloaded=rng.random() < 0.05)


def _feed_packets(parser: Demultiplexer, rng: Random) -> None:
    packets = _datagrams(rng.choice(list(_SETTING_OF)), "packets")
    data = b"".join(mistreated(packets, rng, keep_size=rng.random() < 0.7))
    for part in cut(data, rng.choice((1000, 5000, 1 << 20))):
        parser.push(part)
    parser.flush()
    parser.diagnosis()


def _feed_tables(parser: Demultiplexer, rng: Random) -> None:
    """Feed mutated tables, with a right checksum so that they get past its check."""
    packets = _datagrams("h264", "packets")[:40]
    for index, packet in enumerate(packets):
        if packet[1:3] in (b"\x40\x00", b"\x50\x00") and rng.random() < 0.7:
            body = mutated(packet[8 : 4 + packet[7]], rng)[:170]
            section = packet[5:7] + bytes([len(body) + 4]) + body
            checksum = zlib.crc32(section.translate(_REVERSED_BITS)) ^ 0xFFFFFFFF
            section += checksum.to_bytes(4, "little").translate(_REVERSED_BITS)
            packets[index] = (packet[:5] + section).ljust(188, b"\xff")
    parser.push(b"".join(packets))
    parser.diagnosis()


def _feed_flow(carriages: tuple[str, ...], flow: Flow, rng: Random) -> None:
    for batch in _batches("h264", carriages, rng):
        flow.push(batch)
        flow.idle(batch.arrival_s[-1] + rng.choice((0, 0, 0, 1)))


def _feed_fec(flow: Flow, rng: Random) -> None:
    encoder = FecEncoder(Matrix(rng.choice((1, 2, 4)), rng.choice((1, 4, 5))))
    sent = [each for packet in _datagrams("h264", "rtp") for _, each in encoder.push(packet)]
    parities = mistreated(sent, rng, head=28, keep_size=rng.random() < 0.5)
    for batch in _batches("h264", ("rtp",), rng):
        count = rng.randint(0, len(batch.starts))
        fec = as_datagrams(parities[:count], batch.arrival_s[: len(parities[:count])])
        del parities[:count]
        kept = np.array([rng.random() > 0.1 for _ in batch.starts])
        rows = flow.push(replace(batch.take(kept), fec=fec)).rows
        assert (rows["size"] >= 0).all()
        flow.idle(batch.arrival_s[-1] + rng.choice((0, 0, 0, 1)))
    encode_metrics(per_second(flow.ledger.take(), 1))


def _feed_depacketiser(codec: str, parser: Depacketiser, rng: Random) -> None:
    for batch in _batches(codec, ("video",), rng):
        packets = read_rtp(batch)
        packets.rows["lost"] = rng.choices((0, 1, -1), (30, 2, 1), k=len(packets))
        for unit in parser.push(packets, packets.starts):
            assert all(0 <= at <= len(unit.data) for at, _ in unit.gaps)


def _feed_decoder(codec: str | None, decoder: DatagramDecoder, rng: Random) -> None:
    carriages = ("video",) if codec else ("bare", "rtp", "loose")
    for batch in _batches(codec or rng.choice(list(_SETTING_OF)), carriages, rng):
        now_s = batch.arrival_s[-1] + rng.choice((0, 0, 0, 1))
        for picture in (*decoder.push(batch), *decoder.idle(now_s)):
            encode_metrics(per_second(picture.transport, 1))
    encode_metrics(per_second(decoder.take_figures(), 1))
    decoder.diagnosis()


@cache
def _pictures(codec: str) -> list[Picture]:
    decoder = TransportDecoder(motion=True)
    return [*decoder.push(_stream(codec)), *decoder.flush()]


@cache
def _container_header(codec: str) -> bytes:
    file = io.BytesIO()
    with av.open(io.BytesIO(_stream(codec)), "r") as source, av.open(file, "w", "mp4") as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        packet = next(source.demux(video=0))
        packet.stream = stream
        target.mux(packet)
    with av.open(io.BytesIO(file.getvalue()), "r") as copy:
        return copy.streams.video[0].codec_context.extradata or b""


@dataclass
class _HeaderReaders:
    tracker: Tracker = field(default_factory=Tracker)
    quantiser: HevcQuantiser = field(default_factory=HevcQuantiser)
    frames: int = 0


def _mutated_pictures(codec: str, rng: Random) -> Iterator[tuple[Picture, CodedPicture]]:
    for picture in _pictures(codec)[: rng.choice((1, 4, 17))]:
        assert picture.coded
        units = bytes(picture.coded.data).split(b"\0\0\1")
        data = b"\0\0\1".join(mutated(u, rng, head=48) if rng.random() < 0.3 else u for u in units)
        positions = sorted(rng.randint(0, len(data)) for _ in range(rng.choice((0, 1, 3))))
        header = mutated(_container_header(codec), rng) if rng.random() < 0.2 else None
        gaps = None if header else tuple((at, rng.choice((1, 184, 1 << 20))) for at in positions)
        yield picture, replace(picture.coded, data=data, gaps=gaps, extradata=header)


def _feed_outline(_: None, rng: Random) -> None:
    for _picture, coded in _mutated_pictures(rng.choice(list(_SETTING_OF)), rng):
        found = outline(coded)
        assert found and 0 <= found.size <= len(coded.data)


def _feed_presentation(codec: str, reader: PresentationReader, rng: Random) -> None:
    events = []
    for picture, coded in _mutated_pictures(codec, rng):
        shown = reader.read(coded)
        pts = rng.choice((None, None, None, picture.pts, rng.randrange(1 << 33)))
        events.append(replace(picture, turn=shown.turn, pts=pts, duration=1500 * shown.fields))
    assert len(list(with_timestamps(events, live=True))) == len(events)


def _feed_headers(codec: str, readers: _HeaderReaders, rng: Random) -> None:
    for picture, coded in _mutated_pictures(codec, rng):
        if codec == "hevc":
            readers.quantiser.read(coded)
        readers.frames += 1
        readers.tracker.push(readers.frames, replace(picture, coded=coded), intact=False)


def _feed_skimmer(codec: str, decoder: TransportDecoder, rng: Random) -> None:
    feed_skimmer(_datagrams(codec, "bare"), _pictures(codec), decoder, rng)


def _feed_capture(_: None, rng: Random) -> None:
    records, is_new = [], rng.random() < 0.5
    if is_new:
        records += [struct.pack("<4sIIHHqI", b"\n\r\r\n", 28, 0x1A2B3C4D, 1, 0, -1, 28)]
        records += [struct.pack("<IIHHIHHII", 1, 28, 1, 0, 0, 9, 1, 6, 28)]
    else:
        records += [struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)]
    payloads, encoder = (
        _datagrams("h264", rng.choice(("bare", "rtp", "video"))),
        FecEncoder(Matrix(4, 4)),
    )
    sent = [each for packet in payloads[:24] for each in ((0, packet), *encoder.push(packet))]
    for n, (ports_up, payload) in enumerate(sent):
        udp = struct.pack(">4H", 5000, 5004 + ports_up, 8 + len(payload), n % 2) + payload
        ip = struct.pack(">BxH5xB2x", 0x45, 20 + len(udp), 17) + b"\x7f\0\0\1" * 2 + udp
        frame = (bytes(12) + b"\x81\0\0\7\x08\0" + ip + bytes(3))[: (len(ip) + 21) // 4 * 4]
        size, total = len(frame), len(frame) + 32
        if is_new:
            records += [struct.pack(f"<7I{size}sI", 6, total, 0, 0, n, size, size, frame, total)]
        else:
            records += [struct.pack("<4I", 0, n, size, size) + frame]
    file = io.BytesIO(b"".join(mistreated(records, rng, head=90, keep_size=rng.random() < 0.8)))
    with suppress(RrvqError):
        for flow in video_flows(file, "the capture"):
            list(flow_datagrams(file, flow))


def _feed_sdp(_: None, rng: Random) -> None:
    data = mutated(b"".join(mistreated(_SDP.splitlines(keepends=True), rng)), rng)
    is_sdp(data)
    parse_sdp(decode(data))


def _feed_srt_url(_: None, rng: Random) -> None:
    url = b"srt://[::1]:9000?mode=listener&latency=200000&passphrase=0123%26456789&streamid=#!::r=a"
    parse_srt_address(mutated(url, rng).decode(errors="surrogateescape"))


def _feed_playlist(_: None, rng: Random, *, dash: bool = False) -> None:
    feed_index(_stream("h264"), rng, dash=dash)


def _feed_segments(decoder: SegmentDecoder, rng: Random) -> None:
    feed_segments(_stream(rng.choice(("h264", "hevc"))), decoder, rng)


def _feed_database_options(_: None, rng: Random) -> None:
    split_options(mutated(rb"-c search_path=a,\ b --lock-timeout=5s x=y", rng).decode("latin-1"))


TARGETS = {
    "packets": Target(Demultiplexer, _feed_packets),
    "tables": Target(Demultiplexer, _feed_tables),
    "rtp": Target(Flow, partial(_feed_flow, ("rtp",))),
    "fec": Target(Flow, _feed_fec),
    "udp": Target(Flow, partial(_feed_flow, ("bare", "bare", "loose"))),
    "rtp-h264": Target(partial(Depacketiser, "h264"), partial(_feed_depacketiser, "h264")),
    "rtp-hevc": Target(partial(Depacketiser, "hevc"), partial(_feed_depacketiser, "hevc")),
    "decode-ts": Target(DatagramDecoder, partial(_feed_decoder, None)),
    "decode-rtp": Target(
        partial(DatagramDecoder, rtp_video=RtpVideo("h264", 96)), partial(_feed_decoder, "h264")
    ),
    "headers-h264": Target(_HeaderReaders, partial(_feed_headers, "h264")),
    "headers-hevc": Target(_HeaderReaders, partial(_feed_headers, "hevc")),
    "headers-mpeg2": Target(_HeaderReaders, partial(_feed_headers, "mpeg2")),
    "outline": Target(lambda: None, _feed_outline),
    "timing-h264": Target(PresentationReader, partial(_feed_presentation, "h264")),
    "timing-hevc": Target(PresentationReader, partial(_feed_presentation, "hevc")),
    "timing-mpeg2": Target(PresentationReader, partial(_feed_presentation, "mpeg2")),
    "light-h264": Target(TransportDecoder, partial(_feed_skimmer, "h264")),
    "light-hevc": Target(TransportDecoder, partial(_feed_skimmer, "hevc")),
    "light-mpeg2": Target(TransportDecoder, partial(_feed_skimmer, "mpeg2")),
    "synopses": Target(lambda: None, feed_synopses),
    "capture": Target(lambda: None, _feed_capture),
    "sdp": Target(lambda: None, _feed_sdp),
    "srt-url": Target(lambda: None, _feed_srt_url),
    "playlist": Target(lambda: None, _feed_playlist),
    "manifest": Target(lambda: None, partial(_feed_playlist, dash=True)),
    "segments": Target(SegmentDecoder, _feed_segments),
    "channel-list": Target(lambda: None, feed_channels),
    "homes": Target(lambda: None, feed_homes),
    "database-options": Target(lambda: None, _feed_database_options),
}
