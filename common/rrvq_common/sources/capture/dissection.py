"""Finds the payloads in captured records: UDP, TCP, and RTSP's packets within TCP."""

from __future__ import annotations

import ipaddress
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rrvq_common.sources.capture.records import Records
from rrvq_common.sources.udp.sockets import Ip, endpoint

TCP, UDP = 6, 17
# For each link type: its header's length, and where that holds an EtherType, if it does.
LINKS = {
    0: (4, None),  # BSD loopback
    1: (14, 12),  # Ethernet
    12: (0, None),  # raw IP
    14: (0, None),
    101: (0, None),
    108: (4, None),  # OpenBSD loopback
    113: (16, 14),  # Linux cooked
    228: (0, None),  # IPv4
    229: (0, None),  # IPv6
    276: (20, 0),  # Linux cooked, version 2
}
# 802.1Q, 802.1ad, and the tag that QinQ used before it was standardised.
_VLAN_TYPES = (0x8100, 0x88A8, 0x9100)
_IPV4, _IPV6, _PPPOE = 0x0800, 0x86DD, 0x8864
# Hop-by-hop, routing and destination options share one layout (RFC 8200).
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44
_MOST_NESTED = 3
_KEY = np.dtype(
    [("addresses", "u1", 32), ("version", "u1"), ("protocol", "u1"), ("numbers", "u2", 4)]
)

# RTSP frames a packet with a dollar, a channel and a length (RFC 2326, 10.12). The byte after
# those must begin RTP, RTCP or MPEG-TS.
_RTSP_FRAME = re.compile(rb"\$[\0-\x0f]..[\x47\x80-\xbf]", re.DOTALL)
_RTSP_HEADER_BYTES = 4
_MOST_WAITING = 512
_TCP_MODULUS = 1 << 32


@dataclass(frozen=True)
class Route:
    """What the packets of one flow share: protocol, addresses, ports, VLAN and interface.

    A mirror port may show one stream on several VLANs, and each is then a route of its own.
    """

    protocol: int
    sender: Ip
    destination: Ip
    sender_port: int
    port: int
    vlan: int
    interface: int
    rtsp_channel: int | None = None

    def __str__(self) -> str:
        text = (
            f"{endpoint(self.sender, self.sender_port)} to {endpoint(self.destination, self.port)}"
        )
        text += f" on VLAN {self.vlan}" if self.vlan else ""
        text += f" on interface {self.interface}" if self.interface else ""
        return text + ("" if self.rtsp_channel is None else f" in RTSP channel {self.rtsp_channel}")


@dataclass(frozen=True, eq=False)
class CapturedPayloads:
    """The payloads of one route, as spans of `data`.

    `whole` is false for a fragment, and for what the capture has cut short.
    """

    data: bytes
    starts: np.ndarray
    ends: np.ndarray
    time_s: np.ndarray
    whole: np.ndarray
    tcp_sequence: np.ndarray | None = None


def dissect(records: Records) -> Iterator[tuple[Route, CapturedPayloads]]:
    """The UDP and TCP payloads of these records, grouped by route."""
    data = np.frombuffer(records.data, np.uint8)
    ip, is_ip, vlan = _skip_links(data, records)
    version = _byte(data, ip) >> 4
    four = version == 4
    ip_end = ip + np.where(four, _word(data, ip + 2), 40 + _word(data, ip + 4))
    # A network card that segments TCP itself leaves the length at 0.
    ip_end = np.where(ip_end == ip, records.ends, ip_end)
    at = ip + np.where(four, 4 * (_byte(data, ip) & 15), 40)
    protocol = _byte(data, ip + np.where(four, 9, 6))
    later_fragment = four & (_word(data, ip + 6) & 0x1FFF > 0)
    for _ in range(_MOST_NESTED):
        options = ~four & np.isin(protocol, _IPV6_OPTIONS)
        fragment = ~four & (protocol == _IPV6_FRAGMENT)
        later_fragment |= fragment & (_word(data, at + 2) >> 3 > 0)
        protocol = np.where(options | fragment, _byte(data, at), protocol)
        at = at + options * 8 * (_byte(data, at + 1) + 1) + fragment * 8
    udp = protocol == UDP
    starts = at + np.where(udp, 8, 4 * (_byte(data, at + 12) >> 4))
    claimed = np.where(udp, at + _word(data, at + 4), ip_end)
    ends = np.minimum(claimed, np.minimum(ip_end, records.ends))
    # Only a datagram's first fragment has the ports that tell its route.
    usable = is_ip & (four | (version == 6)) & (udp | (protocol == TCP)) & ~later_fragment
    rows = np.flatnonzero(usable & (starts < ends))
    if not len(rows):
        return

    keys = np.zeros(len(ip), _KEY)
    keys["addresses"] = data.take(
        (ip + np.where(four, 12, 8))[:, None] + np.arange(32), mode="clip"
    )
    # Two IPv4 addresses take 8 bytes, and what follows them differs from packet to packet.
    keys["addresses"][four, 8:] = 0
    keys["version"], keys["protocol"] = version, protocol
    keys["numbers"] = np.column_stack(
        [_word(data, at), _word(data, at + 2), vlan, records.interfaces]
    )
    sequence = _word(data, at + 4) << 16 | _word(data, at + 6)
    columns = starts, ends, records.time_s, ends == claimed, sequence
    _, groups = np.unique(keys[rows].view(f"V{_KEY.itemsize}"), return_inverse=True)
    ordered = rows[np.argsort(groups, kind="stable")]
    for group in np.split(ordered, np.cumsum(np.bincount(groups))[:-1]):
        yield (
            _route(keys[group[0]]),
            CapturedPayloads(records.data, *(each[group] for each in columns)),
        )


def is_interleaved(segments: CapturedPayloads) -> bool:
    return any(_RTSP_FRAME.match(segments.data, start) for start in segments.starts.tolist())


class Deinterleaver:
    """A reassembler of one RTSP connection, which gives the packets of each of its channels.

    TCP loses nothing, so a gap is the capture's own. An empty packet that is not `whole` stands for
    it.
    """

    def __init__(self) -> None:
        self._next: int | None = None
        self._waiting: dict[int, bytes] = {}
        self._stream = b""
        self._locked = False
        self._time_s = 0.0
        self._channels: set[int] = set()
        self._packets: dict[int, list[tuple[bytes, float]]] = defaultdict(list)

    def push(self, segments: CapturedPayloads) -> Iterator[tuple[int, CapturedPayloads]]:
        assert segments.tcp_sequence is not None
        columns = segments.starts, segments.ends, segments.time_s, segments.tcp_sequence
        rows = zip(*(each.tolist() for each in columns), strict=True)
        for start, end, self._time_s, sequence in rows:
            if self._next is None:
                self._next = sequence
            at = (
                self._next
                + (sequence - self._next + _TCP_MODULUS // 2) % _TCP_MODULUS
                - _TCP_MODULUS // 2
            )
            # A retransmission may carry more bytes than the segment that it repeats.
            self._waiting[at] = max(segments.data[start:end], self._waiting.get(at, b""), key=len)
            self._assemble(_MOST_WAITING)
        return self._take()

    def flush(self) -> Iterator[tuple[int, CapturedPayloads]]:
        self._assemble(0)
        return self._take()

    def _assemble(self, most_waiting: int) -> None:
        while self._waiting and self._next is not None:
            at = min(self._waiting)
            if at > self._next:
                if len(self._waiting) <= most_waiting:
                    return
                self._next, self._stream, self._locked = at, b"", False
                for channel in self._channels:
                    self._packets[channel].append((b"", self._time_s))
            fresh = self._waiting.pop(at)[self._next - at :]
            self._next += len(fresh)
            self._cut(self._stream + fresh)

    def _cut(self, stream: bytes) -> None:
        at = 0
        while found := _RTSP_FRAME.search(stream, at):
            self._locked &= found.start() == at
            at = found.start()
            end = at + _RTSP_HEADER_BYTES + int.from_bytes(stream[at + 2 : at + 4])
            if end + (0 if self._locked else _RTSP_HEADER_BYTES + 1) > len(stream):
                break
            # Out of step, a header counts only if another one follows it.
            if self._locked or _RTSP_FRAME.match(stream, end):
                self._channels.add(channel := stream[at + 1])
                self._packets[channel].append((stream[at + _RTSP_HEADER_BYTES : end], self._time_s))
                at, self._locked = end, True
            else:
                at += 1
        else:
            at = max(at, len(stream) - _RTSP_HEADER_BYTES)
        self._stream = stream[at:]

    def _take(self) -> Iterator[tuple[int, CapturedPayloads]]:
        while self._packets:
            channel, rows = self._packets.popitem()
            packets, times_s = zip(*rows, strict=True)
            sizes = np.array([len(packet) for packet in packets])
            ends = np.cumsum(sizes)
            data = b"".join(packets)
            yield channel, CapturedPayloads(data, ends - sizes, ends, np.array(times_s), sizes > 0)


def _skip_links(data: np.ndarray, records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each record's IP header would start, whether it has one, and its inner VLAN."""
    at, kind, vlan = (
        records.starts.copy(),
        np.zeros_like(records.starts),
        np.zeros_like(records.ends),
    )
    for link in LINKS.keys() & set(np.unique(records.links).tolist()):
        rows, (size, type_at) = records.links == link, LINKS[link]
        kind[rows] = _IPV4 if type_at is None else _word(data, at[rows] + type_at)
        at[rows] += size
    for _ in range(_MOST_NESTED):
        rows = np.isin(kind, _VLAN_TYPES)
        vlan[rows], kind[rows] = _word(data, at[rows]) & 0xFFF, _word(data, at[rows] + 2)
        at[rows] += 4
    # PPP's numbers for IPv4 and IPv6 follow the six bytes of the PPPoE header.
    pppoe = (kind == _PPPOE) & np.isin(_word(data, at + 6), (0x21, 0x57))
    return at + 8 * pppoe, pppoe | np.isin(kind, (_IPV4, _IPV6)), vlan


def _route(key: np.void) -> Route:
    size = 4 if key["version"] == 4 else 16
    packed = key["addresses"].tobytes()
    sender, destination = (ipaddress.ip_address(packed[at : at + size]) for at in (0, size))
    return Route(int(key["protocol"]), sender, destination, *key["numbers"].tolist())


def _byte(data: np.ndarray, at: np.ndarray) -> np.ndarray:
    return data.take(at, mode="clip").astype(np.int64)


def _word(data: np.ndarray, at: np.ndarray) -> np.ndarray:
    return _byte(data, at) << 8 | _byte(data, at + 1)
