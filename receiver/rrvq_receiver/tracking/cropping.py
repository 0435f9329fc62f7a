"""From the grid of coded macroblocks to that of the cropped picture, which maps are on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rrvq_common.media.blocks import MACROBLOCK, Grid
from rrvq_common.media.picture import Crop
from rrvq_receiver.tracking.track import Motion, Track


@dataclass(frozen=True)
class CodedGrid:
    """The macroblocks that slices and vectors refer to, around a picture of this size."""

    height: int
    width: int
    crop: Crop

    @property
    def shape(self) -> tuple[int, int]:
        left, top, right, bottom = self.crop
        return Grid(top + self.height + bottom, left + self.width + right, MACROBLOCK).shape

    @property
    def shown_shape(self) -> tuple[int, int]:
        return Grid(self.height, self.width, MACROBLOCK).shape

    def shown(self, track: Track) -> Track:
        """A Track of this grid on the picture's, whose cells overlap up to four macroblocks.

        A cell is lost by area, marked by the worst of them, and moves as the one at its centre.
        """
        if not (self.crop.left or self.crop.top) and self.shape == self.shown_shape:
            return track
        rows, down = _overlaps(self.crop.top, self.height)
        columns, across = _overlaps(self.crop.left, self.width)
        corners = rows[:, None, :, None], columns[None, :, None, :]
        areas = down[:, None, :, None] * across[None, :, None, :]
        lost, marks = (track.lost[corners] * areas).sum((0, 1)), track.marks[corners].max((0, 1))
        lost.flags.writeable = marks.flags.writeable = False
        if motion := track.motion:
            row, column = (
                np.where(shares[1] > 0.5, cells[1], cells[0])
                for cells, shares in ((rows, down), (columns, across))
            )
            parts = motion.weights, motion.vectors
            motion = Motion(*(part.take(row, 1).take(column, 2) for part in parts))
        return replace(track, lost=lost, marks=marks, motion=motion)


def _overlaps(start: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis, each cell's first and last macroblock and their shares: both (2, cells)."""
    begins = np.arange(start, start + length, MACROBLOCK)
    ends = np.minimum(begins + MACROBLOCK, start + length)
    cells = np.stack([begins, ends - 1]) // MACROBLOCK
    second = (ends - np.maximum(cells[1] * MACROBLOCK, begins)) / (ends - begins)
    return cells, np.stack([1 - second, second]).astype(np.float32)
