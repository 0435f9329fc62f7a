"""Which reference frame a picture is, once one picture has been found in the headend's stream."""

from __future__ import annotations

from collections import deque
from enum import Enum, auto

from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_receiver.alignment.reference_window import ReferenceWindow

SEARCH_FRAMES = 128
NEAR_FRAMES = 16
LONGEST_GAP_S = 600
# How far a receiver may run ahead of a live headend.
LONGEST_LEAD_S = 10
# One jump of the timestamps leaves them trusted; two in close succession do not.
TRUST_DECAY = 0.9
TRUST_NEEDED = 0.85


class Miss(Enum):
    LATE = auto()  # Its turn on screen has passed.
    UNANNOUNCED = auto()  # The headend's own input lacked it.
    NO_REFERENCE = auto()


class Pairing:
    """An equal digest decides. Timestamps place the other pictures, while they keep being right.

    A `provisional` pairing began at one of several equal pictures, so its first jump is a
    correction and no loss. A `guessed` one began with no picture at all.
    """

    def __init__(
        self, window: ReferenceWindow, *, provisional: bool, guessed: bool = False
    ) -> None:
        self.window = window
        self._provisional = provisional
        self._guessed = guessed
        self._offset: int | None = None
        self._trust = 1.0
        self._recent: deque[int] = deque(maxlen=SEARCH_FRAMES)
        self._located: Announced | None = None

    def reaches(self, frame: int, furthest: int) -> bool:
        """Whether the frame lies ahead. If so, the next picture is taken to be that frame."""
        ahead = not self._guessed and 0 <= frame - self.window.first <= furthest
        self._located = self.window.get(frame) if ahead else None
        return self._located is not None

    def find(self, digest: int, pts: int | None, *, lossy: bool) -> Announced | Miss:
        if located := self._located:
            self._located = None
            return self._matched(located, pts)
        expected = None if self._guessed else self.window.get(self.window.first)
        if expected is None:
            return Miss.NO_REFERENCE
        # A picture that was seen before may be a still, a loop or a concealment: it proves little.
        novel = digest not in self._recent
        if digest == expected.digest and (novel or self.on_time(expected, pts)):
            return self._matched(expected, pts)
        if novel and not lossy and (near := self._by_digest(digest, pts)):
            return self._matched(near, pts)
        timed = self._by_time(pts) if self._trust >= TRUST_NEEDED else None
        if isinstance(timed, Announced) and timed.digest == digest:
            return self._matched(timed, pts)
        if digest == expected.digest:
            return self._matched(expected, pts)
        if novel and not (lossy and isinstance(timed, Announced)):
            self.window.get(expected.frame + NEAR_FRAMES)
            if near := self._by_digest(digest, pts):
                return self._matched(near, pts)
        return timed or expected

    def advance(self) -> Announced:
        frame = self.window.pop()
        self._recent.append(frame.digest)
        return frame

    def _by_digest(self, digest: int, pts: int | None) -> Announced | None:
        equal = [frame for frame in self.window.at_hand(SEARCH_FRAMES) if frame.digest == digest]
        return next((f for f in equal if self.on_time(f, pts)), equal[0]) if equal else None

    def _lead(self, frame: Announced, pts: int | None) -> int | None:
        """How many ticks later than this frame the timestamp is."""
        if pts is None or self._offset is None:
            return None
        return ticks_between(frame.pts + self._offset, pts)

    def on_time(self, frame: Announced, pts: int | None) -> bool:
        lead = self._lead(frame, pts)
        return lead is None or 2 * abs(lead) < frame.duration

    def _by_time(self, pts: int | None) -> Announced | Miss | None:
        index = self.window.first
        before: tuple[int, Announced] | None = None
        while frame := self.window.get(
            index, wait=before is None or before[0] < LONGEST_LEAD_S * CLOCK_HZ
        ):
            lead = self._lead(frame, pts)
            if lead is None:
                return None
            if 2 * abs(lead) < frame.duration:
                return frame
            if -LONGEST_GAP_S * CLOCK_HZ < lead < 0 and (frame.doubtful or frame.pause_s):
                return Miss.UNANNOUNCED
            if -2 * CLOCK_HZ < lead < 0:
                if before is None:
                    return Miss.LATE
                return frame if -lead < before[0] else before[1]
            if 0 < lead < LONGEST_GAP_S * CLOCK_HZ:
                before = lead, frame
            elif index - self.window.first >= NEAR_FRAMES:
                # Far off, and no splice in the reference explains it.
                return None
            index += 1
        return Miss.NO_REFERENCE if before else None

    def _matched(self, frame: Announced, pts: int | None) -> Announced:
        on_time = self.on_time(frame, pts)
        if self._provisional and not on_time:
            self._provisional = False
            while self.window.first < frame.frame:
                self.advance()
        self._trust = TRUST_DECAY * self._trust + (1 - TRUST_DECAY) * on_time
        if pts is not None:
            self._offset = pts - frame.pts
        return frame
