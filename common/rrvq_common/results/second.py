"""What a receiver finds out, in the form in which it is stored and uploaded."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

PEAK = 255


class Status(StrEnum):
    """How a frame compares with the reference."""

    INTACT = "intact"
    # Only of a copy, whose pictures are not expected to be identical.
    SIMILAR = "similar"
    DAMAGED = "damaged"
    MISSING = "missing"
    UNMEASURED = "unmeasured"


class Cause(StrEnum):
    """What kind of fault a viewer saw."""

    NONE = "none"
    TRANSMISSION = "transmission"
    FREEZE = "freeze"
    NO_SIGNAL = "no_signal"
    COMPRESSION = "compression"
    SOURCE = "source"


class Outcome(StrEnum):
    """What a second counts as in a report, before any policy is applied."""

    NO_REFERENCE = "no_reference"
    CLEAN = "clean"
    ERRORED = "errored"
    UPSTREAM = "upstream"


@dataclass(frozen=True)
class Unsettled:
    """What a live home saw in those frames of a second for which it had no reference.

    The headend settles them against the channel's record. `channel_time` is the second of that
    record which the home was showing, or None if the home's delay is unknown.
    """

    whole_frames: int = 0
    damaged_frames: int = 0
    missing_frames: int = 0
    dark_frames: int = 0
    channel_time: int | None = None

    @property
    def frames(self) -> int:
        return self.whole_frames + self.damaged_frames + self.missing_frames + self.dark_frames


@dataclass(frozen=True)
class Estimate:
    """A luma MSE on the 8-bit scale, with its 95% interval where the profile gives one."""

    mse: float
    low: float | None = None
    high: float | None = None

    def covers(self, mse: float) -> bool:
        return self.low is not None and self.high is not None and self.low <= mse <= self.high


@dataclass(frozen=True, eq=False)
class BlockMap:
    """The map of one frame. `mse` is float32 (block rows, block columns)."""

    frame: int
    block: int
    mse: np.ndarray


@dataclass(frozen=True)
class Second:
    """One second of one channel in one home. `start` is in whole seconds of Unix time.

    `estimate` is the mean over the measured frames, and None without any. `damaged_share` is the
    share of all its frames' blocks that are visibly damaged, `frozen_share` the share of its time
    that delivery froze. `worst_map` belongs to its worst frame, if any was damaged or missing.
    `score` is from 1 to 5, and `metrics` has names from `metrics.METRICS`.

    `damaged_frames` and `missing_frames` are delivery's faults alone. `upstream_frames` were bad
    before the headend already; they are intact if the headend had the same picture, and otherwise
    among the `unmeasured_frames`.
    """

    start: int
    frames: int
    damaged_frames: int
    missing_frames: int
    unmeasured_frames: int
    estimate: Estimate | None
    damaged_share: float
    frozen_share: float
    cause: Cause
    worst_map: BlockMap | None = None
    score: float | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    upstream_frames: int = 0
    unsettled: Unsettled | None = None

    @property
    def outcome(self) -> Outcome:
        if self.damaged_frames or self.missing_frames:
            return Outcome.ERRORED
        if self.upstream_frames:
            return Outcome.UPSTREAM
        # Frames without a reference may hide damage, so such a second is never counted as good.
        return Outcome.CLEAN if self.frames and not self.unmeasured_frames else Outcome.NO_REFERENCE


def psnr_db(mse: float) -> float:
    return 10 * math.log10(PEAK**2 / mse) if mse > 0 else math.inf
