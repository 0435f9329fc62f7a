"""What the estimator keeps of each picture."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rrvq_common.bitstream.slices import has_slices
from rrvq_common.media.blocks import Grid
from rrvq_common.media.motion_energy import from_level
from rrvq_common.media.picture import eight_bit_luma
from rrvq_common.media.statistics import Statistics
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import DEFAULT_BLOCK, Scheme
from rrvq_common.simd.building import kernel
from rrvq_receiver.estimation.fusion.clues import Clues, find_clues
from rrvq_receiver.frames import Slot

_ACTIVITY_GAIN = np.float32(0.25)


class CopyError(NamedTuple):
    """What is known of a copy's MSE before any map: its steady level, and this frame's, roughly."""

    steady_mse: float
    rough_mse: float


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the estimator keeps of one received picture.

    `own` holds our projections if the frame is known to differ; `announced` is None without a
    reference. `activity` is the recent change of each macroblock between decoded pictures, and
    `held` counts the frames for which this picture has stayed on screen beyond its own.

    A frame is not `tracked` if it has no slices, or is a copy. It then has `clues` if it
    differs, or if the frame before it does.
    """

    grid: Grid
    announced: Announced | None
    own: np.ndarray | None
    statistics: Statistics
    activity: np.ndarray
    held: int
    codec: str
    tracked: bool = True
    clues: Clues | None = None
    copy: CopyError | None = None


class EvidenceTaker:
    """The maker of each frame's Evidence, which follows activity from picture to picture.

    `always_clues` takes clues of tracked frames too, to measure what they would add.
    """

    def __init__(self, scheme: Scheme | None, *, always_clues: bool = False) -> None:
        self._scheme = scheme
        self._always_clues = always_clues
        self._activity = np.zeros((0, 0), np.float32)
        self._held = 0
        self._pictures_alone = False
        self._before: tuple[np.ndarray, int, Evidence] | None = None

    def take(self, slot: Slot, statistics: Statistics) -> Evidence:
        copy = slot.copy and CopyError(slot.copy.steady_mse, slot.copy.measured_mse)
        picture, announced = slot.picture, slot.announced
        if picture.undecoded or self._activity.shape != statistics.change.shape:
            self._activity = statistics.change
        if slot.fresh and not picture.undecoded:
            # After a freeze, one picture makes up the change of all the frames that were missed.
            self._activity = _followed(self._activity, statistics.change, 1 + self._held)
            self._pictures_alone = not has_slices(picture)
        self._held = 0 if slot.fresh else self._held + 1
        own = None
        if slot.differs and announced and self._scheme:
            own = self._scheme.project(picture, announced.frame)
        tracked = announced is None or not (self._pictures_alone or copy)
        block = self._scheme.block if self._scheme else DEFAULT_BLOCK
        evidence = Evidence(
            Grid(statistics.grid.height, statistics.grid.width, block),
            announced,
            own,
            statistics,
            self._activity,
            self._held,
            picture.coded.codec if picture.coded else "",
            tracked,
            self._clues(slot, statistics) if self._always_clues or not tracked else None,
            copy,
        )
        self._before = None if picture.undecoded else (picture.luma, picture.bit_depth, evidence)
        return evidence

    def _clues(self, slot: Slot, statistics: Statistics) -> Clues | None:
        picture = slot.picture
        before, depth, earlier = self._before or (picture.luma, picture.bit_depth, None)
        # The jump of the picture that mends an error tells of that error's size.
        if not slot.announced or not (slot.differs or (earlier and earlier.own is not None)):
            return None
        luma = eight_bit_luma(picture.luma, picture.bit_depth)
        before = eight_bit_luma(before, depth) if before.shape == luma.shape else luma
        source_energy = from_level(slot.announced.motion)
        last = earlier.clues if earlier else None
        return find_clues(luma, before, statistics, source_energy, last)


@kernel
def _followed(activity: np.ndarray, change: np.ndarray, frames: int) -> np.ndarray:
    return activity + _ACTIVITY_GAIN * (change / np.float32(frames) - activity)
