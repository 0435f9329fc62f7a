"""Session descriptions (RFC 8866): where video is sent, and how it is packed."""

from __future__ import annotations

import base64
import re
from dataclasses import dataclass

from rrvq_common.errors import RrvqError
from rrvq_common.sources.udp.sockets import Address, resolve
from rrvq_common.transport.datagrams import RtpVideo

LARGEST_BYTES = 1 << 16
_CODECS = {"H264": "h264", "H265": "hevc", "HEVC": "hevc"}
# RFC 3551 assigns these, so they need no rtpmap line.
_STATIC_TYPES = {"26": "JPEG", "31": "H261", "32": "MPV", "33": "MP2T", "34": "H263"}
_PARAMETER_SETS = ("sprop-parameter-sets", "sprop-vps", "sprop-sps", "sprop-pps")
_MEDIA = re.compile(r"m=(\w+) +([0-9]{1,5})(?:/[0-9]+)? +(\S+) *(.*)")


@dataclass(frozen=True)
class Media:
    """One format of an SDP file's `m=` section, and where it is sent.

    `rtp_video` is None for MPEG-TS, and if there is a `fault`.
    """

    port: int
    payload_type: int | None
    encoding: str
    host: str | None
    senders: tuple[str, ...]
    rtp_video: RtpVideo | None = None
    fault: str | None = None


def is_sdp(head: bytes) -> bool:
    text = decode(head[:4096]).lstrip()
    return (
        re.match("[vocms]=", text) is not None and re.search(r"(?m)^\s*(v=0|m=)", text) is not None
    )


def decode(data: bytes) -> str:
    wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    # ffmpeg prints a heading before the description.
    return data.decode("utf-16" if wide else "utf-8-sig", "replace").removeprefix("SDP:")


def parse_sdp(text: str) -> list[list[Media]]:
    """The formats of each section that carries video."""
    sections: list[list[str]] = [[]]
    for line in map(str.strip, text.splitlines()):
        if line.startswith("m="):
            sections.append([])
        sections[-1].append(line)
    return [formats for lines in sections[1:] if (formats := _formats(lines, sections[0]))]


def choose_media(
    text: str, name: str, flow: int | None, interface: str | None
) -> tuple[Address, RtpVideo | None]:
    """The first usable video, or that of section number `flow` among those with video."""
    sections = parse_sdp(text)
    if not sections:
        raise RrvqError(f"{name} describes no video")
    if flow and flow > len(sections):
        raise RrvqError(f"{name} has no video flow {flow}, only {len(sections)}")
    formats = sections[flow - 1] if flow else [each for section in sections for each in section]
    media = min(formats, key=lambda each: each.fault is not None)
    if media.fault:
        raise RrvqError(f"{name}: {media.fault}")
    if media.host is None or not media.port:
        raise RrvqError(f"{name} gives no {'address (c=)' if media.port else 'port'} for its video")
    senders = tuple(map(resolve, media.senders))
    return Address(resolve(media.host), media.port, senders, interface), media.rtp_video


def _formats(lines: list[str], session: list[str]) -> list[Media]:
    found = _MEDIA.fullmatch(lines[0])
    if not found:
        return []
    kind, port, protocol = found[1], int(found[2]), found[3].upper()
    # A section's own address overrides the session's.
    hosts = _values([*lines, *session], r"c=IN +IP[46] +([^/\s]+)")
    host = hosts[0] if hosts else None
    senders = _senders(lines, host) or _senders(session, host)
    if kind == "video" and "RTP" not in protocol and "UDP" in protocol:
        return [Media(port, None, "MP2T", host, senders)]
    formats = []
    for number in re.findall(r"\b[0-9]{1,3}\b", found[4])[:32]:
        names = _values(lines, rf"a=rtpmap: *{number} +([\w.-]+)")
        encoding = names[0].upper() if names else _STATIC_TYPES.get(number, f"type {number}")
        # FEC is often described as video, under such names as 1d-interleaved-parityfec.
        if (kind == "video" and "FEC" not in encoding) or encoding == "MP2T":
            parameters = ";".join(_values(lines, rf"a=fmtp: *{number} +(.*)"))
            try:
                video, fault = _packing(protocol, encoding, int(number), parameters), None
            except RrvqError as error:
                video, fault = None, str(error)
            formats.append(Media(port, int(number), encoding, host, senders, video, fault))
    return formats


def _values(lines: list[str], pattern: str) -> list[str]:
    return [found[1] for line in lines if (found := re.match(pattern, line))]


def _senders(lines: list[str], host: str | None) -> tuple[str, ...]:
    """The senders that a source filter allows (RFC 4570)."""
    pattern = rf"(?i)a=source-filter: *incl +IN +\S+ +(?:\*|{re.escape(host or '')})(?:/\S*)? +(.+)"
    return tuple(" ".join(_values(lines, pattern)).split())


def _packing(protocol: str, encoding: str, payload_type: int, text: str) -> RtpVideo | None:
    if "SAVP" in protocol:
        raise RrvqError("the video is encrypted (SRTP)")
    if encoding == "MP2T":
        return None
    if encoding not in _CODECS:
        raise RrvqError(f"the video is {encoding}; over RTP, rrvq reads H264, H265 and MP2T")
    pairs = (each.partition("=") for each in text.split(";"))
    parameters = {name.strip().lower(): value.strip() for name, _, value in pairs}
    # HEVC's counterpart of H.264's interleaved mode (RFC 7798).
    reordered = parameters.get("sprop-max-don-diff", "0") != "0"
    if reordered or parameters.get("packetization-mode") == "2":
        raise RrvqError("the video is sent in interleaved mode, which rrvq does not read")
    encoded = ",".join(parameters.get(name, "") for name in _PARAMETER_SETS).split(",")
    try:
        # Spare padding is ignored, and missing padding would be an error.
        units = [base64.b64decode(each + "==") for each in encoded if each]
    except ValueError:
        raise RrvqError("the video's parameter sets are not in base 64") from None
    sets = b"".join(b"\0\0\0\1" + unit for unit in units)
    return RtpVideo(_CODECS[encoding], payload_type, sets)
