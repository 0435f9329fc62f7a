"""From a known position in the reference to the next picture's frame. No I/O, and no clock.

An equal digest decides. Timestamps match the other pictures, for as long as they keep being right.
"""

from __future__ import annotations

from collections import deque

from rrvq_common.media.timeline import DARK_S, LONGEST_GAP_S, LOST_TIME_S
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.settlement import LONGEST_LEAD_S
from rrvq_receiver.alignment.matches import Basis, Match, Miss
from rrvq_receiver.alignment.questions import Asking, Sighting
from rrvq_receiver.alignment.reference_window import ReferenceWindow

SEARCH_FRAMES = 128
NEAR_FRAMES = 16
LONGEST_GAP_FRAMES = 20_000
# One jump of the timestamps leaves them trusted; two in close succession do not.
TRUST_DECAY = 0.9
TRUST_NEEDED = 0.85
# A picture that is out of order is no further than this from its turn.
_DISORDER_S = 2
# Two frames that are more frame times apart than this have a hole between them.
_WIDEST_STEP = 3


class Follower:
    """Moves a window along the reference, and learns how the two ends' timestamps relate.

    `recent` has the digests of the last frames accounted for. `sound_offset` is how far the home's
    timestamps are from the headend's, if the latest match has shown that beyond doubt.
    """

    def __init__(self) -> None:
        self.recent: deque[int] = deque(maxlen=SEARCH_FRAMES)
        self.sound_offset: int | None = None
        self._offset: int | None = None
        self._trust = 1.0
        self.given_up: deque[Announced] = deque(maxlen=LONGEST_GAP_FRAMES)
        self._unannounced_s = 0.0
        self._unannounced: deque[int | None] = deque(maxlen=LONGEST_GAP_FRAMES)

    def begin_anew(self) -> None:
        self._offset, self._trust = None, 1.0

    def give_up(self, window: ReferenceWindow) -> Announced:
        self.given_up.append(frame := self._pop(window))
        return frame

    def follow(
        self, window: ReferenceWindow, sighting: Sighting
    ) -> Asking[tuple[Announced, Basis] | Miss]:
        """The picture's frame as far as the window tells. It is not yet accounted for."""
        found = yield from self._find(window, sighting)
        if found is Miss.UNANNOUNCED:
            self._unannounced.append(sighting.picture.pts)
            self._unannounced_s += sighting.picture.duration / CLOCK_HZ
            # No more pictures can be lacking than fit into the headend's pauses.
            lacking_s = sum(frame.pause_s for frame in window.at_hand(NEAR_FRAMES))
            if self._unannounced_s > lacking_s + DARK_S:
                return Miss.NO_REFERENCE
        return found

    def _find(
        self, window: ReferenceWindow, sighting: Sighting
    ) -> Asking[tuple[Announced, Basis] | Miss]:
        digest, pts, lossy = sighting.digest, sighting.picture.pts, sighting.picture.shows_loss
        if self._is_late(window, sighting):
            return Miss.LATE
        if (expected := (yield from window.get(window.first))) is None:
            return Miss.NO_REFERENCE
        # A picture that was seen before may be a still, a loop or a concealment: it proves little.
        if digest == expected.digest and self.on_time(expected, pts):
            return expected, Basis.DIGEST
        if self._unannounced_s and early_s(expected, sighting) > LOST_TIME_S:
            return Miss.UNANNOUNCED
        novel = digest not in self.recent
        telling = novel and (not lossy or digest == expected.digest)
        near = self._by_digest(window, digest, pts) if telling else None
        if near and (self.on_time(near, pts) or not window.may_repeat(near)):
            return near, Basis.DIGEST
        trusted = self._trust >= TRUST_NEEDED and self._lead(expected, pts) is not None
        timed = (yield from self._by_time(window, pts)) if trusted else None
        if isinstance(timed, Announced) and timed.digest == digest:
            return timed, Basis.DIGEST
        if near:
            return near, Basis.DIGEST
        if digest == expected.digest and timed is not Miss.UNANNOUNCED:
            return expected, Basis.DIGEST
        if novel and not (lossy and isinstance(timed, Announced)):
            yield from window.get(expected.frame + NEAR_FRAMES)
            if near := self._by_digest(window, digest, pts):
                return near, Basis.DIGEST
        if timed is not None:
            return timed if isinstance(timed, Miss) else (timed, Basis.TIMESTAMP)
        if trusted and expected.pause_s:
            return Miss.UNANNOUNCED
        return expected, Basis.NOTHING if trusted else Basis.ORDER

    def _is_late(self, window: ReferenceWindow, sighting: Sighting) -> bool:
        """A decoder holds pictures back over an outage, and a line may deliver them late."""
        if (pts := sighting.picture.pts) is None or self._offset is None:
            return False
        since_s = [ticks_between(each, pts) / CLOCK_HZ for each in sighting.pts_before]
        overtaken = self.given_up or (since_s and since_s[-1] < -_DISORDER_S)
        held = overtaken and any(abs(each) < DARK_S for each in since_s)
        late = held or any(self.on_time(frame, pts) for frame in self.given_up)
        return late and not any(self.on_time(each, pts) for each in window.at_hand(SEARCH_FRAMES))

    def _by_digest(self, window: ReferenceWindow, digest: int, pts: int | None) -> Announced | None:
        """An equal frame at another time is believed only where the reference is sound.

        Otherwise the picture may be one that the headend lacks, and the frame a repeat of it.
        """
        frames = list(window.at_hand(SEARCH_FRAMES))
        equal = [frame for frame in frames if frame.digest == digest]
        if not equal or (on_time := [frame for frame in equal if self.on_time(frame, pts)]):
            return on_time[0] if equal else None
        between = frames[: equal[0].frame - window.first + 1]
        sound = all(frame.condition.sound and not frame.pause_s for frame in between)
        return equal[0] if sound or self._trust < TRUST_NEEDED else None

    def _by_time(self, window: ReferenceWindow, pts: int | None) -> Asking[Announced | Miss | None]:
        """None if the timestamp is far off, and no splice in the reference explains that."""
        index = window.first
        before: tuple[int, Announced] | None = None
        # No home is so far ahead of a live headend that more would be worth waiting for.
        near = LONGEST_LEAD_S * CLOCK_HZ
        while frame := (yield from window.get(index, patient=before is None or before[0] < near)):
            lead = self._lead(frame, pts) or 0
            if 2 * abs(lead) < frame.duration:
                return frame
            hole = frame.pause_s or not frame.condition.sound
            if hole and -(frame.pause_s + _DISORDER_S) * CLOCK_HZ < lead < 0:
                return Miss.UNANNOUNCED
            if -_DISORDER_S * CLOCK_HZ < lead < 0:
                if before is None:
                    return Miss.LATE
                if before[0] - lead > _WIDEST_STEP * frame.duration:
                    return Miss.UNANNOUNCED
                return frame if -lead < before[0] else before[1]
            if 0 < lead < LONGEST_GAP_S * CLOCK_HZ:
                before = lead, frame
            elif index - window.first >= NEAR_FRAMES:
                return None
            index += 1
        return Miss.NO_REFERENCE if before else None

    def _lead(self, frame: Announced, pts: int | None) -> int | None:
        """How many ticks later than this frame the timestamp is."""
        if pts is None or self._offset is None:
            return None
        return ticks_between(frame.pts + self._offset, pts)

    def on_time(self, frame: Announced, pts: int | None) -> bool:
        lead = self._lead(frame, pts)
        return lead is None or 2 * abs(lead) < frame.duration

    def advance(
        self, window: ReferenceWindow, frame: Announced, basis: Basis, sighting: Sighting
    ) -> Match:
        """Account for this frame, and for those before it."""
        pts = sighting.picture.pts
        on_time = self.on_time(frame, pts)
        novel = sighting.digest not in self.recent
        self.sound_offset = None
        skipped = [self._pop(window) for _ in range(frame.frame - window.first)]
        self._pop(window)
        # The headend's decoder may hold a picture over a loss, and give it out after later ones.
        shown = self._unannounced
        skipped = [each for each in skipped if not any(self._lead(each, at) == 0 for at in shown)]
        if basis is Basis.DIGEST:
            shown.clear()
        if basis in (Basis.DIGEST, Basis.RECOGNISED):
            self._trust = TRUST_DECAY * self._trust + (1 - TRUST_DECAY) * on_time
            # Next to a loss, the headend may have had to guess its timestamp.
            sound = frame.condition.sound
            # In a still, one picture that is out of order looks like a jump of the timestamps.
            telling = sound and (novel or on_time or self._trust < TRUST_NEEDED)
            if pts is not None and (telling or self._offset is None):
                self._offset = pts - frame.pts
                self.sound_offset = self._offset if sound else None
        self.given_up.clear()
        self._unannounced_s = 0
        return Match(frame, basis, skipped)

    def _pop(self, window: ReferenceWindow) -> Announced:
        frame = window.pop()
        self.recent.append(frame.digest)
        return frame


def early_s(frame: Announced, sighting: Sighting) -> float:
    """How long before this frame's time the picture came, by the home's delay. 0 if unknown."""
    if frame.time_s is None or sighting.channel_time_s is None:
        return 0
    return frame.time_s - sighting.channel_time_s
