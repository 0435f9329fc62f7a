"""Huynh-Thu and Ghanbari's detector of frozen frames, and their temporal quality.

Where we had to choose, in following Ramancha's thesis:

Durations are percentages of the window, and the logarithm is natural: freezes of 1%, 5% and 20%
then score 4.38, 3.51 and 2.59, and no freeze scores 5. A bin holds the freezes of one length in
milliseconds. A frame too far from a freeze's first picture may begin the next. To save a pass over
the pixels, our form uses luma alone, and estimates that distance as the larger of the summed MSEs
and a bound from macroblock statistics. `frozen_frames` is the exact detector, on Y, U and V.

The thesis finds, as we do, that this detects well but correlates poorly with quality.

Our form and the exact one both flag 4.5% of the unrepeated frames of Big Buck Bunny in `rrvq lab
temporal-metrics`, and 33% and 36% of the first 90 frames of the undamaged, slow clip `cars`.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np

from rrvq_common.media.looks import Freezes
from rrvq_receiver.metrics.view import Steps, View, Window

WINDOW_S = 10
THRESHOLD_MSE = 1.0


def frozen_frames(
    pictures: Iterable[Sequence[np.ndarray]], threshold_mse: float = THRESHOLD_MSE
) -> Iterator[bool]:
    """The paper's detector to the letter, for a whole clip. A picture is its 8-bit Y, U and V."""
    before: Sequence[np.ndarray] | None = None
    first: Sequence[np.ndarray] = ()
    for planes in pictures:
        frozen = before is not None and all(
            now.shape == old.shape
            and np.square(now.astype(np.float32) - old).mean() < threshold_mse
            for other in (before, first)
            for now, old in zip(planes, other, strict=True)
        )
        before, first = planes, first if frozen else planes
        yield frozen


def temporal_quality(frames: Sequence[tuple[float, bool]]) -> float:
    """The temporal quality, from 1 to 5. Each frame is its duration and whether it is frozen."""
    total_ms = 1000 * sum(duration_s for duration_s, _ in frames)
    # The bins are not stated. Ours hold the freezes of one length in milliseconds.
    histogram = Counter(
        round(1000 * sum(duration_s for duration_s, _ in run))
        for frozen, run in groupby(frames, key=lambda frame: frame[1])
        if frozen
    )
    scores = (
        _score(100 * freeze_ms / total_ms, 100 * count * freeze_ms / total_ms)
        for freeze_ms, count in histogram.items()
        if freeze_ms
    )
    return min(scores, default=5.0)


def _score(each_percent: float, all_percent: float) -> float:
    # We read durations as percentages and the logarithm as natural: one freeze of 1%, 5% and 20%
    # then scores 4.38, 3.51 and 2.59, which spans the scale.
    f1 = 5.767127 - 0.580342 * math.log(3.442218 * each_percent + 3.772878)
    f2 = -0.00007 * all_percent**2 - 0.088499
    f3 = 0.000328 * all_percent**2 + 0.637424
    return 1 / min(max(f2 * f1 + f3, 1 / 5), 1)


class FreezeDetector:
    """The detector on luma statistics alone. A still or very slow scene is frozen to it too."""

    def __init__(self, threshold_mse: float = THRESHOLD_MSE) -> None:
        self._steps, self._freezes = Steps(), Freezes(threshold_mse)

    def is_frozen(self, view: View) -> bool:
        """Whether this frame is frozen. Call it once for each frame, in display order."""
        return self._freezes.is_frozen(view.statistics, self._steps.change(view))


class HuynhThu:
    """The frozen share of each second, and the temporal quality of a window that ends with it.

    `frozen` is the detector's verdict on the latest view.
    """

    def __init__(self, threshold_mse: float = THRESHOLD_MSE, window_s: int = WINDOW_S) -> None:
        self.frozen = False
        self._detector = FreezeDetector(threshold_mse)
        self._window: Window[tuple[float, bool]] = Window(window_s)
        self._second: Window[tuple[float, bool]] = Window(1)

    def push(self, view: View) -> None:
        self.frozen = self._detector.is_frozen(view)
        for window in (self._window, self._second):
            window.add(view.second, (view.duration_s, self.frozen))

    def take(self, second: int) -> dict[str, float]:
        own, recent = self._second.ending(second), self._window.ending(second)
        if not (total_s := sum(duration_s for duration_s, _ in own)):
            return {}
        return {
            "huynh_thu_frozen_share": sum(each_s for each_s, frozen in own if frozen) / total_s,
            "huynh_thu_quality": temporal_quality(recent),
        }
