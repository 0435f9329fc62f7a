"""The data that passes between the receiver's stages."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from rrvq_common.media.blocks import Grid
from rrvq_common.media.picture import Picture
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.origin import Comparison, Condition, Origin, Reception, attribute
from rrvq_common.results.second import Cause, Estimate, Status


class FrameMatch(NamedTuple):
    """What is known of one frame, in the words of the table of rules.

    Unless `fresh`, the picture before it stayed on screen. `differs` says that what was on screen
    is not the reference's picture, and `source_moved` that the reference's own had changed.
    `stalled` says that a player had nothing to show.
    """

    announced: Announced | None
    fresh: bool
    home: Reception
    picture: Comparison = Comparison.UNCOMPARED
    channel: Condition = Condition.UNKNOWN
    differs: bool = False
    source_moved: bool = True
    stalled: bool = False

    @property
    def origin(self) -> Origin:
        return attribute(self.home, self.picture, self.channel)

    @property
    def status(self) -> Status:
        if self.picture is Comparison.IDENTICAL and self.origin is not Origin.PROBE:
            return Status.INTACT
        if self.picture is Comparison.SIMILAR and self.origin is not Origin.PROBE:
            return Status.SIMILAR
        if not (self.announced or self.stalled) or self.origin is not Origin.DELIVERY:
            return Status.UNMEASURED
        return Status.DAMAGED if self.fresh else Status.MISSING


class CopyView(NamedTuple):
    """What its signature says of a copy's frame. All are luma MSEs against the reference.

    `steady_mse` is the copy's own noise, as learnt by now. `measured_mse` is this frame's whole
    error, unbiased but rough, and `coarse_mse` the same for the means of its macroblocks.
    `received` is the picture before calibration. `frozen` says that it repeats the one before,
    noise apart, though the reference has moved. `faint` says that it differs so little that only a
    loss which has reached it would make that damage. If its error is not even `raised` above the
    usual, the tracker has to be sure of that.
    """

    received: Picture
    steady_mse: float
    measured_mse: float
    coarse_mse: float
    frozen: bool = False
    faint: bool = False
    raised: bool = True


class Slot(NamedTuple):
    """One frame's time on screen.

    `time_s` is Unix time, or live run time. `channel_time_s` is when the headend had that moment of
    the channel, if the delay is known. The `picture` of a `copy` is calibrated, and has the
    reference's size. `transport` holds the transport's figures since the slot before.
    """

    picture: Picture
    match: FrameMatch
    time_s: float
    channel_time_s: float | None = None
    copy: CopyView | None = None
    transport: Mapping[str, float] = MappingProxyType({})

    @property
    def noise(self) -> float | None:
        """The MSE that is no damage. None where pictures should be identical."""
        return self.copy.steady_mse if self.copy else None

    @property
    def announced(self) -> Announced | None:
        return self.match.announced

    @property
    def fresh(self) -> bool:
        return self.match.fresh

    @property
    def differs(self) -> bool:
        """Whether delivery has made it differ from the reference, so that it needs a map."""
        return self.match.differs and self.match.status is not Status.UNMEASURED

    @property
    def duration_s(self) -> float:
        return (self.match.announced or self.picture).duration / CLOCK_HZ


@dataclass(frozen=True, eq=False)
class MapEstimate:
    """A frame's map, float32 in the grid's shape, and the `estimate` for the whole frame.

    For a copy, `damage` is the part of the map that is not the copy's own noise.
    """

    mse: np.ndarray
    estimate: Estimate
    damage: np.ndarray | None = None

    @property
    def damage_mse(self) -> np.ndarray:
        return self.mse if self.damage is None else self.damage


@dataclass(frozen=True, eq=False)
class FrameResult:
    """The finished result of one frame.

    `time_s` is Unix time. `mse` is the map, and None where it is all zero or unmeasured.
    `weighted_mse` is for the score, and without a reference comes from the tracker's guess.
    `transport` holds the transport's figures since the frame before. `unsettled` is what the home
    saw, if the channel's record is to decide the frame. `steady_mse` is a copy's own noise, and
    `damage_mse` the map without it.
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
    origin: Origin = Origin.NONE
    fresh: bool = True
    unsettled: Reception | None = None
    channel_time_s: float | None = None
    steady_mse: float | None = None
    damage_mse: np.ndarray | None = None
    # Of a similar frame, which has no map: each block's guessed MSE, as a multiple of the frame's.
    noise_shares: np.ndarray | None = None
