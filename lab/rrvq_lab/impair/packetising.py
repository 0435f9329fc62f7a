"""Cuts streams into datagrams, as senders do, for the fuzzer and the tests."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace

import av
import numpy as np

from rrvq_common.transport.datagrams import Datagrams

TRANSPORT_BYTES = 7 * 188


def as_datagrams(
    payloads: Sequence[bytes], arrival_s: Sequence[float] | np.ndarray, *, overloaded: bool = False
) -> Datagrams:
    return replace(Datagrams.of(payloads, arrival_s), overloaded=overloaded)


def cut(data: bytes, size: int = TRANSPORT_BYTES) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]


def rtp_packet(
    payload: bytes, sequence: int, timestamp: int, *, kind: int = 33, ssrc: int = 1
) -> bytes:
    """An RTP packet. `kind` is the payload type, plus 128 for the marker."""
    return struct.pack(">BBHII", 0x80, kind, sequence % 2**16, timestamp % 2**32, ssrc) + payload


def video_packets(stream: bytes, size: int = 1200, first: int = 0, shift: int = 0) -> list[bytes]:
    """A transport stream's H.264 or HEVC as RTP of payload type 96, numbered from `first`."""
    packets: list[bytes] = []
    with av.open(io.BytesIO(stream), "r") as container:
        codec = container.streams.video[0].codec_context.name
        for unit in container.demux(video=0):
            nals = [nal.rstrip(b"\0") for nal in bytes(unit).split(b"\0\0\1")[1:]]
            payloads = list(nal_payloads(nals, size, codec))
            for left, payload in zip(range(len(payloads), 0, -1), payloads, strict=True):
                stamp, kind = (unit.pts or 0) + shift, 96 + 128 * (left == 1)
                packets.append(rtp_packet(payload, first + len(packets), stamp, kind=kind))
    return packets


def nal_payloads(nals: list[bytes], size: int, codec: str) -> Iterator[bytes]:
    """One picture's NAL units, aggregated and fragmented to payloads of at most `size` bytes."""
    is_hevc = codec == "hevc"
    while nals:
        count = int(np.searchsorted(np.cumsum([len(nal) + 2 for nal in nals]), size))
        nal = nals[0]
        if count > 1:
            units = b"".join(len(each).to_bytes(2) + each for each in nals[:count])
            yield (b"\x60\x01" if is_hevc else b"\x78") + units
        elif len(nal) <= size:
            yield nal
        else:
            head = bytes([nal[0] & 0x81 | 49 << 1, nal[1]] if is_hevc else [nal[0] & 0xE0 | 28])
            kind = nal[0] >> 1 & 0x3F if is_hevc else nal[0] & 0x1F
            parts = cut(nal[len(head) :], size - 3)
            for index, part in enumerate(parts):
                flags = 0x80 * (index == 0) | 0x40 * (index == len(parts) - 1)
                yield head + bytes([flags | kind]) + part
        nals = nals[max(count, 1) :]
