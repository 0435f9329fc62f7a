"""The outline of a coded picture: the digest of its slices, and whether decoding can start there.

FFmpeg's key flag cannot say the latter: it is never set for an intra refresh, nor for H.264's I
pictures that are not IDR.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import xxhash

from rrvq_common.bitstream.parameters import PREFIX_SEI, is_slice, nal_type
from rrvq_common.bitstream.slices import MPEG2_CODECS
from rrvq_common.bitstream.syntax import (
    BitReader,
    BrokenHeaderError,
    extradata_units,
    sei_messages,
    unit_spans,
)
from rrvq_common.media.picture import CodedPicture

_SEQUENCE_HEADER = {"h264": 7, "hevc": 33}
_SETS = {"h264": (7, 8), "hevc": (32, 33, 34)}
_ENDS = {"h264": (10, 11), "hevc": (36, 37)}
_RECOVERY_POINT, _H264_IDR = 6, 5
_HEVC_RANDOM_ACCESS = range(16, 22)
_MPEG2_PICTURE, _MPEG2_SLICES = 0, range(1, 0xB0)
_MPEG2_SEQUENCE, _MPEG2_EXTENSION, _MPEG2_SIZE_AND_RATE_BYTES = 0xB3, 0xB5, 5
_HEADER_BYTES = 16


class Outline(NamedTuple):
    """What a picture's ancestry needs to know of one access unit.

    `digest` has 64 bits, and is of `size` bytes of slice data; it is None for other codecs.
    `intra` says that the picture needs no other. `refresh` is set at a recovery point: after so
    many further pictures that `count`, nothing from before it shows any more. `headers` says that
    the sequence's parameters are repeated here, and `restarts` that nothing after it can depend on
    anything before it, leading pictures apart.

    The rest are digests too. `sets` has one for each type of parameter set in the unit, and `setup`
    is of its other headers that decoding depends on. `sequence` is of the sequence's parameters.
    """

    digest: int | None = None
    size: int = 0
    intra: bool = False
    refresh: int | None = None
    counts: bool = True
    headers: bool = False
    restarts: bool = False
    sets: tuple[tuple[int, int], ...] = ()
    setup: int = 0
    sequence: int | None = None


def outline(coded: CodedPicture) -> Outline | None:
    """None for a codec whose syntax we do not read."""
    if coded.codec in MPEG2_CODECS:
        return _mpeg2_outline(coded)
    return _nal_outline(coded) if coded.codec in PREFIX_SEI else None


def container_sets(coded: CodedPicture) -> dict[int, int]:
    """As an outline's `sets`, for those in the container's header."""
    if coded.codec not in _SETS:
        return {}
    return _set_digests(coded.codec, extradata_units(coded))


def _set_digests(codec: str, units: Iterable[bytes]) -> dict[int, int]:
    digests: dict[int, int] = {}
    # A set that is sent twice counts once.
    for unit in set(units):
        if (kind := nal_type(codec, unit[0])) in _SETS[codec]:
            digests[kind] = digests.get(kind, 0) ^ xxhash.xxh3_64_intdigest(unit[1:])
    return digests


def _mpeg2_outline(coded: CodedPicture) -> Outline:
    data, state, size = memoryview(coded.data), xxhash.xxh3_64(), 0
    kind, setup, sequence = None, xxhash.xxh3_64(), None
    for at, end in unit_spans(coded):
        if data[at] in _MPEG2_SLICES:
            state.update(data[at:end])
            size += end - at
        elif data[at] in (_MPEG2_PICTURE, _MPEG2_SEQUENCE, _MPEG2_EXTENSION):
            setup.update(data[at:end])
            if data[at] == _MPEG2_SEQUENCE:
                sequence = int.from_bytes(data[at : at + _MPEG2_SIZE_AND_RATE_BYTES])
            elif data[at] == _MPEG2_PICTURE and kind is None and not size and end - at > 2:
                kind = data[at + 2] >> 3 & 7
    return Outline(
        state.intdigest(),
        size,
        intra=kind == 1,
        restarts=kind == 1 and sequence is not None,
        setup=setup.intdigest(),
        sequence=sequence,
    )


def _nal_outline(coded: CodedPicture) -> Outline:
    codec, data, state = coded.codec, memoryview(coded.data), xxhash.xxh3_64()
    size, intra, refresh, counts, headers = 0, False, None, True, False
    restarts, sets, ends = False, [], 0
    for at, end in unit_spans(coded):
        kind = nal_type(codec, data[at])
        if is_slice(codec, data[at]):
            if intra or not size:
                intra = _is_intra(codec, BitReader(data, at, _HEADER_BYTES), first=not size)
            # H.264 counts a refresh in reference pictures, and HEVC in all.
            counts = codec != "h264" or bool(data[at] & 0x60)
            restarts = kind == _H264_IDR if codec == "h264" else kind in _HEVC_RANDOM_ACCESS
            state.update(data[at:end])
            size += end - at
        elif kind in _SETS[codec]:
            sets.append(bytes(data[at:end]))
            headers |= not size and kind == _SEQUENCE_HEADER[codec]
        elif kind in _ENDS[codec]:
            ends = 1
        elif not size and kind == PREFIX_SEI[codec] and refresh is None:
            refresh = _recovery_count(codec, data[at + 1 + (codec == "hevc") : end])
    digests = _set_digests(codec, sets)
    return Outline(
        *(state.intdigest(), size, intra, refresh, counts, headers, restarts and headers),
        *(tuple(digests.items()), ends, digests.get(_SEQUENCE_HEADER[codec])),
    )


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
