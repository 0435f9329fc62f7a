"""The one timeline of a home: what was on its screen at each moment. No I/O, and no clock.

Each frame of the reference gets one slot. Time that no frame accounts for is filled with the
picture that stayed on screen, and live never beyond the arrival of the next one. So no second is
lost, and none is counted twice.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import filterfalse

from rrvq_common.media.ordering import DEPTH
from rrvq_common.media.picture import Picture, SignalLoss, black_picture
from rrvq_common.media.timeline import DARK_S, JITTER_S, LONGEST_GAP_S, LOST_TIME_S, Timeline
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.origin import Comparison, Condition, Reception
from rrvq_receiver.alignment.comparing import Finding
from rrvq_receiver.alignment.matches import Match, Outlook
from rrvq_receiver.alignment.questions import Sighting
from rrvq_receiver.frames import FrameMatch, Slot

# After a pause at the headend, a home may take this long to find the stream again.
RESTART_S = 2.0
# With no sign of a loss, a longer gap in the timestamps is a splice and no variable frame rate.
LONGEST_STILL_S = 10
_MOST_HELD = 16
_NO_PICTURE_SIZE = 720, 576


class Screen:
    """Turns pictures and their absence into slots.

    `delay_s` is how much later than the headend this home sees a frame, once that is known.
    `latest_pts` are the timestamps of the last few pictures.
    """

    def __init__(self, start_s: float | None) -> None:
        self.timeline = Timeline(start_s)
        self.delay_s: float | None = None
        self._latest_delay_s: float | None = None
        self.latest_pts: deque[int] = deque(maxlen=DEPTH + 2)
        self._out_of_step = 0
        self._held: Picture | None = None
        self._held_digest: int | None = None
        self._source_digest: int | None = None
        self._next_pts: int | None = None
        # Time without a frame of the reference since the last one, and without a picture likewise.
        self._unreferenced_s = self._dark_s = 0.0
        self._dark_until_s = -math.inf
        # What the loss of signal since the last picture counts as, if there was one.
        self._dark_as, self._went_dark = Reception.DARK, False
        self._since_absence_s = math.inf

    def horizon_s(self, loss: SignalLoss) -> float:
        """The time up to which this loss of signal has certainly taken the frames."""
        if self.timeline.live:
            return loss.until_s - DARK_S
        return self.timeline.next_s - self._dark_s + loss.until_s - loss.since_s - DARK_S

    def note_loss(self, loss: SignalLoss, home: Reception) -> None:
        self._dark_until_s, self._dark_as, self._went_dark = loss.until_s + JITTER_S, home, True

    def channel_time_s(self, picture: Picture) -> float | None:
        """When the headend had a live picture, by the home's delay."""
        if not self.timeline.live or self.delay_s is None or picture.arrival_s is None:
            return None
        return picture.arrival_s - self.delay_s

    def is_early_for(self, frame: Announced) -> bool:
        """Whether, by the home's delay, a frame's time is yet to come. So it cannot be lacking."""
        if not self.timeline.live or self.delay_s is None or frame.time_s is None:
            return False
        return frame.time_s + self.delay_s > self.timeline.next_s + LOST_TIME_S

    def _is_accounted_for(self, frame: Announced) -> bool:
        """Whether a frame's time has gone by in slots that had no frame of the reference."""
        if not self.timeline.live or self.delay_s is None or frame.time_s is None:
            return False
        ago_s = self.timeline.next_s - frame.time_s - self.delay_s
        return min(ago_s, self._unreferenced_s) > LOST_TIME_S

    def pause_is_over(self, due: Announced) -> bool:
        return self._unreferenced_s >= due.pause_s - due.duration / CLOCK_HZ / 2

    def dark(self, home: Reception, outlook: Outlook) -> Slot:
        """The next slot while there is no signal, which takes the frame that is due, if any."""
        due = outlook.due
        if self._held is None:
            self._held = black_picture(*((due.width, due.height) if due else _NO_PICTURE_SIZE))
        if due is None:
            slot = self._filler(home, Condition.ABSENT if outlook.absent else Condition.UNKNOWN)
        else:
            slot = self._missing(due, home, near_absence=outlook.absent)
        self._dark_s += slot.duration_s
        return slot

    def show(
        self, sighting: Sighting, match: Match, finding: Finding, gap: Reception, *, timed: bool
    ) -> Iterator[Slot]:
        """The slots up to that of a matched picture. `gap` is what would explain a lacking frame.

        A match that is not `timed` may be of another moment with the same picture, so the channel's
        condition and its frames before there say nothing.
        """
        picture, due = sighting.picture, match.announced
        self.timeline.begin(picture.arrival_s)
        if self._held is not None:
            if match.anew or not timed or self._has_leapt(match, picture, gap):
                yield from self._timestamp_gap(picture, gap)
            elif match.skipped or due.pause_s:
                yield from self._lacking(match, picture.arrival_s, gap)
            yield from self._catch_up(picture.arrival_s)
        identical = finding.picture in (Comparison.IDENTICAL, Comparison.SIMILAR)
        time_s = self.timeline.stamp_arrived(due.duration, due.pts, picture.arrival_s)
        if match.anew:
            self._latest_delay_s = None
        if identical and due.time_s is not None and due.condition.sound:
            self._latest_delay_s = time_s - due.time_s
            if timed:
                self._note_delay(self._latest_delay_s)
        elif timed and self.delay_s is None:
            self.delay_s = self._latest_delay_s
        moved = self._take(due)
        self._hold(sighting)
        facts = FrameMatch(
            due,
            fresh=True,
            home=finding.home,
            picture=finding.picture,
            channel=due.condition,
            differs=not identical,
            source_moved=moved,
        )
        yield self._slot(facts if timed or identical else _untimed(facts), time_s)

    def show_unmatched(
        self, sighting: Sighting, home: Reception, channel: Condition, gap: Reception
    ) -> Iterator[Slot]:
        """The slots up to that of a picture which has no frame of the reference."""
        picture = sighting.picture
        self.timeline.begin(picture.arrival_s)
        if self._held is not None:
            yield from self._timestamp_gap(picture, gap)
            yield from self._catch_up(picture.arrival_s)
        time_s = self.timeline.stamp_arrived(picture.duration, None, picture.arrival_s)
        self._unreferenced_s += picture.duration / CLOCK_HZ
        self._hold(sighting)
        yield self._slot(FrameMatch(None, fresh=True, home=home, channel=channel), time_s)

    def _note_delay(self, delay_s: float) -> None:
        """A decoder holds a few pictures over an outage, and those say nothing of the delay."""
        differs = self.delay_s is not None and abs(delay_s - self.delay_s) > DARK_S
        self._out_of_step = (self._out_of_step + 1) * differs
        if not differs or self._out_of_step > _MOST_HELD:
            self.delay_s = delay_s

    def _has_leapt(self, match: Match, picture: Picture, gap: Reception) -> bool:
        """With no sign of a loss, the home was further on than it seemed.

        That is so if no time has gone by, or if only more of a still lies between.
        """
        if gap is not Reception.WHOLE or self._went_dark or not match.skipped:
            return False
        skipped_s = sum(frame.pause_s + frame.duration / CLOCK_HZ for frame in match.skipped)
        room_s = max(0, self.timeline.room_s(picture.arrival_s))
        still = all(frame.digest == self._held_digest for frame in match.skipped)
        unbroken = self.timeline.live and abs(self._stamped_gap_s(picture) or 0) < skipped_s / 2
        return skipped_s > room_s + LOST_TIME_S or (still and unbroken)

    def _stamped_gap_s(self, picture: Picture) -> float | None:
        """The time between the held picture's end and this one, by the home's timestamps."""
        if self._next_pts is None or picture.pts is None:
            return None
        return ticks_between(self._next_pts, picture.pts) / CLOCK_HZ

    def _lacking(self, match: Match, arrival_s: float | None, gap: Reception) -> Iterator[Slot]:
        """The frames that no picture came for, and the headend's pauses between them."""
        frames = [*filterfalse(self._is_accounted_for, match.skipped), match.announced]
        length_s = sum(frame.pause_s + frame.duration / CLOCK_HZ for frame in frames)
        length_s += self._dark_s - self._unreferenced_s - match.announced.duration / CLOCK_HZ
        lossy = gap is Reception.DAMAGED or self._went_dark
        home = self._lacking_as(gap, length_s)
        for index, frame in enumerate(frames):
            # A home that shows no sign of a gap did not share the headend's.
            while (lossy or match.skipped) and not self.pause_is_over(frame):
                if self.timeline.room_s(arrival_s) < frame.duration / CLOCK_HZ / 2:
                    break
                absent = home is Reception.DARK and frame.pause_s >= DARK_S / 2
                yield self._filler(home, Condition.ABSENT if absent else Condition.DAMAGED)
            if frame is not match.announced:
                soon = frames[index : index + round(DARK_S * CLOCK_HZ / frame.duration) + 1]
                near = any(each.pause_s >= DARK_S / 2 for each in soon)
                # Frames that may be out of order must not push the timeline beyond the arrivals.
                slack_s = JITTER_S if frame.condition is Condition.WHOLE else 0
                by_s = None if arrival_s is None else arrival_s + slack_s
                yield self._missing(frame, home, near_absence=near, by_s=by_s)

    def _timestamp_gap(self, picture: Picture, gap: Reception) -> Iterator[Slot]:
        """The frames that the timestamps say are lacking, where there is no reference to ask."""
        assert self._held is not None
        if (length_s := self._stamped_gap_s(picture)) is None:
            return
        lossy = gap in (Reception.DAMAGED, Reception.BUSY) or self._went_dark
        if length_s >= (LONGEST_GAP_S if lossy else LONGEST_STILL_S):
            return
        # The timestamps may have been spliced, but the dark was no longer than the arrivals allow.
        most_s = self._dark_s + self.timeline.room_s(picture.arrival_s) + JITTER_S / 2
        home = self._lacking_as(gap, min(length_s, most_s)) if lossy else gap
        duration_s = self._held.usual_duration / CLOCK_HZ
        # A picture that the decoder held over an outage is followed by the same gap once more.
        slack_s = JITTER_S * (self.timeline.next_s > self._dark_until_s + JITTER_S)
        for _ in range(round((length_s - self._dark_s) / duration_s)):
            if self.timeline.room_s(picture.arrival_s) < duration_s - slack_s:
                return
            yield self._filler(home, Condition.UNKNOWN)

    def _catch_up(self, arrival_s: float | None) -> Iterator[Slot]:
        """Time that the stream has lost, as when a line stalls and then goes on where it was."""
        timeline = self.timeline
        if timeline.live and arrival_s is not None:
            behind = timeline.room_s(arrival_s) > (JITTER_S if self._went_dark else LOST_TIME_S)
            while behind and timeline.room_s(arrival_s) > JITTER_S / 2:
                dark = timeline.next_s < self._dark_until_s
                yield self._filler(self._dark_as if dark else Reception.BUSY, Condition.UNKNOWN)

    def _lacking_as(self, gap: Reception, length_s: float) -> Reception:
        if gap is not Reception.BUSY and self._dark_s:
            return self._dark_as
        return Reception.DARK if length_s >= DARK_S - 1e-3 and gap is not Reception.BUSY else gap

    def _missing(
        self, due: Announced, home: Reception, *, near_absence: bool, by_s: float | None = None
    ) -> Slot:
        """The slot of a frame that no picture came for.

        The last frames before a pause of the channel stay in a home's decoder, and the first ones
        after it may not get through. Those share the pause's fault.
        """
        time_s = self.timeline.stamp(due.duration, due.pts, by_s=by_s)
        moved = self._take(due)
        absent = home is Reception.DARK and (near_absence or self._since_absence_s < RESTART_S)
        facts = FrameMatch(
            due,
            fresh=False,
            home=home,
            picture=Comparison.DIFFERENT,
            channel=Condition.ABSENT if absent else due.condition,
            differs=due.digest != self._held_digest,
            source_moved=moved,
        )
        return self._slot(facts, time_s)

    def _filler(self, home: Reception, channel: Condition) -> Slot:
        assert self._held is not None
        self._held = replace(self._held, duration=self._held.usual_duration)
        self._unreferenced_s += self._held.duration / CLOCK_HZ
        time_s = self.timeline.stamp(self._held.duration)
        return self._slot(FrameMatch(None, fresh=False, home=home, channel=channel), time_s)

    def _take(self, due: Announced) -> bool:
        """Account for a frame of the reference, and return whether it shows something new."""
        self._unreferenced_s = 0
        self._since_absence_s += due.duration / CLOCK_HZ
        if due.pause_s >= DARK_S / 2:
            self._since_absence_s = 0
        before, self._source_digest = self._source_digest, due.digest
        return before != due.digest

    def _hold(self, sighting: Sighting) -> None:
        picture = sighting.picture
        self._held, self._held_digest, self._dark_s = picture, sighting.digest, 0
        self._went_dark = False
        if picture.pts is not None:
            self.latest_pts.append(picture.pts)
        start = self._next_pts if picture.pts is None else picture.pts
        self._next_pts = None if start is None else start + picture.duration

    def _slot(self, match: FrameMatch, time_s: float) -> Slot:
        assert self._held is not None
        return Slot(
            self._held, match, time_s, None if self.delay_s is None else time_s - self.delay_s
        )


def _untimed(match: FrameMatch) -> FrameMatch:
    """What is left of a difference from a frame that may be the wrong one."""
    home = Reception.UNVERIFIED if match.home is Reception.WHOLE else match.home
    return match._replace(home=home, picture=Comparison.UNCOMPARED, channel=Condition.UNKNOWN)
