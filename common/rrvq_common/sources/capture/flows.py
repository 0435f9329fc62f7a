"""Lists the flows of video in a capture."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import BinaryIO

from rrvq_common.errors import RrvqError
from rrvq_common.sources.capture.dissection import (
    LINKS,
    UDP,
    CapturedPayloads,
    Deinterleaver,
    Route,
    dissect,
    is_interleaved,
)
from rrvq_common.sources.capture.recognition import Content, recognise
from rrvq_common.sources.capture.records import read_records
from rrvq_common.sources.udp.sdp import Media, parse_sdp
from rrvq_common.transport.datagrams import RtpVideo

_SAMPLES = 48
_SAMPLE_BYTES = 1500
_MOST_ROUTES = 2000
_MOST_CONNECTIONS = 64
_MOST_MEDIA = 256
_SDP_BYTES = 8192
# MPEG gives video the stream ids 0xE0 to 0xEF.
_VIDEO_PES = re.compile(rb"\x00\x00\x01[\xe0-\xef]")
_NAMES = {"mpegts": "MPEG-TS", "h264": "H.264", "hevc": "HEVC"}


@dataclass(eq=False)
class CapturedFlow:
    """One route of a capture, with what its datagrams have shown that it carries."""

    route: Route
    start_s: float
    datagrams: int = 0
    partial_datagrams: int = 0
    content: Content | None = None
    has_video_pes: bool = False
    rtp_video: RtpVideo | None = None
    fault: str | None = None
    fec_routes: tuple[Route, ...] = ()
    samples: list[bytes] = field(default_factory=list)

    @property
    def codec(self) -> str | None:
        known = self.rtp_video or self.content
        return known.codec if known else None

    def __str__(self) -> str:
        return f"{_NAMES[self.codec or '']} from {self.route}, {self.datagrams} datagrams"

    def add(self, payloads: CapturedPayloads) -> None:
        self.datagrams += len(payloads.starts)
        self.partial_datagrams += int((~payloads.whole).sum())
        if self.codec and (self.codec != "mpegts" or self.has_video_pes):
            return
        data, spans = payloads.data, zip(payloads.starts, payloads.ends, strict=True)
        spans_read = [(int(start), int(end)) for start, end in spans]
        self.has_video_pes |= any(_VIDEO_PES.search(data, *span) for span in spans_read)
        if not self.codec:
            wanted = spans_read[: _SAMPLES - len(self.samples)]
            self.samples += [_sample(data[start:end]) for start, end in wanted]
            if len(self.samples) == _SAMPLES:
                self.settle()

    def settle(self) -> None:
        """Decide what the flow carries from the samples so far, and forget them."""
        if self.samples and not self.codec:
            self.content = recognise(self.samples) or self.content
        self.samples = []


def _sample(datagram: bytes) -> bytes:
    """A datagram's beginning. It keeps the last byte, which counts RTP's padding."""
    return datagram[: min(_SAMPLE_BYTES, len(datagram) - 1)] + datagram[-1:]


class CapturedTraffic:
    """A capture's datagrams by route, those inside RTSP included.

    Reading them also collects the capture's link types and SDP descriptions.
    """

    def __init__(self, file: BinaryIO) -> None:
        self.links: set[int] = set()
        self.media: list[Media] = []
        self._file = file

    def __iter__(self) -> Iterator[tuple[Route, CapturedPayloads]]:
        connections: dict[Route, Deinterleaver] = {}
        self._file.seek(0)
        for records in read_records(self._file):
            self.links.update(records.links.tolist())
            for found in re.finditer(b"m=video ", records.data):
                if len(self.media) < _MOST_MEDIA:
                    end = records.ends[int(records.starts.searchsorted(found.start(), "right")) - 1]
                    text = records.data[found.start() : min(end, found.start() + _SDP_BYTES)]
                    self.media += next(iter(parse_sdp(text.decode(errors="replace"))), [])
            for route, payloads in dissect(records):
                if route.protocol == UDP:
                    yield route, payloads
                    continue
                room = len(connections) < _MOST_CONNECTIONS
                if route not in connections and room and is_interleaved(payloads):
                    connections[route] = Deinterleaver()
                if route in connections:
                    yield from _channels(route, connections[route].push(payloads))
        for route, connection in connections.items():
            yield from _channels(route, connection.flush())


def _channels(
    route: Route, packets: Iterator[tuple[int, CapturedPayloads]]
) -> Iterator[tuple[Route, CapturedPayloads]]:
    return ((replace(route, rtsp_channel=channel), payloads) for channel, payloads in packets)


def video_flows(file: BinaryIO, name: str) -> list[CapturedFlow]:
    """The flows that carry video, in the order of their first datagrams.

    Raises RrvqError with the cause if there is none.
    """
    traffic = CapturedTraffic(file)
    flows: dict[Route, CapturedFlow] = {}
    for route, payloads in traffic:
        if route not in flows:
            if len(flows) >= _MOST_ROUTES:
                # Name lookups and the like must not crowd video out.
                ranked = sorted(flows.values(), key=lambda f: (not f.codec, -f.datagrams))
                flows = {flow.route: flow for flow in ranked[: _MOST_ROUTES // 2]}
            flows[route] = CapturedFlow(route, float(payloads.time_s[0]))
        flows[route].add(payloads)
    for flow in flows.values():
        flow.settle()
        _describe(flow, traffic.media)
    found = sorted((flow for flow in flows.values() if flow.codec), key=lambda flow: flow.start_s)
    if not found:
        raise RrvqError(f"{name} {_why_none(list(flows.values()), traffic.links)}")
    for flow in found:
        flow.fec_routes = tuple(each.route for each in flows.values() if _protects(each, flow))
    # Radio comes in MPEG-TS too.
    return [flow for flow in found if flow.codec != "mpegts" or flow.has_video_pes] or found


def _protects(other: CapturedFlow, flow: CapturedFlow) -> bool:
    """Whether `other` is this flow's FEC. Its sender may use a port of its own for that."""
    if not (other.content and other.content.fec):
        return False
    port = other.route.port - other.content.fec
    return replace(other.route, port=port, sender_port=flow.route.sender_port) == flow.route


def _describe(flow: CapturedFlow, media: list[Media]) -> None:
    content = flow.content
    if content is None or content.fec or content.codec == "mpegts":
        return
    ports = (flow.route.port, flow.route.sender_port)
    fitting = [each for each in media if each.payload_type == content.payload_type]
    if content.codec:
        # RTSP agrees on ports outside the description.
        flow.rtp_video = RtpVideo(content.codec, content.payload_type)
        fitting = [m for m in fitting if m.rtp_video and m.rtp_video.codec == content.codec]
    else:
        fitting = [each for each in fitting if each.port in ports]
    if fitting:
        best = min(fitting, key=lambda each: each.port not in ports)
        flow.rtp_video, flow.fault = best.rtp_video, best.fault


def _why_none(flows: list[CapturedFlow], links: set[int]) -> str:
    if not links:
        return "is a capture without packets"
    if not links & LINKS.keys():
        return f"has link type {min(links)}; rrvq reads Ethernet, Linux cooked, raw IP and loopback"
    for flow in flows:
        if flow.fault:
            return f"has no video that can be read: {flow.fault}"
    if 2 * sum(flow.partial_datagrams for flow in flows) > sum(flow.datagrams for flow in flows):
        return "holds only the start of each packet: capture with tcpdump -s 0"
    if any(flow.content for flow in flows):
        return (
            "has RTP, but no H.264, HEVC or MPEG-TS in it: it is encrypted, audio or another codec"
        )
    return "has no video over UDP, RTP or RTSP"
