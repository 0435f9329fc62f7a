"""What is kept of a frame, and what the estimator comes to believe about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rrvq_common.media.blocks import Grid
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import DEFAULT_BLOCK, Scheme
from rrvq_receiver.frames import Slot
from rrvq_receiver.metrics.statistics import Statistics

_ACTIVITY_GAIN = np.float32(0.25)


@dataclass(frozen=True, eq=False)
class Evidence:
    """`own` holds our projections if the frame is known to differ; `announced` is None without a
    reference. `activity` is the recent change of each macroblock between decoded pictures, and
    `held` counts the frames for which this picture has outstayed its own.
    """

    grid: Grid
    announced: Announced | None
    own: np.ndarray | None
    statistics: Statistics
    activity: np.ndarray
    held: int
    codec: str


@dataclass(frozen=True, eq=False)
class Forecast:
    """The prior over the levels, float32 (levels, blocks), and what it was made from.

    `inherited` is the MSE that prediction carries into each macroblock.
    """

    features: np.ndarray
    prior: np.ndarray
    inherited: np.ndarray


class EvidenceTaker:
    def __init__(self, scheme: Scheme | None) -> None:
        self._scheme = scheme
        self._activity = np.zeros((0, 0), np.float32)
        self._held = 0

    def take(self, slot: Slot, statistics: Statistics) -> Evidence:
        if self._activity.shape != statistics.change.shape:
            self._activity = statistics.change
        if slot.fresh:
            change = statistics.change / np.float32(1 + self._held)
            self._activity = self._activity + _ACTIVITY_GAIN * (change - self._activity)
        self._held = 0 if slot.fresh else self._held + 1
        own = None
        if slot.differs and slot.announced and self._scheme:
            own = self._scheme.project(slot.picture, slot.announced.frame)
        return Evidence(
            Grid(statistics.grid.height, statistics.grid.width, DEFAULT_BLOCK),
            slot.announced,
            own,
            statistics,
            self._activity,
            self._held,
            slot.picture.coded.codec if slot.picture.coded else "",
        )
