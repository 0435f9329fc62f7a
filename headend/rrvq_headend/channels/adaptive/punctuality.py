"""When a rendition's segments reached the headend, and so when its origin stalled. No I/O."""

from __future__ import annotations

import math
import threading
from collections import deque
from typing import NamedTuple

from rrvq_common.results.settlement import ChannelState

# An hour of the shortest segments.
_KEPT_ARRIVALS = 3600
_KEPT_SPANS = 256
_SLACK_S = 0.5


class _Arrival(NamedTuple):
    """When a segment came, or was given up as `lacking`."""

    number: int
    at_s: float
    lacking: bool


class _Span(NamedTuple):
    since_s: float
    until_s: float
    state: ChannelState


class Punctuality:
    """One rendition's arrivals since `began_s`. One thread notes them, and others ask.

    A segment is due a target duration after the one before. Half a target duration later it is in
    doubt whether homes stall. One and a half later the origin is absent, from when it was due.
    """

    def __init__(self, began_s: float) -> None:
        self.target_s = 1.0
        self._began_s = began_s
        self._arrivals: deque[_Arrival] = deque(maxlen=_KEPT_ARRIVALS)
        self._spans: deque[_Span] = deque(maxlen=_KEPT_SPANS)
        self._lock = threading.Lock()

    @property
    def due_s(self) -> float:
        return (self._arrivals[-1].at_s if self._arrivals else self._began_s) + self.target_s

    @property
    def doubt_s(self) -> float:
        """From this time on, the next segment is not waited for."""
        return self.due_s + self.target_s / 2 + _SLACK_S

    @property
    def _absence_s(self) -> float:
        return self.doubt_s + self.target_s

    @property
    def _recovery_s(self) -> float:
        """How long a player needs to find a late segment, fetch it and refill its buffer."""
        return 2 * self.target_s + 3 * _SLACK_S

    def note(self, number: int, now_s: float, *, lacking: bool) -> None:
        with self._lock:
            if now_s > self.doubt_s:
                absent = now_s > self._absence_s and bool(self._arrivals)
                state = ChannelState.ABSENT if absent else ChannelState.NOT_RUN
                self._spans.append(_Span(self.due_s, now_s + self._recovery_s, state))
            if lacking:
                self._spans.append(_Span(now_s, now_s + self.target_s, ChannelState.ABSENT))
            self._arrivals.append(_Arrival(number, now_s, lacking))

    def known_until_s(self, now_s: float) -> float:
        """The time up to which no later arrival can change the states."""
        return now_s if now_s > self._absence_s else min(now_s, self.due_s)

    def trouble(self, since_s: float, until_s: float, now_s: float) -> ChannelState | None:
        """ABSENT, or NOT_RUN where it is in doubt, if that is so anywhere in this time."""
        with self._lock:
            if now_s > self._absence_s and until_s > self.due_s:
                return ChannelState.ABSENT
            spans = (it for it in self._spans if it.since_s < until_s and since_s < it.until_s)
            return max((span.state for span in spans), default=None)

    def stalled(self, after: int, began_s: float, at_s: float, now_s: float) -> bool | None:
        """Whether the origin explains a moment of a home's stall, which followed a segment.

        It does if the headend lacked the next segment too when the stall began, for as long as a
        player then needs. It also does while the origin is absent. None is for cannot tell.
        """
        if self.trouble(at_s, math.nextafter(at_s, math.inf), now_s) is ChannelState.ABSENT:
            return True
        with self._lock:
            later: _Arrival | None = None
            for arrival in reversed(self._arrivals):
                if arrival.number == after:
                    break
                later = arrival
            else:
                # The home's last segment is from before the headend's time, or ahead of it.
                settled = at_s > self._began_s + 2 * self._recovery_s
                return False if settled and now_s <= self.doubt_s else None
        if later is None:
            return True
        # A home finds a segment up to half a target duration after it is there.
        lacked = later.lacking or later.at_s > began_s - self.target_s / 2
        return lacked and at_s < max(later.at_s, began_s) + self._recovery_s
