"""The outline of a coded picture: the digest of its slices, and whether decoding can start there.

FFmpeg's key flag cannot say the latter: it is never set for an intra refresh, nor for H.264's I
pictures that are not IDR.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import xxhash

from rrvq_common.bitstream.parameters import PREFIX_SEI, is_slice, nal_type
from rrvq_common.bitstream.slices import MPEG2_CODECS
from rrvq_common.bitstream.syntax import BitReader, BrokenHeaderError, sei_messages, unit_spans
from rrvq_common.media.picture import CodedPicture

_SEQUENCE_HEADER = {"h264": 7, "hevc": 33}
_RECOVERY_POINT = 6
_HEVC_RANDOM_ACCESS = range(16, 22)
_MPEG2_PICTURE, _MPEG2_SLICES = 0, range(1, 0xB0)
_HEADER_BYTES = 16


class Outline(NamedTuple):
    """What a picture's ancestry needs to know of one access unit.

    `digest` has 64 bits, and is of `size` bytes of slice data; it is None for other codecs.
    `intra` says that the picture needs no other. `refresh` is set at a recovery point: after so
    many further pictures that `count`, nothing from before it shows any more. `headers` says that
    the sequence's parameters are repeated here.
    """

    digest: int | None = None
    size: int = 0
    intra: bool = False
    refresh: int | None = None
    counts: bool = True
    headers: bool = False


def outline(coded: CodedPicture) -> Outline | None:
    """None for a codec whose syntax we do not read."""
    if coded.codec in MPEG2_CODECS:
        return _mpeg2_outline(coded)
    return _nal_outline(coded) if coded.codec in PREFIX_SEI else None


def _mpeg2_outline(coded: CodedPicture) -> Outline:
    data, state, size = memoryview(coded.data), xxhash.xxh3_64(), 0
    kind = None
    for at, end in unit_spans(coded):
        if data[at] in _MPEG2_SLICES:
            state.update(data[at:end])
            size += end - at
        elif data[at] == _MPEG2_PICTURE and kind is None and not size and end - at > 2:
            kind = data[at + 2] >> 3 & 7
    return Outline(state.intdigest(), size, intra=kind == 1)


def _nal_outline(coded: CodedPicture) -> Outline:
    codec, data, state = coded.codec, memoryview(coded.data), xxhash.xxh3_64()
    size, intra, refresh, counts, headers = 0, False, None, True, False
    for at, end in unit_spans(coded):
        kind = nal_type(codec, data[at])
        if is_slice(codec, data[at]):
            if intra or not size:
                intra = _is_intra(codec, BitReader(data, at, _HEADER_BYTES), first=not size)
            # H.264 counts a refresh in reference pictures, and HEVC in all.
            counts = codec != "h264" or bool(data[at] & 0x60)
            state.update(data[at:end])
            size += end - at
        elif not size:
            headers |= kind == _SEQUENCE_HEADER[codec]
            if kind == PREFIX_SEI[codec] and refresh is None:
                refresh = _recovery_count(codec, data[at + 1 + (codec == "hevc") : end])
    return Outline(state.intdigest(), size, intra, refresh, counts, headers)


def _is_intra(codec: str, reader: BitReader, *, first: bool) -> bool:
    """Whether a slice is intra. The `first` that arrived must also begin the picture."""
    with suppress(BrokenHeaderError):
        kind = nal_type(codec, reader.bits(8))
        if codec == "h264":
            begins = reader.unsigned() == 0
            return (begins or not first) and reader.unsigned(9) % 5 in (2, 4)
        reader.bits(8)
        # Only the header of a picture's first slice can be read without its parameter sets.
        if not reader.bits(1):
            return not first
        if kind in _HEVC_RANDOM_ACCESS:
            return True
        reader.unsigned(63)
        return reader.unsigned(2) == 2
    return False


def _recovery_count(codec: str, messages: memoryview) -> int | None:
    """The count in an SEI unit's recovery point, if it has one (H.264 D.1.8, HEVC D.2.8)."""
    for kind, message in sei_messages(messages):
        if kind == _RECOVERY_POINT:
            with suppress(BrokenHeaderError):
                reader = BitReader.plain(message[:_HEADER_BYTES])
                return reader.unsigned(1 << 16) if codec == "h264" else max(0, reader.signed())
    return None
