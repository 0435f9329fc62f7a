"""What FFmpeg does not tell of MP4's boxes (ISO/IEC 14496-12)."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

_HEADER_BYTES = 8
_SOME_KINDS = {b"ftyp", b"styp", b"moov", b"moof", b"sidx", b"emsg", b"prft", b"free", b"uuid"}
# A track run's flags, for its optional fields and for those of each sample.
_RUN_FIELDS, _SAMPLE_FIELDS, _HAS_OFFSETS = 0x005, 0xF00, 0x800


class Box(NamedTuple):
    """A box's type, and where it and its content begin. Its `end` may lie beyond the data."""

    kind: bytes
    start: int
    body: int
    end: int


class Reference(NamedTuple):
    """An entry of a segment index: the bytes and times of a subsegment, or of a further index."""

    start: int
    end: int
    start_s: Fraction
    duration_s: Fraction
    is_index: bool


def is_mp4(data: bytes) -> bool:
    return data[4:_HEADER_BYTES] in _SOME_KINDS


def boxes(data: bytes, at: int = 0, end: int | None = None) -> Iterator[Box]:
    """The boxes that follow each other from `at`."""
    end = len(data) if end is None else min(end, len(data))
    while at + _HEADER_BYTES <= end:
        size, kind = struct.unpack_from(">I4s", data, at)
        body = at + _HEADER_BYTES
        if size == 1:
            size, body = int.from_bytes(data[body : body + 8]), body + 8
        size = size or end - at
        if at + size < body:
            return
        yield Box(kind, at, body, at + size)
        at += size


def is_cut_short(data: bytes) -> bool:
    """Whether the data ends within a box, or after a fragment's header."""
    last = max(boxes(data), key=lambda box: box.start, default=None)
    return last is None or last.end != len(data) or last.kind == b"moof"


def is_encrypted(initialisation: bytes) -> bool:
    """Whether a track describes its video as encrypted."""
    return any(
        entry.kind == b"encv"
        for table in _within(initialisation, b"moov trak mdia minf stbl stsd".split())
        for entry in boxes(initialisation, table.body + 8, table.end)
    )


def composition_shift(data: bytes, track: int) -> int:
    """How far a track's most negative composition offset is below zero.

    FFmpeg delays all that it reads by this much, which differs from one segment to the next.
    """
    least = 0
    for fragment in _within(data, [b"moof", b"traf"]):
        ours = False
        for box in boxes(data, fragment.body, fragment.end):
            body = data[box.body : box.end]
            if box.kind == b"tfhd":
                ours = int.from_bytes(body[4:8]) == track
            elif (
                box.kind == b"trun" and ours and (flags := int.from_bytes(body[1:4])) & _HAS_OFFSETS
            ):
                fields = (flags & _SAMPLE_FIELDS).bit_count()
                rows = body[8 + 4 * (flags & _RUN_FIELDS).bit_count() :]
                words = np.frombuffer(rows, ">i4", len(rows) // 4)
                least = int(words[fields - 1 :: fields].min(initial=least))
    return -least


def read_index(data: bytes, box: Box, offset: int) -> list[Reference]:
    """The entries of a `sidx` box, in data that begins at `offset` of its file.

    It raises ValueError for a broken one.
    """
    body = data[box.body : box.end]
    head = struct.Struct(">8xIQQ2xH" if body[:1] != b"\0" else ">8xIII2xH")
    try:
        timescale, ticks, skipped, count = head.unpack_from(body)
        rows = struct.unpack_from(f">{3 * count}I", body, head.size)
    except struct.error:
        raise ValueError("the index is cut short") from None
    if not timescale:
        raise ValueError("the index has no timescale")
    references, start = [], offset + box.end + skipped
    for word, duration in zip(rows[::3], rows[1::3], strict=True):
        end = start + (word & 0x7FFFFFFF)
        times = Fraction(ticks, timescale), Fraction(duration, timescale)
        references.append(Reference(start, end, *times, is_index=bool(word >> 31)))
        start, ticks = end, ticks + duration
    return references


def _within(data: bytes, path: list[bytes], at: int = 0, end: int | None = None) -> Iterator[Box]:
    for box in boxes(data, at, end):
        if box.kind == path[0]:
            yield from _within(data, path[1:], box.body, box.end) if path[1:] else [box]
