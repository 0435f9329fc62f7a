"""How long each picture lasts: by the declared rate, its repeated fields, and the timestamps."""

from __future__ import annotations

from collections import deque
from fractions import Fraction

from rrvq_common.bitstream.presentation import FRAME_FIELDS, Presentation
from rrvq_common.media.timestamps import CLOCK_HZ

DEFAULT_DURATION = CLOCK_HZ // 25
# From 1/300 s to 10 s, which is also what a receiver accepts from its headend.
SENSIBLE_DURATIONS = range(CLOCK_HZ // 300, 10 * CLOCK_HZ + 1)
_STEPS_TRUSTED = 8
_CADENCE_PICTURES, _LOST_SHARE = 48, 0.05


class Durations:
    """The durations of one decoder's pictures, which it takes in display order."""

    def __init__(self) -> None:
        # The time of a frame without repeats, as the timestamps show it.
        self._steps: deque[float] = deque(maxlen=32)
        self._fields: deque[int] = deque(maxlen=_CADENCE_PICTURES)
        self._last_pts: int | None = None
        self._pictures_since = self._fields_since = 0

    def push(
        self,
        pts: int | None,
        shown: Presentation,
        *,
        coded_rate: Fraction | None,
        container_rate: Fraction | None,
        stored: int,
    ) -> tuple[int, int | None]:
        """A picture's `duration` and `mean_duration`. `stored` is its duration in the container."""
        self._note(pts, shown)
        repeats = max(self._fields) > FRAME_FIELDS
        # A container's rate may count the repeats or not, but the bitstream's never does.
        rate = (coded_rate or container_rate) if repeats else (container_rate or coded_rate)
        frame = self._frame_time(rate, coded_rate)
        if frame is None:
            return stored if stored in SENSIBLE_DURATIONS else DEFAULT_DURATION, None
        duration = min(round(frame * shown.fields / FRAME_FIELDS), SENSIBLE_DURATIONS[-1])
        if not repeats:
            return duration, None
        return duration, round(frame * self._mean_fields() / FRAME_FIELDS)

    def _mean_fields(self) -> float:
        fields = self._fields
        least, most, mean = min(fields), max(fields), sum(fields) / len(fields)
        # Film takes two lengths in turn, and a few lost pictures do not change that.
        middle, margin = (least + most) / 2, (most - least) * (1 / len(fields) + _LOST_SHARE)
        return middle if abs(mean - middle) <= margin else mean

    def _note(self, pts: int | None, shown: Presentation) -> None:
        if self._pictures_since > 1 and shown.turn and shown.turn.near_loss:
            # Too few steps come to outvote one that a loss has lengthened.
            self._last_pts = None
        if pts is not None:
            if self._last_pts is not None:
                step = (pts - self._last_pts) * FRAME_FIELDS / self._fields_since
                if round(step) in SENSIBLE_DURATIONS:
                    self._steps.append(step)
            self._last_pts, self._pictures_since, self._fields_since = pts, 0, 0
        self._pictures_since += 1
        self._fields_since += shown.fields
        self._fields.append(shown.fields)

    def _frame_time(self, *rates: Fraction | None) -> float | None:
        # Lost frames only ever lengthen a step, so a short one is the likelier duration.
        step = sorted(self._steps)[len(self._steps) // 4] if self._steps else None
        for rate in filter(None, rates):
            if round(declared := CLOCK_HZ / float(rate)) in SENSIBLE_DURATIONS:
                # Some encoders declare a rate that their time stamps belie.
                trusted = step is not None and len(self._steps) >= _STEPS_TRUSTED
                return step if step and trusted and not 0.8 < step / declared < 1.2 else declared
        return step
