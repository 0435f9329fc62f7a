"""The parameter sets of H.264 or HEVC that are in force in a stream."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

from rrvq_common.bitstream.h264_sets import H264Sequence, read_h264_sequence
from rrvq_common.bitstream.hevc_sets import (
    HevcPictureSet,
    HevcSequence,
    read_hevc_picture_set,
    read_hevc_sequence,
)
from rrvq_common.bitstream.syntax import (
    BitReader,
    BrokenHeaderError,
    extradata_offsets,
    has_hole,
    unit_offsets,
)
from rrvq_common.media.picture import CodedPicture, Crop

_H264_SPS, _H264_PPS, HEVC_SPS, HEVC_PPS = 7, 8, 33, 34
PREFIX_SEI = {"h264": 6, "hevc": 39}
_SET_BYTES = 512


@dataclass(frozen=True)
class Parameters:
    """What the syntax of a stream's slice headers depends on.

    It comes from the latest parameter sets, whatever their numbers: broadcasts vary these by
    sequence. `bottom_order` says that H.264's frames give their bottom field's order count too.
    """

    h264: H264Sequence | None = None
    bottom_order: bool = False
    hevc: HevcSequence | None = None
    hevc_picture: HevcPictureSet | None = None

    @property
    def frame_num_bits(self) -> int | None:
        return self.h264.frame_num_bits if self.h264 else None

    def crop_to(self, width: int, height: int) -> Crop:
        """What was cut off a picture of this size; nothing if the sets are not the picture's."""
        if sequence := self.h264 or self.hevc:
            left, top, right, bottom = crop = sequence.crop
            if sequence.size == (left + width + right, top + height + bottom):
                return crop
        return Crop()


def nal_type(codec: str, first_byte: int) -> int:
    return first_byte & 0x1F if codec == "h264" else first_byte >> 1 & 0x3F


def is_slice(codec: str, first_byte: int) -> bool:
    kind = nal_type(codec, first_byte)
    # Of H.264's data partitions, only A (type 2) has a slice header.
    return kind in (1, 2, 5) if codec == "h264" else kind <= 9 or 16 <= kind <= 21


def _container_parameters(coded: CodedPicture) -> Parameters:
    """The parameters in the container's header, which hold until the stream has its own."""
    known = Parameters()
    for at in extradata_offsets(coded):
        known = _read_set(known, coded.codec, coded.extradata or b"", at)
    return known


def update_parameters(known: Parameters, coded: CodedPicture) -> Parameters:
    """The parameters for this picture: `known`, updated from the sets before its first slice."""
    if coded.codec not in PREFIX_SEI:
        return known
    if not (known.h264 or known.hevc) and coded.extradata:
        known = _container_parameters(coded)
    for at in unit_offsets(coded):
        if is_slice(coded.codec, coded.data[at]):
            break
        # A set with a hole in it could still parse, to wrong values.
        if not has_hole(coded, at):
            known = _read_set(known, coded.codec, coded.data, at)
    return known


def _read_set(known: Parameters, codec: str, data: bytes | memoryview, at: int) -> Parameters:
    kind = codec, nal_type(codec, data[at])
    with suppress(BrokenHeaderError):
        if kind == ("h264", _H264_SPS):
            return replace(known, h264=read_h264_sequence(BitReader(data, at + 1, _SET_BYTES)))
        if kind == ("h264", _H264_PPS):
            reader = BitReader(data, at + 1, 8)
            reader.skip_codes(2)
            return replace(known, bottom_order=bool(reader.bits(2) & 1))
        if kind == ("hevc", HEVC_SPS):
            return replace(known, hevc=read_hevc_sequence(BitReader(data, at + 2, 4 * _SET_BYTES)))
        if kind == ("hevc", HEVC_PPS):
            return replace(known, hevc_picture=read_hevc_picture_set(BitReader(data, at + 2, 16)))
    return known
