"""The few fields of H.264's and HEVC's parameter sets that it takes to read a slice header."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

from rrvq_common.bitstream.syntax import (
    BitReader,
    BrokenHeaderError,
    extradata_offsets,
    unit_offsets,
)
from rrvq_common.media.picture import CodedPicture

_H264_SPS, HEVC_SPS, HEVC_PPS = 7, 33, 34
# Only these profiles have a chroma format, bit depths and scaling lists in their SPS.
_H264_HIGH_PROFILES = frozenset({44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244})
_SET_BYTES = 512


@dataclass(frozen=True)
class Parameters:
    """What the syntax of a stream's slice headers depends on.

    It comes from the latest parameter sets, whatever their numbers: broadcasts vary these by
    sequence.
    """

    frame_num_bits: int | None = None
    separate_planes: bool = False
    may_have_fields: bool = False
    paired_macroblocks: bool = False
    tree_block: int = 64
    dependent_slices: bool = False


@dataclass(frozen=True)
class HevcSequence:
    """The opening fields of an HEVC sequence parameter set."""

    number: int
    chroma_format: int
    separate_planes: bool
    order_count_bits: int
    tree_block: int


def nal_type(codec: str, first_byte: int) -> int:
    return first_byte & 0x1F if codec == "h264" else first_byte >> 1 & 0x3F


def is_slice(codec: str, first_byte: int) -> bool:
    kind = nal_type(codec, first_byte)
    # Of H.264's data partitions, only A (type 2) has a slice header.
    return kind in (1, 2, 5) if codec == "h264" else kind <= 9 or 16 <= kind <= 21


def update_parameters(known: Parameters, coded: CodedPicture) -> Parameters:
    """The parameters that hold for this picture.

    They are `known`, updated from the container's header and the sets before the first slice.
    """
    if coded.codec not in ("h264", "hevc"):
        return known
    for at in extradata_offsets(coded):
        known = _read_set(known, coded.codec, coded.extradata or b"", at)
    for at in unit_offsets(coded):
        if is_slice(coded.codec, coded.data[at]):
            break
        # A set with a hole in it could still parse, to wrong values.
        if not any(at <= gap < at + _SET_BYTES for gap, _ in coded.gaps or ()):
            known = _read_set(known, coded.codec, coded.data, at)
    return known


def _read_set(known: Parameters, codec: str, data: bytes | memoryview, at: int) -> Parameters:
    kind = codec, nal_type(codec, data[at])
    with suppress(BrokenHeaderError):
        if kind == ("h264", _H264_SPS):
            return _h264_sequence(BitReader(data, at + 1, _SET_BYTES))
        if kind == ("hevc", HEVC_SPS):
            sequence = read_hevc_sequence(BitReader(data, at + 2, _SET_BYTES))
            return replace(known, tree_block=sequence.tree_block)
        if kind == ("hevc", HEVC_PPS):
            reader = BitReader(data, at + 2, 8)
            skip_codes(reader, 2)
            return replace(known, dependent_slices=bool(reader.bits(1)))
    return known


def _h264_sequence(reader: BitReader) -> Parameters:
    profile = reader.bits(24) >> 16
    reader.unsigned()
    separate_planes = False
    if profile in _H264_HIGH_PROFILES:
        full_chroma = reader.unsigned(3) == 3
        separate_planes = full_chroma and bool(reader.bits(1))
        skip_codes(reader, 2)  # bit depths
        if reader.bits(2) & 1:
            for index in range(12 if full_chroma else 8):
                if reader.bits(1):
                    _skip_scaling_list(reader, 16 if index < 6 else 64)
    frame_num_bits = reader.unsigned(12) + 4
    order_count_type = reader.unsigned(2)
    if order_count_type == 0:
        reader.unsigned()
    elif order_count_type == 1:
        reader.bits(1)
        skip_codes(reader, 2)
        skip_codes(reader, reader.unsigned(255))
    reader.unsigned()  # reference frames
    reader.bits(1)
    skip_codes(reader, 2)  # picture size
    may_have_fields = not reader.bits(1)
    paired = may_have_fields and bool(reader.bits(1))
    return Parameters(frame_num_bits, separate_planes, may_have_fields, paired)


def _skip_scaling_list(reader: BitReader, size: int) -> None:
    scale = 8
    for _ in range(size):
        scale = (scale + reader.signed()) % 256
        # A zero ends the list: the rest repeats the last value, and is not coded.
        if scale == 0:
            return


def read_hevc_sequence(reader: BitReader) -> HevcSequence:
    """Reads a sequence parameter set as far as the size of its coding blocks."""
    sub_layers = reader.bits(8) >> 1 & 7
    reader.bits(96)  # profile, tier and level
    if sub_layers:
        present = [reader.bits(2) for _ in range(8)][:sub_layers]
        reader.bits(sum(88 * (flags >> 1) + 8 * (flags & 1) for flags in present))
    number = reader.unsigned(15)
    chroma_format = reader.unsigned(3)
    separate_planes = chroma_format == 3 and bool(reader.bits(1))
    skip_codes(reader, 2)  # picture size
    skip_codes(reader, 4 * reader.bits(1))  # cropping
    skip_codes(reader, 2)  # bit depths
    order_count_bits = reader.unsigned(12) + 4
    skip_codes(reader, 3 * (sub_layers + 1 if reader.bits(1) else 1))  # buffering
    log2_size = 3 + reader.unsigned(3) + reader.unsigned(3)
    # HEVC's profiles allow coding tree blocks of 16 to 64 pixels only.
    if not 4 <= log2_size <= 6:
        raise BrokenHeaderError
    return HevcSequence(number, chroma_format, separate_planes, order_count_bits, 1 << log2_size)


def skip_codes(reader: BitReader, count: int) -> None:
    for _ in range(count):
        reader.unsigned()
