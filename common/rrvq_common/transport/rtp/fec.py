"""SMPTE 2022-1 FEC: parity packets, and the lost RTP packets that they restore.

The sender writes its packets row by row into a matrix of L columns and D rows, and sends the XOR
of each column and of each row. A parity restores the one packet of its group that is missing.
"""

from __future__ import annotations

import math
import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from rrvq_common.transport.datagrams import Datagrams, Payloads, read_numbers
from rrvq_common.transport.rtp.headers import HEADER_BYTES, read_packets

# The standard's largest matrix. Some encoders go beyond it, so larger ones are read too.
STANDARD_MATRIX = 100
_LARGEST_MATRIX = 1000
_KEPT_PACKETS = 3 * _LARGEST_MATRIX
_KEPT_PARITIES = 2048
# Sequence numbers come round again, so an old parity would fit packets that it never saw.
_KEPT_S = 10.0
# A parity is sent after its packets, and no network lets it overtake them all by this much.
_LEAD_S = 0.5

# RTP's first two bytes, then the FEC header: SNBase, the recovery fields of length, payload type
# and time stamp, the offset between the group's packets, and their number.
_PARITY = struct.Struct(">BB10xHHB3xIxBBx")
# What is protected of a packet's fixed header (RFC 2733, 7): P, X and CC; marker and payload
# type; time stamp; and the length of all that follows, which is protected too.
_FIELDS = struct.Struct(">BBIH")
_FIXED = struct.Struct(">BBHII")
# Not all senders protect the marker and the time stamp, and MPEG-TS does without them.
_CHECKED_BITS = ~int.from_bytes(_FIELDS.pack(0, 0x80, 0xFFFFFFFF, 0), "little")


class Direction(IntEnum):
    """What a parity protects. The value is how far its port is above the video's."""

    COLUMN = 2
    ROW = 4


def directions(datagrams: Datagrams) -> np.ndarray:
    """The Direction of each datagram that is a parity packet, and 0 for any other."""
    data, starts = datagrams.data, datagrams.starts
    if not len(data):
        return np.zeros(len(starts), np.int64)
    # P, X and CC are recovery fields here, so the FEC header always follows the fixed one.
    extended, mask = read_numbers(data, starts + 16) >> 7, read_numbers(data, starts + 17, 3)
    kind, offset, count = (read_numbers(data, starts + at) for at in (24, 25, 26))
    valid = (datagrams.ends - starts >= _PARITY.size) & (read_numbers(data, starts) >> 6 == 2)
    valid &= (extended == 1) & (mask == 0) & (offset * count > 0)
    valid &= offset * count <= _LARGEST_MATRIX
    column, row = valid & (kind == 0), valid & (kind == 0x40) & (offset == 1)
    return Direction.COLUMN * column + Direction.ROW * row


@dataclass(frozen=True)
class _Parity:
    """The XOR of `count` packets, `offset` apart from `base` on, in the form of `_bits_of`."""

    direction: Direction
    base: int
    offset: int
    count: int
    bits: int
    size: int
    arrival_s: float

    def numbers(self, near: int) -> range:
        """Its packets' sequence numbers, unwrapped to lie near this one."""
        first = near + (self.base - near + 0x8000) % 0x10000 - 0x8000
        return range(first, first + self.offset * self.count, self.offset)


def _read_parities(datagrams: Datagrams) -> Iterator[_Parity]:
    found = directions(datagrams)
    for index in np.flatnonzero(found):
        data = datagrams.data[datagrams.starts[index] : datagrams.ends[index]].tobytes()
        flags, marker, base, length, kind, stamp, offset, count = _PARITY.unpack_from(data)
        body = data[_PARITY.size :]
        fields = _FIELDS.pack(flags & 0x3F, marker & 0x80 | kind & 0x7F, stamp, length)
        bits, arrival_s = int.from_bytes(fields + body, "little"), float(datagrams.arrival_s[index])
        yield _Parity(Direction(found[index]), base, offset, count, bits, len(body), arrival_s)


def _bits_of(packet: bytes) -> int:
    """What is protected of a packet, as one number. A shorter packet is thus padded with zeros."""
    flags, kind, _, stamp, _ = _FIXED.unpack_from(packet)
    body = packet[HEADER_BYTES:]
    return int.from_bytes(_FIELDS.pack(flags & 0x3F, kind, stamp, len(body)) + body, "little")


class Repairer:
    """The FEC decoder of one flow. It keeps recent packets and parities, and no clock.

    Packets are whole, and have unwrapped sequence numbers. A flow without FEC costs it next to
    nothing.
    """

    def __init__(self) -> None:
        self._parities: deque[_Parity] = deque(maxlen=_KEPT_PARITIES)
        # Packets so far, and how many there had been when FEC was announced or last seen.
        self._count = 0
        self._announced_at: int | None = None
        self._matrices: dict[Direction, tuple[int, int]] = {}
        self._forget_packets()

    @property
    def reach(self) -> int:
        """How many packets after a lost one the last parity that can help is sent. 0 without FEC.

        A matrix's columns may be spread over the whole of the next matrix.
        """
        sizes = {
            direction: size
            for direction, (size, seen_at) in self._matrices.items()
            if self._count - seen_at <= 4 * max(size, STANDARD_MATRIX)
        }
        # The first column comes only after a whole matrix, whose size we cannot know before.
        since = math.inf if self._announced_at is None else self._count - self._announced_at
        if since <= 2 * STANDARD_MATRIX:
            sizes.setdefault(Direction.COLUMN, STANDARD_MATRIX)
        return 2 * max(sizes.values(), default=0)

    def restart(self, since_s: float) -> None:
        """A new sender began then. If the old one had FEC, so will it, with a matrix of its own."""
        self._announced_at = self._count if self.reach else None
        self._matrices.clear()
        self._forget_packets()
        self._forget_parities(since_s)

    def add_parities(self, datagrams: Datagrams) -> None:
        """Take what came to the FEC's ports. Even an empty batch announces that there is FEC."""
        if self._announced_at is None:
            self._announced_at = self._count
        self._parities.extend(_read_parities(datagrams))

    def add_packets(self, packets: Payloads) -> None:
        self._count += len(packets)
        self._unread.append(packets)
        self._unread_count += len(packets)
        while self._unread_count - len(self._unread[0]) >= _LARGEST_MATRIX:
            self._unread_count -= len(self._unread.popleft())

    def repair(self, latest: np.void, up_to: float, before_s: float) -> Payloads:
        """The packets that can now be restored, each with the time since when it could be.

        `latest` is the ROW of the latest packet. Numbers above `up_to` are not yet taken for lost.
        Parities from `before_s` on may be a new sender's, and are left for later.
        """
        self._forget_parities(latest["arrival_s"] - _KEPT_S)
        if not self._parities:
            return Payloads()
        self._read_packets()
        restored: dict[int, bytes] = {}
        # What a row restores may complete a column, and the reverse.
        while more := dict(self._use_parities(latest, up_to, before_s)):
            restored |= more
        if not restored:
            return Payloads()
        times_s = [self._packets[number][1] for number in restored]
        packets = read_packets(Datagrams.of(list(restored.values()), times_s))
        packets.rows["sequence"], packets.rows["repaired"] = list(restored), True
        return packets

    def _forget_packets(self) -> None:
        self._unread: deque[Payloads] = deque()
        self._unread_count = 0
        self._packets: dict[int, tuple[int, float]] = {}
        self._foreign: set[Direction] = set()

    def _forget_parities(self, before_s: float) -> None:
        if any(each.arrival_s < before_s for each in self._parities):
            kept = (each for each in self._parities if each.arrival_s >= before_s)
            self._parities = deque(kept, _KEPT_PARITIES)

    def _read_packets(self) -> None:
        for packets in self._unread:
            numbers, times_s = packets.rows["sequence"].tolist(), packets.rows["arrival_s"].tolist()
            for index, (number, arrival_s) in enumerate(zip(numbers, times_s, strict=True)):
                self._packets.setdefault(number, (_bits_of(packets.payload(index)), arrival_s))
        self._unread, self._unread_count = deque(), 0
        if len(self._packets) > 2 * _KEPT_PACKETS:
            self._packets = dict(list(self._packets.items())[-_KEPT_PACKETS:])

    def _use_parities(
        self, latest: np.void, up_to: float, before_s: float
    ) -> Iterator[tuple[int, bytes]]:
        """Go through the parities once, and keep those that may yet be of use."""
        parities, self._parities = self._parities, deque(maxlen=_KEPT_PARITIES)
        near, groups = int(latest["sequence"]), []
        for parity in parities:
            numbers = parity.numbers(near)
            times_s = [self._packets[number][1] for number in numbers if number in self._packets]
            if not times_s or parity.arrival_s >= before_s:
                self._parities.append(parity)
            elif min(times_s) <= parity.arrival_s + _LEAD_S:
                if len(times_s) == parity.count:
                    self._verify(parity, numbers)
                else:
                    groups.append((parity, numbers))
                if parity.direction not in self._foreign:
                    self._matrices[parity.direction] = parity.offset * parity.count, self._count
        for parity, numbers in groups:
            missing = [number for number in numbers if number not in self._packets]
            if len(missing) == 1 and missing[0] <= up_to and parity.direction not in self._foreign:
                yield from self._restore(parity, numbers, missing[0], latest)
            elif missing:
                self._parities.append(parity)

    def _verify(self, parity: _Parity, numbers: range) -> None:
        """Another sender's parities would restore rubbish. A whole group shows whose they are."""
        if self._remainder(parity, numbers)[0] & _CHECKED_BITS:
            self._foreign.add(parity.direction)
        else:
            self._foreign.discard(parity.direction)

    def _remainder(self, parity: _Parity, numbers: range) -> tuple[int, float]:
        """The parity less the packets that we have, and when the last of them all was there."""
        bits, time_s = parity.bits, parity.arrival_s
        for number in numbers:
            packet, arrival_s = self._packets.get(number, (0, -math.inf))
            bits, time_s = bits ^ packet, max(time_s, arrival_s)
        return bits, time_s

    def _restore(
        self, parity: _Parity, numbers: range, number: int, latest: np.void
    ) -> Iterator[tuple[int, bytes]]:
        bits, time_s = self._remainder(parity, numbers)
        data = bits.to_bytes(max(_FIELDS.size + parity.size, -(-bits.bit_length() // 8)), "little")
        flags, kind, stamp, length = _FIELDS.unpack_from(data)
        body = data[_FIELDS.size :][:length]
        fits = length <= parity.size and not bits >> 8 * (_FIELDS.size + length)
        if not fits or kind & 0x7F != latest["payload_type"]:
            return
        packet = _FIXED.pack(0x80 | flags, kind, number % 0x10000, stamp, latest["ssrc"]) + body
        if len(read_packets(Datagrams.of([packet], [time_s]))):
            self._packets[number] = bits, time_s
            yield number, packet
