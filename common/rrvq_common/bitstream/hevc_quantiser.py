"""The quantiser in the first slice header of an HEVC I picture."""

from __future__ import annotations

from contextlib import suppress

from rrvq_common.bitstream.hevc_sets import (
    HevcPictureSet,
    HevcSequence,
    read_hevc_picture_set,
    read_hevc_sequence,
    read_reference_set,
)
from rrvq_common.bitstream.parameters import HEVC_PPS, HEVC_SPS, is_slice, nal_type
from rrvq_common.bitstream.syntax import (
    BitReader,
    BrokenHeaderError,
    extradata_offsets,
    unit_offsets,
)
from rrvq_common.media.picture import CodedPicture

_SET_BYTES, _HEADER_BYTES = 2048, 128
_I_SLICE, _FIRST_RANDOM_ACCESS, _IDR = 2, 16, (19, 20)


class HevcQuantiser:
    """A reader of HEVC's slice QP, which keeps the parameter sets that it has passed."""

    def __init__(self) -> None:
        self._sequences: dict[int, HevcSequence] = {}
        self._pictures: dict[int, HevcPictureSet] = {}

    def read(self, coded: CodedPicture) -> int | None:
        """The QP of the picture's first slice; None unless that is an I slice that can be read."""
        for at in extradata_offsets(coded):
            self._read_set(coded.extradata or b"", at)
        first_gap = min((gap for gap, _ in coded.gaps or ()), default=None)
        for at in unit_offsets(coded):
            if first_gap is not None and first_gap < at + _HEADER_BYTES:
                break
            if is_slice("hevc", coded.data[at]):
                with suppress(BrokenHeaderError, KeyError):
                    return self._slice_qp(BitReader(coded.data, at, _HEADER_BYTES))
                break
            self._read_set(coded.data, at)
        return None

    def _read_set(self, data: bytes | memoryview, at: int) -> None:
        kind = nal_type("hevc", data[at])
        with suppress(BrokenHeaderError):
            if kind == HEVC_SPS:
                sequence = read_hevc_sequence(BitReader(data, at + 2, _SET_BYTES))
                self._sequences[sequence.number] = sequence
            elif kind == HEVC_PPS:
                picture = read_hevc_picture_set(BitReader(data, at + 2, _HEADER_BYTES))
                self._pictures[picture.number] = picture

    def _slice_qp(self, reader: BitReader) -> int | None:
        kind = nal_type("hevc", reader.bits(16) >> 8)
        if not reader.bits(1):  # the picture's first slice
            return None
        reader.bits(kind >= _FIRST_RANDOM_ACCESS)
        picture = self._pictures[reader.unsigned(63)]
        sequence = self._sequences[picture.sequence]
        reader.bits(picture.extra_bits)
        if reader.unsigned(2) != _I_SLICE:
            return None
        reader.bits(picture.output_flag + 2 * sequence.separate_planes)
        if kind not in _IDR:
            _skip_references(reader, sequence)
        if sequence.sample_offsets:
            reader.bits(2 if sequence.chroma_format and not sequence.separate_planes else 1)
        return picture.qp + reader.signed()


def _skip_references(reader: BitReader, sequence: HevcSequence) -> None:
    order_count_bits = sequence.order_count_bits
    reader.bits(order_count_bits)
    if reader.bits(1):
        reader.bits((len(sequence.short_term) - 1).bit_length())
    else:
        read_reference_set(reader, sequence.short_term, in_slice=True)
    if (candidates := sequence.long_term) is not None:
        listed = reader.unsigned(candidates) if candidates else 0
        for index in range(listed + reader.unsigned(32)):
            reader.bits((candidates - 1).bit_length() if index < listed else order_count_bits + 1)
            reader.skip_codes(reader.bits(1))
    reader.bits(sequence.temporal_vectors)
