"""What a metric sees of a frame, and what it has to offer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rrvq_receiver.metrics.statistics import Statistics

# A second's values are asked for no sooner than this many frames after its last.
LOOKAHEAD_FRAMES = 12


@dataclass(frozen=True, eq=False)
class View:
    """The picture on screen for one frame's time; a missing frame shows the one before again.

    `luma` and `before` are read-only uint8 (rows, columns), possibly with padded rows; `before` is
    the picture of the frame before, or `luma` itself at the start and after a change of size.
    `second` is the second that the frame begins in. `source_motion_energy` is Wolf's TI2 at the
    headend, or None without a reference.
    """

    second: int
    duration_s: float
    luma: np.ndarray
    before: np.ndarray
    statistics: Statistics
    source_motion_energy: float | None


class Metric(Protocol):
    def push(self, view: View) -> None:
        """Frames come in display order. No picture is kept."""

    def take(self, second: int) -> dict[str, float]:
        """That second's values, once and in order. At the stream's end no lookahead follows."""
