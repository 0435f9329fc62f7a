"""The units and bit fields that coded video is made of."""

from __future__ import annotations

import re
from collections.abc import Iterator

from rrvq_common.media.picture import CodedPicture

_START_CODE = re.compile(b"\0\0\1")
# Where avcC and hvcC keep the size of the length before each unit.
_LENGTH_SIZE_AT = {"h264": 4, "hevc": 21}


class BrokenHeaderError(Exception):
    """A header ends too soon, or holds an impossible value."""


class BitReader:
    """A reader of the bit fields in a NAL unit's first `size` bytes, less emulation prevention."""

    def __init__(self, data: bytes | memoryview, at: int, size: int) -> None:
        raw = bytes(data[at : at + size]).replace(b"\0\0\3", b"\0\0")
        self._value = int.from_bytes(raw)
        self._left = 8 * len(raw)

    def bits(self, count: int) -> int:
        if count > self._left:
            raise BrokenHeaderError
        self._left -= count
        result = self._value >> self._left
        self._value &= (1 << self._left) - 1
        return result

    def unsigned(self, most: int = 1 << 32) -> int:
        """An exponential Golomb code."""
        zeros = self._left - self._value.bit_length()
        value = self.bits(2 * zeros + 1) - 1
        if value > most:
            raise BrokenHeaderError
        return value

    def signed(self) -> int:
        code = self.unsigned()
        return (code + 1) // 2 if code & 1 else -(code // 2)


def unit_offsets(coded: CodedPicture) -> Iterator[int]:
    """Where each unit begins, after its start code or its length."""
    data, size = coded.data, _length_size(coded)
    if size is None:
        yield from _after_start_codes(data)
        return
    at = size
    while at < len(data):
        yield at
        at += int.from_bytes(data[at - size : at]) + size


def unit_spans(coded: CodedPicture) -> Iterator[tuple[int, int]]:
    """Where each unit begins and ends, less the zeros that a multiplexer may pad it with."""
    data, offsets = coded.data, list(unit_offsets(coded))
    prefix = _length_size(coded) or len(_START_CODE.pattern)
    for at, following in zip(offsets, [*offsets[1:], len(data) + prefix], strict=False):
        end = following - prefix
        if end > at and not data[end - 1]:
            end = at + len(bytes(data[at:end]).rstrip(b"\0"))
        if end > at:
            yield at, end


def extradata_offsets(coded: CodedPicture) -> Iterator[int]:
    """Where each parameter set begins in the container's codec header."""
    data = coded.extradata or b""
    if _length_size(coded) is None:
        yield from _after_start_codes(data)
        return
    is_h264 = coded.codec == "h264"
    at = 5 if is_h264 else 23
    # avcC has two lists, of SPS and of PPS. hvcC counts its lists in byte 22.
    for _ in range(2 if is_h264 else int.from_bytes(data[22:23])):
        count = int.from_bytes(data[at : at + 1] if is_h264 else data[at + 1 : at + 3])
        at += 1 if is_h264 else 3
        for _ in range(count & 0x1F):
            if at + 2 < len(data):
                yield at + 2
            at += 2 + int.from_bytes(data[at : at + 2])


def _after_start_codes(data: bytes | memoryview) -> Iterator[int]:
    return (match.end() for match in _START_CODE.finditer(data, 0, len(data) - 1))


def _length_size(coded: CodedPicture) -> int | None:
    header, at = coded.extradata, _LENGTH_SIZE_AT.get(coded.codec)
    # avcC and hvcC begin with their version, 1. A header in Annex B begins with a zero.
    if not header or at is None or len(header) <= at or header[0] != 1:
        return None
    return (header[at] & 3) + 1
