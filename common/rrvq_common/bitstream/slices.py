"""Reads where the slices of an access unit begin, in its bytes and in the picture."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from rrvq_common.bitstream.h264_sets import H264Sequence
from rrvq_common.bitstream.parameters import Parameters, is_slice, nal_type
from rrvq_common.bitstream.syntax import BitReader, BrokenHeaderError, unit_offsets
from rrvq_common.media.blocks import MACROBLOCK
from rrvq_common.media.picture import CodedPicture, Picture

MPEG2_CODECS = ("mpeg1video", "mpeg2video")
_HEADER_BYTES = 16
_USUAL_TREE_BLOCK = 64
_MPEG2_LAST_SLICE, _MPEG2_EXTENSION, _MPEG2_PICTURE_CODING = 0xAF, 0xB5, 8


@dataclass(frozen=True)
class Slice:
    """Where a slice begins, in its access unit's bytes and in the picture.

    `address` counts cells in raster order. A cell is `cell` macroblocks (down, across). `field` is
    0 in a frame picture, 1 in a top field and 2 in a bottom field. `frame_num` is H.264's count of
    reference pictures, and `reference` is None where slices do not tell.
    """

    offset: int
    address: int
    cell: tuple[int, int] = (1, 1)
    field: int = 0
    reference: bool | None = None
    frame_num: int | None = None
    idr: bool = False


def cell_grid(shape: tuple[int, int], cell: tuple[int, int]) -> tuple[int, int]:
    """The rows and columns of cells that cover a grid of macroblocks."""
    return -(-shape[0] // cell[0]), -(-shape[1] // cell[1])


def has_slices(picture: Picture) -> bool:
    """Whether a picture comes with a bitstream that we can read. A box's output does not."""
    return picture.coded is not None and picture.coded.codec in ("h264", "hevc", *MPEG2_CODECS)


def read_slices(
    coded: CodedPicture, parameters: Parameters, shape: tuple[int, int]
) -> Iterator[Slice]:
    """The slices whose headers can be read, lazily. `shape` is the grid of macroblocks."""
    if coded.codec in MPEG2_CODECS:
        yield from _mpeg2_slices(coded, shape[1])
    elif coded.codec in ("h264", "hevc"):
        read = _h264_slice if coded.codec == "h264" else _hevc_slice
        for at in unit_offsets(coded):
            if is_slice(coded.codec, coded.data[at]):
                with suppress(BrokenHeaderError):
                    yield read(BitReader(coded.data, at, _HEADER_BYTES), at, parameters, shape)


def _h264_slice(
    reader: BitReader, at: int, parameters: Parameters, shape: tuple[int, int]
) -> Slice:
    first_byte = reader.bits(8)
    # A stream that may have fields is coded in pairs of rows, so it can have one row more.
    address = reader.unsigned((shape[0] + 1) * shape[1])
    reader.unsigned(9)  # slice type
    reader.unsigned(255)  # picture parameter set
    frame_num, field = None, 0
    if sequence := parameters.h264:
        frame_num, field = read_frame_and_field(reader, sequence)
    # A field's macroblock and an MBAFF pair both span 32 rows of the frame.
    cell = (2, 1) if field or (sequence and sequence.paired_macroblocks) else (1, 1)
    idr = nal_type("h264", first_byte) == 5
    return Slice(at, address, cell, field, bool(first_byte & 0x60), frame_num, idr)


def read_frame_and_field(reader: BitReader, sequence: H264Sequence) -> tuple[int, int]:
    """`frame_num` and `field` of an H.264 slice, which follow its picture parameter set."""
    reader.bits(2 * sequence.separate_planes)
    frame_num = reader.bits(sequence.frame_num_bits)
    return frame_num, 1 + reader.bits(1) if sequence.may_have_fields and reader.bits(1) else 0


def _hevc_slice(
    reader: BitReader, at: int, parameters: Parameters, shape: tuple[int, int]
) -> Slice:
    kind = nal_type("hevc", reader.bits(8))
    reader.bits(8)
    cell = (
        (parameters.hevc.tree_block if parameters.hevc else _USUAL_TREE_BLOCK) // MACROBLOCK,
    ) * 2
    address = 0
    if not reader.bits(1):
        # Only random-access pictures have no_output_of_prior_pics_flag.
        reader.bits(kind >= 16)
        reader.unsigned(63)  # picture parameter set
        reader.bits(bool(parameters.hevc_picture and parameters.hevc_picture.dependent_slices))
        rows, columns = cell_grid(shape, cell)
        address = reader.bits((rows * columns - 1).bit_length())
    # Below the random-access types, HEVC gives even NAL types to non-reference pictures.
    return Slice(at, address, cell, reference=kind >= 16 or kind % 2 == 1)


def _mpeg2_slices(coded: CodedPicture, columns: int) -> Iterator[Slice]:
    """MPEG-2's slices, each taken to begin at the start of its row, which it never leaves."""
    data, field = coded.data, 0
    for at in unit_offsets(coded):
        code = data[at]
        if 1 <= code <= _MPEG2_LAST_SLICE:
            yield Slice(at, (code - 1) * columns, (2, 1) if field else (1, 1), field)
        elif code == _MPEG2_EXTENSION:
            extension = data[at + 1 : at + 4]
            if len(extension) == 3 and extension[0] >> 4 == _MPEG2_PICTURE_CODING:
                # picture_structure is 1 or 2 for a field, and 3 for a frame.
                field = (extension[2] & 3) % 3
