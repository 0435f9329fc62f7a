"""The quantiser in the first slice header of an HEVC I picture."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from rrvq_common.bitstream.parameters import (
    HEVC_PPS,
    HEVC_SPS,
    HevcSequence,
    is_slice,
    nal_type,
    read_hevc_sequence,
    skip_codes,
)
from rrvq_common.bitstream.syntax import (
    BitReader,
    BrokenHeaderError,
    extradata_offsets,
    unit_offsets,
)
from rrvq_common.media.picture import CodedPicture

_SET_BYTES, _HEADER_BYTES = 2048, 128
_I_SLICE, _FIRST_RANDOM_ACCESS, _IDR = 2, 16, (19, 20)


@dataclass(frozen=True)
class _Sequence:
    """What a slice header's syntax depends on in a sequence parameter set.

    `short_term` has the sets of references, as distances; `long_term` counts candidates.
    """

    start: HevcSequence
    sample_offsets: bool
    short_term: list[list[int]]
    long_term: int | None
    temporal_vectors: bool


@dataclass(frozen=True)
class _PictureSet:
    sequence: int
    output_flag: int
    extra_bits: int
    qp: int


class HevcQuantiser:
    """A reader of HEVC's slice QP, which keeps the parameter sets that it has passed."""

    def __init__(self) -> None:
        self._sequences: dict[int, _Sequence] = {}
        self._pictures: dict[int, _PictureSet] = {}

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
                sequence = _sequence(BitReader(data, at + 2, _SET_BYTES))
                self._sequences[sequence.start.number] = sequence
            elif kind == HEVC_PPS:
                reader = BitReader(data, at + 2, _HEADER_BYTES)
                number = reader.unsigned(63)
                self._pictures[number] = _picture_set(reader)

    def _slice_qp(self, reader: BitReader) -> int | None:
        kind = nal_type("hevc", reader.bits(16) >> 8)
        if not reader.bits(1):  # the picture's first slice
            return None
        reader.bits(kind >= _FIRST_RANDOM_ACCESS)
        picture = self._pictures[reader.unsigned(63)]
        sequence = self._sequences[picture.sequence]
        start = sequence.start
        reader.bits(picture.extra_bits)
        if reader.unsigned(2) != _I_SLICE:
            return None
        reader.bits(picture.output_flag + 2 * start.separate_planes)
        if kind not in _IDR:
            _skip_references(reader, sequence)
        if sequence.sample_offsets:
            reader.bits(2 if start.chroma_format and not start.separate_planes else 1)
        return picture.qp + reader.signed()


def _picture_set(reader: BitReader) -> _PictureSet:
    sequence = reader.unsigned(15)
    output_flag, extra_bits = reader.bits(2) & 1, reader.bits(3)
    reader.bits(2)
    skip_codes(reader, 2)  # numbers of references
    # The set codes init_qp_minus26.
    return _PictureSet(sequence, output_flag, extra_bits, 26 + reader.signed())


def _sequence(reader: BitReader) -> _Sequence:
    start = read_hevc_sequence(reader)
    skip_codes(reader, 4)  # transform sizes and depths
    if reader.bits(1) and reader.bits(1):
        _skip_scaling_lists(reader)
    sample_offsets = bool(reader.bits(2) & 1)
    if reader.bits(1):  # PCM
        reader.bits(8)
        skip_codes(reader, 2)
        reader.bits(1)
    short_term: list[list[int]] = []
    for _ in range(reader.unsigned(64)):
        short_term.append(_reference_set(reader, short_term, in_slice=False))
    long_term = reader.unsigned(32) if reader.bits(1) else None
    reader.bits((long_term or 0) * (start.order_count_bits + 1))
    return _Sequence(start, sample_offsets, short_term, long_term, bool(reader.bits(1)))


def _skip_scaling_lists(reader: BitReader) -> None:
    # Sizes 4×4 to 32×32. The two largest have a DC coefficient before their 64 others.
    for lists, codes in ((6, 16), (6, 64), (6, 65), (2, 65)):
        for _ in range(lists):
            skip_codes(reader, codes if reader.bits(1) else 1)


def _reference_set(reader: BitReader, earlier: list[list[int]], *, in_slice: bool) -> list[int]:
    """A short-term reference picture set, as distances from the current picture.

    They are in the standard's order: the past, then the future, each nearest first.
    """
    distances = []
    if earlier and reader.bits(1):
        model = earlier[-1 - (reader.unsigned(len(earlier) - 1) if in_slice else 0)]
        shift = (1 - 2 * reader.bits(1)) * (reader.unsigned() + 1)
        distances = [each + shift for each in (*model, 0) if reader.bits(1) or reader.bits(1)]
    else:
        for sign, count in ((-1, reader.unsigned(16)), (1, reader.unsigned(16))):
            distance = 0
            for _ in range(count):
                distance += sign * (reader.unsigned() + 1)
                reader.bits(1)
                distances.append(distance)
    return sorted(filter(None, distances), key=lambda each: (each > 0, abs(each)))


def _skip_references(reader: BitReader, sequence: _Sequence) -> None:
    order_count_bits = sequence.start.order_count_bits
    reader.bits(order_count_bits)
    if reader.bits(1):
        reader.bits((len(sequence.short_term) - 1).bit_length())
    else:
        _reference_set(reader, sequence.short_term, in_slice=True)
    if (candidates := sequence.long_term) is not None:
        listed = reader.unsigned(candidates) if candidates else 0
        for index in range(listed + reader.unsigned(32)):
            reader.bits((candidates - 1).bit_length() if index < listed else order_count_bits + 1)
            skip_codes(reader, reader.bits(1))
    reader.bits(sequence.temporal_vectors)
