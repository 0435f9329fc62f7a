"""The data that passes between the receiver's stages."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rrvq_common.media.blocks import Grid
from rrvq_common.media.picture import Picture
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.second import Cause, Estimate, Status


@dataclass(frozen=True)
class FrameMatch:
    """How a frame's picture stands to the reference.

    Unless `fresh`, it is the picture before, held; `silent` says that no signal was coming in.
    `differs` says that it is known not to be the reference's. With `doubtful`, a fault at the
    headend or in this receiver may be why, and the home must not be blamed.
    """

    announced: Announced | None
    fresh: bool
    differs: bool = False
    source_moved: bool = True
    silent: bool = False
    doubtful: bool = False

    @property
    def status(self) -> Status:
        if self.announced is None or self.doubtful:
            return Status.UNMEASURED
        if not self.fresh:
            return Status.MISSING
        return Status.DAMAGED if self.differs else Status.INTACT


@dataclass(frozen=True, eq=False)
class Slot:
    """One frame's time on screen."""

    picture: Picture
    match: FrameMatch

    @property
    def announced(self) -> Announced | None:
        return self.match.announced

    @property
    def fresh(self) -> bool:
        return self.match.fresh

    @property
    def differs(self) -> bool:
        return self.match.differs

    @property
    def duration_s(self) -> float:
        return (self.announced or self.picture).duration / CLOCK_HZ


@dataclass(frozen=True, eq=False)
class MapEstimate:
    """`mse` is float32 in the grid's shape; `estimate` is the whole frame's."""

    mse: np.ndarray
    estimate: Estimate


@dataclass(frozen=True, eq=False)
class FrameResult:
    """`time_s` is Unix time. `mse` is the map, and None where it is all zero or unmeasured.

    `weighted_mse` is for the score, and without a reference comes from the tracker's guess.
    `transport` holds the transport's figures since the frame before.
    """

    frame: int
    time_s: float
    duration_s: float
    status: Status
    cause: Cause
    grid: Grid
    estimate: Estimate | None
    mse: np.ndarray | None
    weighted_mse: float
    quantiser: float | None
    transport: Mapping[str, float]
