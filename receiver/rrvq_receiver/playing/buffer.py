"""A player's buffer, which fixes when each segment is on screen. No I/O, and no clock."""

from __future__ import annotations

import math
import threading
from collections import deque
from dataclasses import dataclass, replace

from rrvq_common.sources.adaptive.model import Fetched, Rendition, Segment

# A player that has not run for this long was held up by its own machine.
HELD_UP_S = 2.0
_KEPT_HOLD_UPS = 64


@dataclass(frozen=True, eq=False)
class Cue:
    """A segment in the buffer, and how it got there. Times are on the player's clock.

    `aired_s` is about when the origin published it, and `at_s` when it goes on screen. `failures`
    and `returns` count the run's failed requests and returns to the live edge so far.
    """

    fetched: Fetched
    rendition: Rendition
    best_height: int | None = None
    aired_s: float | None = None
    failures: int = 0
    returns: int = 0
    at_s: float = math.inf

    @property
    def segment(self) -> Segment:
        return self.fetched.segment

    @property
    def end_s(self) -> float:
        return self.at_s + self.segment.duration_s


class Buffer:
    """The segments that wait for the screen. One thread adds them, and another takes them.

    Their times follow from their arrivals alone, so slow measuring never makes a stall.
    """

    def __init__(self, began_s: float) -> None:
        self.began_s = began_s
        self._now_s = self._pulse_s = began_s
        self._dry_s, self._resume_s = -math.inf, math.inf
        self._waiting: list[Cue] = []
        self._timed: deque[Cue] = deque()
        self._hold_ups: deque[tuple[float, float]] = deque(maxlen=_KEPT_HOLD_UPS)
        self._ended = False
        self._lock = threading.RLock()

    @property
    def exhausted(self) -> bool:
        with self._lock:
            return self._ended and not self._timed and not self._waiting

    def level_s(self, now_s: float) -> float:
        with self._lock:
            self._advance(now_s)
            return max(0, self._dry_s - self._now_s) + self._waiting_s()

    def is_playing(self, now_s: float) -> bool:
        with self._lock:
            self._advance(now_s)
            return self._dry_s >= self._now_s

    def add(self, cue: Cue, now_s: float, goal_s: float) -> None:
        """A player that has run dry goes on once it has `goal_s`, or has waited for the rest."""
        with self._lock:
            playing = self.is_playing(now_s)
            self._waiting.append(cue)
            due_s = self._now_s + max(0, goal_s - self._waiting_s())
            self._resume_s = self._dry_s if playing else min(self._resume_s, due_s)
            if playing:
                self._start()

    def take(self, now_s: float) -> Cue | None:
        """The next segment, if its time has come."""
        with self._lock:
            self._advance(now_s)
            return self._timed.popleft() if self._timed and self._timed[0].at_s <= now_s else None

    def end(self) -> None:
        with self._lock:
            self._ended = True

    def pulse(self, now_s: float, recovery_s: float) -> None:
        """The fetching side is running. If it was not, it needs `recovery_s` to fill the buffer."""
        with self._lock:
            if now_s - self._pulse_s > HELD_UP_S:
                self._hold_ups.append((self._pulse_s, now_s + recovery_s))
            self._pulse_s = now_s

    def was_held_up(self, at_s: float, now_s: float) -> bool:
        """Whether a stall at that moment may be this machine's own doing."""
        with self._lock:
            still = at_s > self._pulse_s and now_s - self._pulse_s > HELD_UP_S
            return still or any(since_s <= at_s < until_s for since_s, until_s in self._hold_ups)

    def _advance(self, now_s: float) -> None:
        # The two threads may bring their readings of the clock out of order.
        self._now_s = max(self._now_s, now_s)
        if self._resume_s <= self._now_s:
            self._start()

    def _start(self) -> None:
        self._dry_s, self._resume_s = self._resume_s, math.inf
        for cue in self._waiting:
            self._timed.append(replace(cue, at_s=self._dry_s))
            self._dry_s += cue.segment.duration_s
        self._waiting.clear()

    def _waiting_s(self) -> float:
        return sum(cue.segment.duration_s for cue in self._waiting)
