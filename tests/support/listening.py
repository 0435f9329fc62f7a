"""Follows a live source, and makes datagrams for it."""

import socket
import struct
import time

import av

from rrvq_common.media.picture import Picture
from rrvq_common.reference.digest import digest
from support.processes import TIMEOUT_S
from support.structures import FRAMES, pictures_of

# A live decoder holds a stream's last pictures until more follows.
MOST = FRAMES - 6


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def events_until(video, done):
    """The events up to the one with which `done(events)` holds."""
    events, deadline = [], time.monotonic() + TIMEOUT_S
    for event in video.events():
        events.append(event)
        if done(events):
            return events
        assert time.monotonic() < deadline, events
    raise AssertionError(f"the source ended after {events}")


def digests(events):
    return [digest(event.planes) for event in events if isinstance(event, Picture)]


def assert_shows(video, data):
    events = events_until(video, lambda events: len(digests(events)) == MOST)
    assert digests(events) == digests(pictures_of(data))[:MOST]
    return [event for event in events if isinstance(event, Picture)]


def bare(data, size=1316):
    return [data[at : at + size] for at in range(0, len(data), size)]


def rtp(payloads, payload_type=33, stamps=None):
    stamps = stamps or [900 * n for n in range(len(payloads))]
    return [
        struct.pack(">BBHII", 0x80, payload_type, n, stamp, 77) + payload
        for n, (payload, stamp) in enumerate(zip(payloads, stamps, strict=True))
    ]


def rtp_by_ffmpeg(path):
    """The datagrams of FFmpeg's own packetiser, without its RTCP."""
    datagrams = []

    class Collector:
        def write(self, data):
            datagrams.append(bytes(data))

    options = {"rtpflags": "skip_rtcp", "packetsize": "600"}
    with av.open(str(path)) as source, av.open(Collector(), "w", "rtp", options) as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        for packet in source.demux(video=0):
            if packet.size:
                packet.stream = stream
                target.mux(packet)
    return datagrams


def send(datagrams, host, port, sender=None, index=0):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as udp:
        if sender:
            udp.bind((sender, 0))
        if index:
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
        for datagram in datagrams:
            udp.sendto(datagram, (host, port))
