"""What the picture on screen shows by itself: no-reference metrics, and signs of a cause."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from rrvq_common.media.looks import Freezes, is_black
from rrvq_common.media.motion_energy import from_level
from rrvq_common.media.picture import eight_bit_luma
from rrvq_common.media.statistics import Statistics, StatisticsMeter, unknown_statistics
from rrvq_common.media.synopsis import Synopsis
from rrvq_common.results.origin import Comparison, Condition, Reception
from rrvq_common.results.second import Status
from rrvq_receiver.frames import FrameMatch, Slot
from rrvq_receiver.metrics.borer import Borer
from rrvq_receiver.metrics.farias import Farias
from rrvq_receiver.metrics.huynh_thu import HuynhThu
from rrvq_receiver.metrics.min import Min
from rrvq_receiver.metrics.morais import Morais
from rrvq_receiver.metrics.neri import Neri
from rrvq_receiver.metrics.playback import PlaybackMeter
from rrvq_receiver.metrics.quantiser import Quantiser
from rrvq_receiver.metrics.view import LOOKAHEAD_FRAMES, Metric, View
from rrvq_receiver.metrics.wolf import Wolf

# Shorter repeats are animation or a change of frame rate.
STILL_FOR_S = 0.3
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
    """The runner of all no-reference metrics, over the pictures on screen in display order.

    Of a picture that was not decoded it has the synopsis. That serves the cause and the score, and
    the other metrics leave its second out.
    """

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
        self._freezes = Freezes()
        # Whether the detector of freezes is in the state that the headend's is in.
        self._in_step = False
        self._after_undecoded = False
        self._unseen_seconds: set[int] = set()
        self._quantiser = Quantiser()
        self._quantisers: deque[float] = deque(maxlen=_QUANTISER_SAMPLES)
        self._before: np.ndarray | None = None
        self._run: deque[Appearance] = deque(maxlen=LOOKAHEAD_FRAMES)
        self._run_s = 0.0

    def look(self, slot: Slot, second: int) -> Appearance:
        picture, told = slot.picture, _synopsis(slot)
        held = not picture.undecoded and picture.luma is self._before
        if picture.undecoded:
            self._meter, self._before = StatisticsMeter(), None
            seen, change = None, None
        else:
            seen, change = self._measure(slot, second)
        if picture.undecoded or self._after_undecoded:
            self._unseen_seconds.add(second)
            change = told.change if told else None
        self._after_undecoded = picture.undecoded is not None
        self._playback.push(slot, second)
        self._borer.add(second, slot.duration_s * _may_jerk(slot.match), change)
        if slot.fresh and (quantiser := self._quantiser.read(picture, told)) is not None:
            self._quantisers.append(quantiser)
        appearance = Appearance(
            seen or unknown_statistics(*picture.shape),
            repeated=change == 0 and not held,
            black=is_black(seen) if seen else bool(told and told.black),
            quantiser=fmean(self._quantisers) if self._quantisers else None,
        )
        if self._is_frozen(seen, change, told):
            self._prolong_stillness(appearance, slot.duration_s)
        else:
            self._run.clear()
            self._run_s = 0
        return appearance

    def take(self, second: int) -> dict[str, float]:
        values = {name: v for metric in self._metrics for name, v in metric.take(second).items()}
        if second in self._unseen_seconds:
            self._unseen_seconds.remove(second)
            values = {}
        return values | self._borer.take(second) | self._playback.take(second)

    def _measure(self, slot: Slot, second: int) -> tuple[Statistics, float | None]:
        """The picture's statistics, and its MSE from the one before if that has its size."""
        luma = eight_bit_luma(slot.picture.luma, slot.picture.bit_depth)
        before, self._before = self._before, luma
        if before is not None and before.shape != luma.shape:
            before = None
        seen = self._meter.measure(luma)
        if not self._after_undecoded:
            energy = from_level(slot.announced.motion) if slot.announced else None
            earlier = luma if before is None else before
            view = View(second, slot.duration_s, luma, earlier, seen, energy)
            for metric in self._metrics:
                metric.push(view)
        return seen, None if before is None else seen.mean_change

    def _is_frozen(
        self, seen: Statistics | None, change: float | None, told: Synopsis | None
    ) -> bool:
        """A verdict depends on where the freeze began, so the headend's holds only in step."""
        if told and self._in_step:
            return self._freezes.follow(seen, change, frozen=told.frozen)
        frozen = self._freezes.is_frozen(seen, change)
        self._in_step = told is not None and not (frozen or told.frozen)
        return frozen

    def _prolong_stillness(self, appearance: Appearance, duration_s: float) -> None:
        self._run.append(appearance)
        self._run_s += duration_s
        if self._run_s >= STILL_FOR_S or len(self._run) == LOOKAHEAD_FRAMES:
            for earlier in self._run:
                earlier.still = True


def _synopsis(slot: Slot) -> Synopsis | None:
    """What the headend has told a light receiver of the picture on screen."""
    if slot.picture.undecoded:
        return slot.picture.undecoded.voucher.synopsis
    identical = slot.fresh and slot.match.picture is Comparison.IDENTICAL
    told = slot.announced.synopsis if slot.announced and identical else None
    return Synopsis.from_bytes(told) if told else None


def _may_jerk(match: FrameMatch) -> bool:
    """Jerkiness lowers the next seconds' score, so a pause that is not the home's adds none.

    Nor does a player's stall, which the score counts by itself.
    """
    lost = match.home is Reception.DAMAGED and match.channel is Condition.UNKNOWN
    excused = not (match.fresh or lost) and match.status is Status.UNMEASURED
    return not (excused or match.stalled)
