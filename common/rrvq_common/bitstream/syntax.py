"""The units and bit fields that coded video is made of."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

from rrvq_common.media.picture import CodedPicture, Crop

_START_CODE = re.compile(b"\0\0\1")
# Where avcC and hvcC keep the size of the length before each unit.
_LENGTH_SIZE_AT = {"h264": 4, "hevc": 21}
_EXPLICIT_ASPECT = 255


class BrokenHeaderError(Exception):
    """A header ends too soon, or holds an impossible value."""


class BitReader:
    """A reader of the bit fields in a NAL unit's first `size` bytes, less emulation prevention."""

    def __init__(self, data: bytes | memoryview, at: int, size: int) -> None:
        raw = bytes(data[at : at + size]).replace(b"\0\0\3", b"\0\0")
        self._value = int.from_bytes(raw)
        self._left = 8 * len(raw)

    @classmethod
    def plain(cls, raw: bytes) -> BitReader:
        """A reader of bytes that have no emulation prevention."""
        reader = cls(b"", 0, 0)
        reader._value, reader._left = int.from_bytes(raw), 8 * len(raw)
        return reader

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

    def skip_codes(self, count: int) -> None:
        for _ in range(count):
            self.unsigned()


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


def has_hole(coded: CodedPicture, at: int) -> bool:
    """Whether the transport lost bytes within the unit that begins here."""
    gap = min((gap for gap, _ in coded.gaps or () if gap >= at), default=None)
    return gap is not None and not _START_CODE.search(coded.data, at, gap)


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


def extradata_units(coded: CodedPicture) -> Iterator[bytes]:
    """Each parameter set in the container's codec header."""
    data, has_lengths = coded.extradata or b"", _length_size(coded) is not None
    for at in extradata_offsets(coded):
        end = at + int.from_bytes(data[at - 2 : at]) if has_lengths else len(data)
        if unit := _START_CODE.split(data[at:end], 1)[0].rstrip(b"\0"):
            yield unit


def sei_messages(unit: bytes | memoryview) -> Iterator[tuple[int, bytes]]:
    """The type and bytes of each message in an SEI unit, given without its NAL header.

    The bytes have lost their emulation prevention, so read them with `BitReader.plain`.
    """
    raw, at = bytes(unit).replace(b"\0\0\3", b"\0\0"), 0
    with suppress(IndexError):
        # The last byte holds the stop bit.
        while at < len(raw) - 1:
            kind, at = _sei_number(raw, at)
            size, at = _sei_number(raw, at)
            yield kind, raw[at : at + size]
            at += size


def _sei_number(raw: bytes, at: int) -> tuple[int, int]:
    """A message's type or size, which is a sum of bytes, and where the next field begins."""
    value = 0
    while raw[at] == 255:
        value, at = value + 255, at + 1
    return value + raw[at], at + 1


def read_crop(reader: BitReader, chroma_format: int, rows_each: int = 1) -> Crop:
    """The cropping window of H.264 or HEVC, which is coded in chroma samples."""
    if not reader.bits(1):
        return Crop()
    across, down = 1 + (chroma_format in (1, 2)), (1 + (chroma_format == 1)) * rows_each
    left, right, top, bottom = (reader.unsigned() for _ in range(4))
    return Crop(left * across, top * down, right * across, bottom * down)


def skip_picture_description(reader: BitReader) -> None:
    """The start of the VUI, which H.264 and HEVC share."""
    if reader.bits(1) and reader.bits(8) == _EXPLICIT_ASPECT:
        reader.bits(32)
    reader.bits(reader.bits(1))  # overscan
    if reader.bits(1):  # signal type
        reader.bits(24 * (reader.bits(5) & 1))
    reader.skip_codes(2 * reader.bits(1))  # chroma location


def _after_start_codes(data: bytes | memoryview) -> Iterator[int]:
    return (match.end() for match in _START_CODE.finditer(data, 0, len(data) - 1))


def _length_size(coded: CodedPicture) -> int | None:
    header, at = coded.extradata, _LENGTH_SIZE_AT.get(coded.codec)
    # avcC and hvcC begin with their version, 1. A header in Annex B begins with a zero.
    if not header or at is None or len(header) <= at or header[0] != 1:
        return None
    return (header[at] & 3) + 1
