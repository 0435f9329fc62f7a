"""Refuses a stream of pictures that are too large, but not one that a fault made look so."""

from __future__ import annotations

import re

from rrvq_common.errors import RrvqError

MAX_SIDE, MAX_PIXELS = 4096, 4096 * 2304
# Sequence parameter sets and sequence headers come before a unit's slices.
_HEAD_BYTES = 2048
_SEQUENCE_START = {
    "h264": re.compile(b"\0\0\1[\x27\x47\x67]"),
    "hevc": re.compile(b"\0\0\1\x42\x01"),
    "mpeg2video": re.compile(b"\0\0\1\xb3"),
    "mpeg4": re.compile(b"\0\0\1[\x20-\x2f]"),
}
_MPEG2_SIZE = re.compile(b"\0\0\1\xb3(...).*?\0\0\1\xb5[\x10-\x1f](..)", re.DOTALL)


class SizeLimit:
    """A size is believed when it is declared twice, or by a container, or nothing else decodes."""

    def __init__(self, codec: str, *, declared_apart: bool) -> None:
        self._codec = codec
        self._trusted = declared_apart
        self._decoded = False
        self._header = b""
        self._suspect: tuple[int, int] | None = None

    @property
    def refusal(self) -> str | None:
        if self._suspect is None:
            return None
        size = "x".join(map(str, self._suspect))
        return f"the picture is {size}, and the limit is 2160p (4096x2304 at most)"

    def declare(self, width: int, height: int) -> None:
        if is_too_large(width, height):
            self._suspect = width, height
            raise RrvqError(self.refusal)

    def note_picture(self) -> None:
        self._decoded = True

    def note_unit(self, width: int, height: int, unit: memoryview) -> None:
        """The decoder's size after it was given this unit."""
        if self._codec == "mpeg2video" and not width:
            # This decoder forgets a size that it has refused.
            width, height = _mpeg2_size(unit) or self._suspect or (0, 0)
        if not is_too_large(width, height):
            self._suspect = None
            return
        pattern = _SEQUENCE_START.get(self._codec)
        match = pattern.search(unit[:_HEAD_BYTES]) if pattern else None
        header = bytes(unit[match.end() :][:_HEAD_BYTES]).split(b"\0\0\1")[0] if match else None
        again = self._suspect == (width, height) and (not pattern or header == self._header)
        self._header = header or self._header
        if again or (self._trusted and not self._decoded):
            self.declare(width, height)
        self._suspect = width, height

    def note_end(self) -> None:
        if self._suspect and not self._decoded:
            self.declare(*self._suspect)


def is_too_large(width: int, height: int) -> bool:
    return max(width, height) > MAX_SIDE or width * height > MAX_PIXELS


def _mpeg2_size(unit: memoryview) -> tuple[int, int] | None:
    if not (match := _MPEG2_SIZE.search(unit[:_HEAD_BYTES])):
        return None
    low, high = int.from_bytes(match[1]), int.from_bytes(match[2])
    return low >> 12 | (high >> 7 & 3) << 12, low & 0xFFF | (high >> 5 & 3) << 12
