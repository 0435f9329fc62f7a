"""Finds the macroblocks whose own data was lost, from the transport's gaps and the slices."""

from __future__ import annotations

from bisect import bisect_left
from itertools import groupby, islice

import numpy as np

from rrvq_common.bitstream.parameters import Parameters
from rrvq_common.bitstream.slices import MPEG2_CODECS, Slice, cell_grid, read_slices
from rrvq_common.media.picture import CodedPicture, Picture

# On an error, FFmpeg's H.264 and MPEG-2 decoders conceal up to 50 coded macroblocks before it.
CONCEALED_BEFORE_CELLS = 35
# Bytes are spread unevenly over a slice, so where a hole lies is known to this share of it.
HOLE_SPREAD = 0.2
# The chance for every macroblock when there is a loss, but nothing says where.
UNLOCATED = 0.5
# The chance for the last slice when the loss seems to have come after its end.
AFTER_THE_END = 0.05


def find_lost(picture: Picture, parameters: Parameters, shape: tuple[int, int]) -> np.ndarray:
    """The chance that each macroblock was lost, float32 of `shape`."""
    lost = np.zeros(shape, np.float32)
    if picture.coded:
        fields = _mark_unit(lost, picture.coded, parameters)
        # The frame's other field may be in the next access unit.
        if fields in ({1}, {2}) and picture.following and picture.coded.codec == "h264":
            second = next(read_slices(picture.following, parameters, shape), None)
            if second and second.field not in (0, *fields):
                _mark_unit(lost, picture.following, parameters)
    if picture.corrupt and not lost.any():
        lost[:] = UNLOCATED
    return lost


def _mark_unit(lost: np.ndarray, coded: CodedPicture, parameters: Parameters) -> set[int]:
    """Raise `lost` by the losses of one access unit; return the fields that it holds."""
    shape = lost.shape[0], lost.shape[1]
    found = read_slices(coded, parameters, shape)
    # Without a gap, only a missing first slice shows; in a container, so do MPEG-2's missing rows.
    read_all = bool(coded.gaps) or (coded.gaps is None and coded.codec == "mpeg2video")
    slices = list(found if read_all else islice(found, 1))
    if not slices and coded.gaps:
        lost[:] = UNLOCATED
    fields = [list(group) for _, group in groupby(slices, lambda item: item.field)]
    ends = [field[0].offset for field in fields[1:]] + [len(coded.data)]
    for field, end in zip(fields, ends, strict=False):
        down, across = field[0].cell
        cells = np.zeros(cell_grid(shape, field[0].cell), np.float32)
        cells.ravel()[: field[0].address] = 1
        if read_all and coded.codec == "mpeg2video":
            _mark_absent_rows(cells, field)
        _mark_gaps(cells, coded, field, end)
        spread = cells.repeat(down, 0).repeat(across, 1) if down * across > 1 else cells
        np.maximum(lost, spread[: shape[0], : shape[1]], out=lost)
    return {field[0].field for field in fields}


def _mark_absent_rows(cells: np.ndarray, slices: list[Slice]) -> None:
    present = {item.address // cells.shape[1] for item in slices}
    cells[[row for row in range(len(cells)) if row not in present]] = 1


def _mark_gaps(grid: np.ndarray, coded: CodedPicture, slices: list[Slice], end: int) -> None:
    """Mark one field's cells. Its bytes end at `end`."""
    cells, is_mpeg2 = grid.ravel(), coded.codec in MPEG2_CODECS
    offsets = [item.offset for item in slices]
    gaps = [gap for gap in coded.gaps or () if offsets[0] < gap[0] <= end]
    for after, group in groupby(gaps, lambda gap: bisect_left(offsets, gap[0])):
        holes, broken, rest = list(group), slices[after - 1], slices[after:]
        foreign = bool(rest) and _is_foreign(rest[0], broken, is_mpeg2=is_mpeg2)
        stop = rest[0].address if rest and not foreign else len(cells)
        if is_mpeg2:
            # An MPEG-2 slice is known only by its row, so all of that row is in doubt.
            stop = max(stop, broken.address + grid.shape[1])
        span = cells[broken.address : stop]
        if holes[0][0] in coded.pes_ends and (foreign or not rest):
            np.maximum(span, AFTER_THE_END, out=span)
        else:
            size = (rest[0].offset if rest else end) - broken.offset + sum(n for _, n in holes)
            share = (holes[0][0] - broken.offset) / size
            np.maximum(span, _from_hole(len(span), share, coded.codec), out=span)
        if foreign and is_mpeg2:
            # Without their picture header, the next picture's slices are decoded over this one.
            cells[rest[0].address :] = 1


def _is_foreign(item: Slice, before: Slice, *, is_mpeg2: bool) -> bool:
    """Whether a slice belongs to a later picture, whose start was lost."""
    if (item.frame_num, item.reference) != (before.frame_num, before.reference):
        return True
    return item.address < before.address or (item.address == before.address and not is_mpeg2)


def _from_hole(count: int, share: float, codec: str) -> np.ndarray:
    """The chance of damage in each cell of a span whose first `share` of bytes arrived.

    Entropy decoding never recovers from a hole, so all is lost from there to the next slice.
    """
    centre = share * count - (0 if codec == "hevc" else CONCEALED_BEFORE_CELLS)
    width = 1 + 4 * HOLE_SPREAD * count * np.sqrt(share * (1 - share))
    chance = 0.5 + 0.5 * np.tanh((np.arange(count, dtype=np.float32) + 1 - centre) * (2 / width))
    return np.where(chance < 0.01, 0, chance)
