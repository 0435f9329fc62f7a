"""H.264's sequence parameter set, as far as we need it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from rrvq_common.bitstream.syntax import (
    BitReader,
    BrokenHeaderError,
    read_crop,
    skip_picture_description,
)
from rrvq_common.media.blocks import MACROBLOCK
from rrvq_common.media.picture import Crop

# Only these profiles have a chroma format, bit depths and scaling lists in their SPS.
_HIGH_PROFILES = frozenset({44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244})


@dataclass(frozen=True)
class OrderCycle:
    """How picture order counts follow from frame numbers, where slices do not carry them.

    `steps` are those between reference frames, over and over. `has_deltas` says that slices
    correct the result. The defaults are pic_order_cnt_type 2.
    """

    steps: tuple[int, ...] = (2,)
    non_reference: int = -1
    to_bottom: int = 0
    has_deltas: bool = False


@dataclass(frozen=True)
class H264Sequence:
    """A sequence parameter set. `size` is the coded width and height, before the `crop`.

    `order` is the length of the slices' order count in bits, or else their cycle. `structure_at`
    is the bit of a timing message at which it tells how the picture is shown, if it does.
    """

    separate_planes: bool
    frame_num_bits: int
    order: int | OrderCycle
    may_have_fields: bool
    paired_macroblocks: bool
    size: tuple[int, int]
    crop: Crop
    structure_at: int | None


def read_h264_sequence(reader: BitReader) -> H264Sequence:
    profile = reader.bits(24) >> 16
    reader.unsigned()
    chroma_format, separate_planes = 1, False
    if profile in _HIGH_PROFILES:
        chroma_format = reader.unsigned(3)
        separate_planes = chroma_format == 3 and bool(reader.bits(1))
        reader.skip_codes(2)  # bit depths
        if reader.bits(2) & 1:
            for index in range(12 if chroma_format == 3 else 8):
                if reader.bits(1):
                    _skip_scaling_list(reader, 16 if index < 6 else 64)
    frame_num_bits = reader.unsigned(12) + 4
    order = _read_order(reader)
    reader.unsigned()  # reference frames
    reader.bits(1)
    columns, rows = reader.unsigned() + 1, reader.unsigned() + 1
    may_have_fields = not reader.bits(1)
    paired = may_have_fields and bool(reader.bits(1))
    reader.bits(1)
    size = MACROBLOCK * columns, MACROBLOCK * rows * (1 + may_have_fields)
    crop = read_crop(reader, chroma_format, 1 + may_have_fields)
    return H264Sequence(
        separate_planes,
        frame_num_bits,
        order,
        may_have_fields,
        paired,
        size,
        crop,
        _structure_at(reader),
    )


def _read_order(reader: BitReader) -> int | OrderCycle:
    kind = reader.unsigned(2)
    if kind == 0:
        return reader.unsigned(12) + 4
    if kind == 2:
        return OrderCycle()
    has_deltas, non_reference, to_bottom = not reader.bits(1), reader.signed(), reader.signed()
    steps = tuple(reader.signed() for _ in range(reader.unsigned(255)))
    return OrderCycle(steps or (0,), non_reference, to_bottom, has_deltas)


def _structure_at(reader: BitReader) -> int | None:
    # Some encoders cut the VUI short, and decoders forgive that.
    with suppress(BrokenHeaderError):
        if reader.bits(1):
            skip_picture_description(reader)
            reader.bits(65 * reader.bits(1))  # clock
            delays = [_delay_bits(reader) for _ in range(2) if reader.bits(1)]
            reader.bits(bool(delays))
            if reader.bits(1):
                return delays[0] if delays else 0
    return None


def _delay_bits(reader: BitReader) -> int:
    """The length of the two delays that open a timing message, from hrd_parameters."""
    count = reader.unsigned(31) + 1
    reader.bits(8)
    for _ in range(count):
        reader.skip_codes(2)
        reader.bits(1)
    _, removal, output, _ = (reader.bits(5) for _ in range(4))
    return removal + output + 2


def _skip_scaling_list(reader: BitReader, size: int) -> None:
    scale = 8
    for _ in range(size):
        scale = (scale + reader.signed()) % 256
        # A zero ends the list: the rest repeats the last value, and is not coded.
        if scale == 0:
            return
