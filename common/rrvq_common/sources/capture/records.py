"""The records of pcap and pcapng files, a few megabytes at a time."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

_READ_BYTES = 1 << 21
_LARGEST_RECORD_BYTES = 1 << 24
# Byte order, and the seconds in a tick.
_PCAP_MAGICS = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
_SECTION_MAGIC = b"\n\r\r\n"
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION_OPTION = 9

# Start, end, time, link type and interface.
_Row = tuple[int, int, float, int, int]


@dataclass(frozen=True, eq=False)
class Records:
    """Captured packets. Record i is `data[starts[i]:ends[i]]`, with the link type `links[i]`."""

    data: bytes
    starts: np.ndarray
    ends: np.ndarray
    time_s: np.ndarray
    links: np.ndarray
    interfaces: np.ndarray


def is_capture(head: bytes) -> bool:
    return head[:4] in _PCAP_MAGICS or head[:4] == _SECTION_MAGIC


def read_records(file: BinaryIO) -> Iterator[Records]:
    """A capture's records in batches. A truncated or broken file is read as far as it goes."""
    data = file.read(24)
    if len(data) < 24 or not is_capture(data):
        return
    parser, data = (_Pcapng(), data) if data[:4] == _SECTION_MAGIC else (_Pcap(data), b"")
    at: int | None = 0
    while at is not None and (more := file.read(_READ_BYTES)):
        data = data[at:] + more
        rows: list[_Row] = []
        at = parser.parse(data, rows)
        if rows:
            table = np.array(rows)
            starts, ends, links, interfaces = table[:, [0, 1, 3, 4]].astype(np.int64).T
            yield Records(data, starts, ends, table[:, 2], links, interfaces)


class _Pcap:
    def __init__(self, header: bytes) -> None:
        order, self._tick_s = _PCAP_MAGICS[header[:4]]
        # The field's upper bits tell of frame check sequences, and are not part of the type.
        self._link = struct.unpack_from(order + "I", header, 20)[0] & 0xFFFF
        self._record = struct.Struct(order + "III")

    def parse(self, data: bytes, rows: list[_Row]) -> int | None:
        """Append the whole records to `rows`; return where the rest starts, or None if broken."""
        at = 0
        while (start := at + 16) <= len(data):
            seconds, ticks, size = self._record.unpack_from(data, at)
            if size > _LARGEST_RECORD_BYTES:
                return None
            if start + size > len(data):
                break
            at = start + size
            rows.append((start, at, seconds + ticks * self._tick_s, self._link, 0))
        return at


class _Pcapng:
    def __init__(self) -> None:
        self._order = "<"
        self._interfaces: list[tuple[int, float]] = []
        self._time_s = 0.0

    def parse(self, data: bytes, rows: list[_Row]) -> int | None:
        at = 0
        while at + 12 <= len(data):
            if data.startswith(_SECTION_MAGIC, at):
                # Each section has its own byte order and its own list of interfaces.
                self._order, self._interfaces = ">" if data[at + 8] == 0x1A else "<", []
            kind, size = struct.unpack_from(self._order + "II", data, at)
            if not 12 <= size <= _LARGEST_RECORD_BYTES:
                return None
            if at + size > len(data):
                break
            start, end, at = at + 8, at + size - 4, at + size
            if kind == _INTERFACE and start + 8 <= end:
                self._interfaces.append(self._interface(data[start:end]))
            elif row := self._packet(kind, data, start, end):
                rows.append(row)
        return at

    def _packet(self, kind: int, data: bytes, start: int, end: int) -> _Row | None:
        # A simple packet block has no time and no interface: it is on the first one.
        if kind == _SIMPLE_PACKET and start + 4 <= end and self._interfaces:
            return start + 4, end, self._time_s, self._interfaces[0][0], 0
        if kind not in (_PACKET, _OLD_PACKET) or start + 20 > end:
            return None
        form = self._order + ("IIII" if kind == _PACKET else "H2xIII")
        interface, high, low, size = struct.unpack_from(form, data, start)
        if interface >= len(self._interfaces):
            return None
        link, tick_s = self._interfaces[interface]
        self._time_s = min((high << 32 | low) * tick_s, 2.0**32)
        return start + 20, min(start + 20 + size, end), self._time_s, link, interface

    def _interface(self, body: bytes) -> tuple[int, float]:
        at, tick_s = 8, 1e-6
        while at + 4 < len(body):
            code, size = struct.unpack_from(self._order + "HH", body, at)
            if code == _RESOLUTION_OPTION:
                # The top bit of if_tsresol chooses powers of 2 over powers of 10.
                tick_s = (2.0 if body[at + 4] & 0x80 else 10.0) ** -(body[at + 4] & 0x7F)
            # Options are padded to 32 bits.
            at += 4 + size + -size % 4
        return struct.unpack_from(self._order + "H", body)[0], tick_s
