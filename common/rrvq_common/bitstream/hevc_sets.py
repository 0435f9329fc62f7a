"""HEVC's sequence and picture parameter sets, as far as we need them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from rrvq_common.bitstream.syntax import (
    BitReader,
    BrokenHeaderError,
    read_crop,
    skip_picture_description,
)
from rrvq_common.media.picture import Crop


@dataclass(frozen=True)
class HevcSequence:
    """A sequence parameter set. `size` is the coded width and height, before the `crop`.

    `short_term` has the sets of references, as distances; `long_term` counts candidates.
    `has_structure` says that timing messages tell how each picture is shown.
    """

    number: int
    chroma_format: int
    separate_planes: bool
    size: tuple[int, int]
    crop: Crop
    order_count_bits: int
    tree_block: int
    sample_offsets: bool
    short_term: list[list[int]]
    long_term: int | None
    temporal_vectors: bool
    has_structure: bool


@dataclass(frozen=True)
class HevcPictureSet:
    """The opening fields of a picture parameter set."""

    number: int
    sequence: int
    dependent_slices: bool
    output_flag: int
    extra_bits: int
    qp: int


def read_hevc_picture_set(reader: BitReader) -> HevcPictureSet:
    number, sequence = reader.unsigned(63), reader.unsigned(15)
    dependent_slices, output_flag, extra_bits = bool(reader.bits(1)), reader.bits(1), reader.bits(3)
    reader.bits(2)
    reader.skip_codes(2)  # numbers of references
    # The set codes init_qp_minus26.
    qp = 26 + reader.signed()
    return HevcPictureSet(number, sequence, dependent_slices, output_flag, extra_bits, qp)


def read_hevc_sequence(reader: BitReader) -> HevcSequence:
    sub_layers = reader.bits(8) >> 1 & 7
    reader.bits(96)  # profile, tier and level
    if sub_layers:
        present = [reader.bits(2) for _ in range(8)][:sub_layers]
        reader.bits(sum(88 * (flags >> 1) + 8 * (flags & 1) for flags in present))
    number = reader.unsigned(15)
    chroma_format = reader.unsigned(3)
    separate_planes = chroma_format == 3 and bool(reader.bits(1))
    size = reader.unsigned(), reader.unsigned()
    crop = read_crop(reader, chroma_format)
    reader.skip_codes(2)  # bit depths
    order_count_bits = reader.unsigned(12) + 4
    reader.skip_codes(3 * (sub_layers + 1 if reader.bits(1) else 1))  # buffering
    log2_size = 3 + reader.unsigned(3) + reader.unsigned(3)
    # HEVC's profiles allow coding tree blocks of 16 to 64 pixels only.
    if not 4 <= log2_size <= 6:
        raise BrokenHeaderError
    reader.skip_codes(4)  # transform sizes and depths
    if reader.bits(1) and reader.bits(1):
        _skip_scaling_lists(reader)
    sample_offsets = bool(reader.bits(2) & 1)
    if reader.bits(1):  # PCM
        reader.bits(8)
        reader.skip_codes(2)
        reader.bits(1)
    short_term: list[list[int]] = []
    for _ in range(reader.unsigned(64)):
        short_term.append(read_reference_set(reader, short_term, in_slice=False))
    long_term = reader.unsigned(32) if reader.bits(1) else None
    reader.bits((long_term or 0) * (order_count_bits + 1))
    return HevcSequence(
        *(number, chroma_format, separate_planes, size, crop, order_count_bits, 1 << log2_size),
        *(sample_offsets, short_term, long_term),
        temporal_vectors=bool(reader.bits(1)),
        has_structure=_has_structure(reader),
    )


def _has_structure(reader: BitReader) -> bool:
    """The VUI's frame_field_info_present_flag."""
    with suppress(BrokenHeaderError):
        if reader.bits(2) & 1:
            skip_picture_description(reader)
            return bool(reader.bits(3) & 1)
    return False


def _skip_scaling_lists(reader: BitReader) -> None:
    # Sizes 4×4 to 32×32. The two largest have a DC coefficient before their 64 others.
    for lists, codes in ((6, 16), (6, 64), (6, 65), (2, 65)):
        for _ in range(lists):
            reader.skip_codes(codes if reader.bits(1) else 1)


def read_reference_set(reader: BitReader, earlier: list[list[int]], *, in_slice: bool) -> list[int]:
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
