"""What the picture on screen shows by itself: no-reference metrics, and signs of a cause."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from rrvq_common.media.motion_energy import from_level
from rrvq_common.media.picture import eight_bit_luma
from rrvq_common.media.statistics import Statistics, StatisticsMeter
from rrvq_common.results.origin import Condition, Reception
from rrvq_common.results.second import Status
from rrvq_receiver.frames import Slot
from rrvq_receiver.metrics.borer import Borer
from rrvq_receiver.metrics.farias import Farias
from rrvq_receiver.metrics.huynh_thu import FreezeDetector, HuynhThu
from rrvq_receiver.metrics.min import Min
from rrvq_receiver.metrics.morais import Morais
from rrvq_receiver.metrics.neri import Neri
from rrvq_receiver.metrics.playback import PlaybackMeter
from rrvq_receiver.metrics.quantiser import Quantiser
from rrvq_receiver.metrics.view import LOOKAHEAD_FRAMES, Metric, View
from rrvq_receiver.metrics.wolf import Wolf

# Much stricter than the published detector, which takes a quiet scene for a freeze.
STILL_MSE = 0.25
# Shorter repeats are animation or a change of frame rate.
STILL_FOR_S = 0.3
BLACK_LEVEL, BLACK_VARIANCE, BLACK_SHARE = 24, 9, 0.98
_QUANTISER_SAMPLES = 4


@dataclass(eq=False)
class Appearance:
    """What one picture looks like without a reference: repeated, black, still or coarse.

    `still` is set in hindsight, at most LOOKAHEAD_FRAMES later. `repeated` is exact.
    """

    statistics: Statistics
    repeated: bool
    black: bool
    quantiser: float | None
    still: bool = False


class Viewer:
    """The runner of all no-reference metrics, over the pictures on screen in display order."""

    def __init__(self) -> None:
        self._meter = StatisticsMeter()
        self._metrics: list[Metric] = [
            Neri(),
            Morais(),
            Farias(),
            Min(),
            HuynhThu(),
            Wolf(),
        ]
        self._borer = Borer()
        self._playback = PlaybackMeter()
        self._freezes = FreezeDetector(STILL_MSE)
        self._quantiser = Quantiser()
        self._quantisers: deque[float] = deque(maxlen=_QUANTISER_SAMPLES)
        self._before: np.ndarray | None = None
        self._run: deque[Appearance] = deque(maxlen=LOOKAHEAD_FRAMES)
        self._run_s = 0.0

    def look(self, slot: Slot, second: int) -> Appearance:
        luma = eight_bit_luma(slot.picture.luma, slot.picture.bit_depth)
        before = (
            self._before if self._before is not None and self._before.shape == luma.shape else luma
        )
        seen = self._meter.measure(luma)
        source_energy = from_level(slot.announced.motion) if slot.announced else None
        view = View(second, slot.duration_s, luma, before, seen, source_energy)
        for metric in self._metrics:
            metric.push(view)
        self._playback.push(slot, second)
        # Jerkiness lowers the next seconds' score, so a pause that is not the home's adds none.
        match = slot.match
        lost = match.home is Reception.DAMAGED and match.channel is Condition.UNKNOWN
        excused = not (match.fresh or lost) and match.status is Status.UNMEASURED
        # Nor does a player's stall, which the score counts by itself.
        self._borer.push(replace(view, duration_s=0) if excused or match.stalled else view)
        if slot.fresh and (quantiser := self._quantiser.read(slot.picture)) is not None:
            self._quantisers.append(quantiser)
        dark = (seen.mean <= BLACK_LEVEL) & (seen.variance <= BLACK_VARIANCE)
        appearance = Appearance(
            seen,
            repeated=before is not luma and not seen.change.any(),
            black=int(np.count_nonzero(dark)) >= BLACK_SHARE * dark.size,
            quantiser=fmean(self._quantisers) if self._quantisers else None,
        )
        self._before = luma
        self._follow_stillness(view, appearance)
        return appearance

    def take(self, second: int) -> dict[str, float]:
        metrics = (*self._metrics, self._borer)
        values = {name: v for metric in metrics for name, v in metric.take(second).items()}
        return values | self._playback.take(second)

    def _follow_stillness(self, view: View, appearance: Appearance) -> None:
        if not self._freezes.is_frozen(view):
            self._run.clear()
            self._run_s = 0
            return
        self._run.append(appearance)
        self._run_s += view.duration_s
        if self._run_s >= STILL_FOR_S or len(self._run) == LOOKAHEAD_FRAMES:
            for earlier in self._run:
                earlier.still = True
