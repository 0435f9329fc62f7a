"""When each frame was on screen: the stream's own clock, tied to run time if it is live."""

from __future__ import annotations

import math

from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_receiver.clock import CLOCK
from rrvq_receiver.frames import Slot

# Within this distance of the run's clock, the timeline creeps towards it; from further behind it
# jumps. It never runs backwards, as seconds are stored once.
_SLEW_WITHIN_S = 2
_SLEW_SHARE = 0.001
_SHORTEST_STEP = CLOCK_HZ // 1000


def second_of(time_s: float) -> int:
    return math.floor(time_s + 1e-4)


class Timeline:
    """Without a `start_s` it begins when the first picture arrives."""

    def __init__(self, start_s: float | None) -> None:
        self._ticks = None if start_s is None else round(start_s * CLOCK_HZ)
        self._on_clock = start_s is None
        self._last: Slot | None = None

    @property
    def next_s(self) -> float | None:
        if self._ticks is None:
            return None
        return self._ticks / CLOCK_HZ + (self._last.duration_s if self._last else 0)

    def begin(self, start_s: float) -> None:
        if self._ticks is None:
            self._ticks = round(start_s * CLOCK_HZ)

    def stamp(self, slot: Slot) -> float:
        arrival_s = slot.picture.arrival_s if slot.fresh and self._on_clock else None
        if arrival_s is not None:
            arrival_s = CLOCK.run_time(arrival_s)
        if self._ticks is None:
            self._ticks = round((arrival_s or 0) * CLOCK_HZ)
        elif self._last is not None:
            step = _ticks_on_screen(self._last, slot)
            self._ticks += step
            lag = 0 if arrival_s is None else round(arrival_s * CLOCK_HZ) - self._ticks
            if abs(lag) <= _SLEW_WITHIN_S * CLOCK_HZ:
                self._ticks += round(math.copysign(min(abs(lag), _SLEW_SHARE * step), lag))
            elif lag > 0:
                self._ticks += lag
        self._last = slot
        return self._ticks / CLOCK_HZ


def _ticks_on_screen(slot: Slot, following: Slot) -> int:
    if slot.announced and following.announced:
        step = ticks_between(slot.announced.pts, following.announced.pts)
        if _SHORTEST_STEP <= step < CLOCK_HZ:
            return step
    return (slot.announced or slot.picture).duration
