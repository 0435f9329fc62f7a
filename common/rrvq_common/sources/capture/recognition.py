"""Tells from some datagrams of a flow what it carries."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass

from rrvq_common.transport.datagrams import Datagrams
from rrvq_common.transport.mpegts.packets import PACKET_BYTES, STRIDES, SYNC_BYTE
from rrvq_common.transport.rtp.fec import Direction, directions

_AGREEING_SHARE = 0.8
_FEWEST_DATAGRAMS = 3
# A PAT, or H.264's or HEVC's first parameter set in RTP, alone or aggregated.
_OPENING = re.compile(
    rb"\x47\x40\0[\x10-\x1f]\0\0[\xb0-\xb3]"
    rb"|^\x80.{11}(?:(?:[\x18\x38\x58\x78]..(?:\x09...)?)?\x67"
    rb"|(?:\x60\x01..(?:\x46....)?)?\x40\x01)",
    re.DOTALL,
)
# RTCP may share the port, and its packet types then read as these payload types (RFC 5761).
_RTCP_TYPES = range(64, 96)
# RFC 3551 gives lower types to other codecs, so they cannot be H.264 or HEVC.
_FIRST_UNASSIGNED_TYPE = 35
_H264_SLICES, _H264_OTHERS = {1, 5}, {6, 7, 8, 9, 10, 11, 12}
_H264_AGGREGATE, _H264_FRAGMENT = 24, 28
_HEVC_SLICES, _HEVC_OTHERS = {*range(10), *range(16, 22)}, set(range(32, 41))
_HEVC_AGGREGATE, _HEVC_FRAGMENT = 48, 49


@dataclass(frozen=True)
class Content:
    """What a flow carries. `codec` is "mpegts", "h264", "hevc", or None for FEC or other RTP."""

    codec: str | None
    payload_type: int | None = None
    fec: Direction | None = None


def recognise(datagrams: list[bytes]) -> Content | None:
    """What these datagrams carry; None if it is neither MPEG-TS nor RTP."""
    # FEC comes first: the XOR of an odd number of packets has their sync bytes and NAL types.
    found = directions(Datagrams.of(datagrams, [0] * len(datagrams)))
    for direction in Direction:
        if (found == direction).sum() >= _AGREEING_SHARE * len(datagrams) > 0:
            return Content(None, fec=direction)
    if datagrams and _OPENING.search(datagrams[0]):
        # The start of a stream is no chance likeness, so a video of a frame or two is enough.
        datagrams = datagrams * _FEWEST_DATAGRAMS
    if _mostly([_is_transport(each) for each in datagrams]):
        return Content("mpegts")
    streams: dict[tuple[int, bytes], list[bytes]] = defaultdict(list)
    for each in datagrams:
        if len(each) > 12 and each[0] >> 6 == 2 and each[1] & 0x7F not in _RTCP_TYPES:
            # Audio may share the port, so each payload type and SSRC is judged by itself.
            streams[each[1] & 0x7F, each[8:12]] += filter(None, [_rtp_payload(each)])
    other = None
    for (payload_type, _), payloads in sorted(streams.items(), key=lambda item: -len(item[1])):
        if len(payloads) >= _FEWEST_DATAGRAMS:
            content = Content(_codec(payloads, payload_type), payload_type)
            if content.codec:
                return content
            other = other or content
    return other


def _codec(payloads: list[bytes], payload_type: int) -> str | None:
    if _mostly([_is_transport(each) for each in payloads]):
        return "mpegts"
    if payload_type < _FIRST_UNASSIGNED_TYPE:
        return None
    for codec, read_type, slices, others in (
        ("hevc", _hevc_type, _HEVC_SLICES, _HEVC_OTHERS),
        ("h264", _h264_type, _H264_SLICES, _H264_OTHERS),
    ):
        types = [read_type(each) for each in payloads if len(each) > 1]
        # Audio can begin every packet with a byte that looks like a parameter set's.
        if slices & set(types) and _mostly([each in slices | others for each in types]):
            return codec
    return None


def _mostly(verdicts: list[bool]) -> bool:
    return len(verdicts) >= _FEWEST_DATAGRAMS and sum(verdicts) >= _AGREEING_SHARE * len(verdicts)


def _rtp_payload(datagram: bytes) -> bytes:
    at = 12 + 4 * (datagram[0] & 15)
    if datagram[0] & 0x10:
        at += 4 + 4 * int.from_bytes(datagram[at + 2 : at + 4])
    padding = datagram[-1] if datagram[0] & 0x20 else 0
    return datagram[at : max(len(datagram) - padding, 0)]


def _is_transport(payload: bytes) -> bool:
    """Whether a payload has the sync bytes of MPEG-TS.

    By default ffmpeg cuts datagrams without regard for packets, so any offset will do.
    """
    if len(payload) in STRIDES:
        # A packet of 192 bytes has four bytes of time code before its sync byte.
        return SYNC_BYTE in (payload[0], payload[4])
    at = -1
    while len(payload) >= 2 * PACKET_BYTES and (at := payload.find(SYNC_BYTE, at + 1, 204)) >= 0:
        for stride in STRIDES:
            marks = payload[at::stride]
            if set(marks) == {SYNC_BYTE} and len(marks) > (1 if at in (0, 4) else 3):
                return payload.count(SYNC_BYTE) < len(payload) // 2
    return False


def _h264_type(payload: bytes) -> int | None:
    """The type of an H.264 NAL unit, looking into fragments and aggregates (RFC 6184)."""
    kind = payload[0] & 0x9F
    if kind == _H264_AGGREGATE:
        fits = len(payload) > 3 and 0 < int.from_bytes(payload[1:3]) <= len(payload) - 3
        return _last_aggregated(payload, 1) & 0x9F if fits else None
    return payload[1] & 0x3F if kind == _H264_FRAGMENT else kind


def _hevc_type(payload: bytes) -> int | None:
    """The type of an HEVC NAL unit of the base layer, likewise (RFC 7798)."""
    if payload[0] & 0x81 or not 0 < payload[1] < 8 or len(payload) < 3:
        return None
    kind = payload[0] >> 1
    if kind == _HEVC_AGGREGATE:
        return _last_aggregated(payload, 2) >> 1
    return payload[2] & 0x3F if kind == _HEVC_FRAGMENT else kind


def _last_aggregated(payload: bytes, at: int) -> int:
    """The first byte of an aggregate's last unit."""
    first = 0xFF
    while at + 2 < len(payload) and (size := int.from_bytes(payload[at : at + 2])):
        first, at = payload[at + 2], at + 2 + size
    return first
