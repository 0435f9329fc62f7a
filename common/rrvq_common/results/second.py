"""What a receiver finds out, in the form in which it is stored and uploaded."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

PEAK = 255


class Status(StrEnum):
    INTACT = "intact"
    DAMAGED = "damaged"
    MISSING = "missing"
    UNMEASURED = "unmeasured"


class Cause(StrEnum):
    NONE = "none"
    TRANSMISSION = "transmission"
    FREEZE = "freeze"
    NO_SIGNAL = "no_signal"
    COMPRESSION = "compression"
    SOURCE = "source"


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
    `score` is from 1 to 5, and `metrics` has names from `metric_names.METRICS`.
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


def psnr_db(mse: float) -> float:
    return 10 * math.log10(PEAK**2 / mse) if mse > 0 else math.inf
