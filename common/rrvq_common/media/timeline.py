"""When each frame is on screen: the stream's own clock, tied to the arrivals if it is live."""

from __future__ import annotations

import math

from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between

# An encoder's buffer lets pictures arrive up to about this far from their even pace.
JITTER_S = 0.5
# Further behind the arrivals than this, the stream has lost time that no frame accounts for.
LOST_TIME_S = 2.0
# A gap of this length is a loss of signal, and no longer a freeze.
DARK_S = 1.0
# Timestamps that jump further have been spliced, however many packets were lost.
LONGEST_GAP_S = 600
# The shares of its pace by which the timeline creeps towards the arrivals. The first takes up the
# drift between two clocks; the second, beyond the jitter, a wrong start.
_DRIFT_SHARE, _CATCH_UP_SHARE = 0.001, 0.02
_SHORTEST_STEP = CLOCK_HZ // 1000
# Frames for which there is no time left are this far apart. A second may hold 10,000.
_SQUEEZED_STEP = CLOCK_HZ // 5000


def second_of(time_s: float) -> int:
    """The whole second in which a frame begins, forgiving the rounding of its time."""
    return math.floor(time_s + 1e-4)


class Timeline:
    """The times of successive frames. It never runs backwards, as seconds are stored once.

    A file's begins at `start_s`. Without one it is live, and begins with the first event.
    """

    def __init__(self, start_s: float | None) -> None:
        self.live = start_s is None
        self._at = None if start_s is None else round(start_s * CLOCK_HZ)
        self._duration = 0
        self._pts: int | None = None

    @property
    def begun(self) -> bool:
        """Whether any frame has been stamped."""
        return self._duration > 0

    @property
    def next_s(self) -> float:
        """When the latest frame ends."""
        return ((self._at or 0) + self._duration) / CLOCK_HZ

    def begin(self, at_s: float | None) -> None:
        """Set the time of a live source's first frame. It does nothing after that frame."""
        if self.live and not self.begun:
            self._at = round((at_s or 0) * CLOCK_HZ)

    def room_s(self, arrival_s: float | None) -> float:
        """The time that is left before a picture which arrived then. A file has all it needs."""
        return arrival_s - self.next_s if self.live and arrival_s is not None else math.inf

    def stamp(self, duration: int, pts: int | None = None, *, by_s: float | None = None) -> float:
        """The next frame's time. Live, it is no later than `by_s` if that can be helped.

        Where two frames in a row have a `pts`, their distance decides: the rate may be variable.
        """
        at = self._at or 0
        if self.begun:
            step = self._duration
            if pts is not None and self._pts is not None:
                stamped = ticks_between(self._pts, pts)
                step = stamped if _SHORTEST_STEP <= stamped < CLOCK_HZ else step
            if self.live and by_s is not None:
                step = max(_SQUEEZED_STEP, min(step, round(by_s * CLOCK_HZ) - at))
            at += step
        self._at, self._duration, self._pts = at, duration, pts
        return at / CLOCK_HZ

    def stamp_arrived(self, duration: int, pts: int | None, arrival_s: float | None) -> float:
        """The time of a picture that has arrived, which always gets its turn on screen."""
        if not self.live or arrival_s is None or self._at is None:
            return self.stamp(duration, pts)
        lag_s = self.room_s(arrival_s)
        share = _DRIFT_SHARE if abs(lag_s) <= JITTER_S else _CATCH_UP_SHARE
        self._at += round(math.copysign(min(abs(lag_s) * CLOCK_HZ, share * self._duration), lag_s))
        return self.stamp(duration, pts, by_s=max(self.next_s, arrival_s + JITTER_S))

    def skip(self, duration_s: float) -> None:
        """Let time pass without a frame."""
        self._at, self._pts = (self._at or 0) + round(duration_s * CLOCK_HZ), None
